"""Kafka, behind interface.py. Nothing outside this package imports the client."""
