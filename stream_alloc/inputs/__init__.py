"""What senders write: the kinds of event, subject ids, and the wrappers round JSON."""
