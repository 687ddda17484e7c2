class ServiceError(Exception):
    """A server cannot be installed or started. The message is written for the user."""
