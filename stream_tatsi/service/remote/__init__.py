"""Services beside Kafka that the daemon calls: a schema registry, and whoever issues tokens."""
