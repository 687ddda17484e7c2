"""What a reading process and its parent say to each other."""

from typing import Literal

from msgspec import Struct

from stream_alloc.analysis.published import KeyedRecord


class Opening(Struct):
    """The first message, which names the record. A secret is not safe on a command line."""

    experiment: str  # as JSON
    broker: str
    folder: str | None
    secret: str | None


class Query(Struct):
    """One thing to read from the record."""

    kind: Literal["publication", "results", "status", "assignment"]
    season: int | None = None
    confidence: float = 0.95
    subject: str = ""


class Reply(Struct):
    """The answer to a query, or the error that a user should read in its place."""

    body: bytes = b""  # as JSON
    records: list[KeyedRecord] = []  # of a publication
    error: str | None = None
    is_outage: bool = False
