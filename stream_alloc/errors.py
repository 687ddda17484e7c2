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


class StoreDamaged(Refusal):
    """A file of a store or state folder has been cut short, changed or deleted."""

    def __init__(self, finding: str) -> None:
        super().__init__(finding)
        self.finding = finding

    def __str__(self) -> str:
        return (
            f"{self.finding}. Put a backup in its place with `stream-alloc restore`, or keep what "
            "can still be read with `stream-alloc salvage`"
        )
