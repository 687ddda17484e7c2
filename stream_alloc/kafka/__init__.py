"""The stages on Kafka: topics, the runner, the worker, and the ways in and out."""
