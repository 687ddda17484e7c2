"""What senders write: the kinds of event, how they are read, and the wrappers round JSON."""
