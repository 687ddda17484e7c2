"""An experiment's record, in a state folder or on Kafka: send events to it, and read it."""
