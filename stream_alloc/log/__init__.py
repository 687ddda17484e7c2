"""An experiment's log, in a state folder or on Kafka, and what replaying it tells."""
