"""A made-up trial on real Kafka, for `make demo-kafka` and the compose file's demo profile."""
