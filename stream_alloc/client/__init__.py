"""What enrolment systems, outcome feeds and operators use to send events through Kafka."""
