"""Kafka plumbing: connections, topics, security, retries, producing and consuming."""
