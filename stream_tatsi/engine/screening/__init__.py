"""Telling a bad sensor from a bad day: which readings to keep out, and what to say of each sensor."""
