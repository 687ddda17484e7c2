"""The errors that users are meant to read."""


class UserError(ValueError):
    """A mistake that the user can mend. Commands print the message and exit 2."""


class Refusal(UserError):
    """A log or store does not belong with this experiment, and carrying on could do harm."""
