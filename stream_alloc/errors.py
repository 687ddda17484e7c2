"""The errors that users are meant to read."""


class UserError(ValueError):
    """A mistake that the user can mend. Commands print the message and exit 2.

    Examples
    --------
    >>> from stream_alloc import Client
    >>> try:
    ...     Client("not an address", "trial")
    ... except UserError as error:
    ...     print(error)
    the broker must be HOST:PORT, or several with commas between
    """


class Refusal(UserError):
    """A log or store does not belong with this experiment, and carrying on could do harm."""


class StoreInUse(UserError):
    """Another process holds the store or state folder. It may be free in a moment."""


class KafkaUnavailable(UserError):
    """Kafka could not be reached, or cannot serve a request for now."""
