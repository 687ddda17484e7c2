"""What a server knows of an event besides its text."""

from typing import NamedTuple

ROLE_HEADER = "stream-alloc-role"  # of a Kafka record that a gateway has sent


class ReceivedEvent(NamedTuple):
    """An event on its way to a state folder, from a process that has a clock."""

    body: bytes
    time: int  # in milliseconds since 1970
    role: str | None = None  # of the token that it came with, over HTTP
