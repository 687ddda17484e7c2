"""The errors that users are meant to read."""


class UserError(ValueError):
    """A mistake that the user can mend. Commands print the message and exit 2."""
