"""Kafka messages: readings in, estimates and dead letters out."""
