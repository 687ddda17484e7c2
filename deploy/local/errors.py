"""The error that the launcher shows to the user."""


class ServiceError(Exception):
    """A server cannot be installed or started. The message is written for the user."""
