"""The questions that the daemon answers over HTTP, beyond its own status."""
