"""The sensor list and the notices on their way through Kafka."""
