"""What a reading process and its parent say to each other."""

from typing import Literal

from msgspec import Struct

from stream_alloc.analysis.published import KeyedRecord


class Opening(Struct):
    """Where a record is. It goes by the pipe, since a secret is not safe on a command line."""

    experiment: str  # as JSON
    broker: str
    folder: str | None
    secret: str | None


class Query(Struct):
    """One thing to read from the record."""

    kind: Literal["publication", "rules", "results", "status"]
    season: int | None = None
    confidence: float = 0.95


class RecordQuery(Struct):
    """A query about one of the records that the process holds, each under its own number."""

    number: int
    opening: Opening
    query: Query
    closed: list[int]  # the records that will be asked about no more


class Reply(Struct):
    """The answer to a query, or the error that a user should read in its place."""

    body: bytes = b""  # as JSON
    records: list[KeyedRecord] = []  # of a publication
    error: str | None = None
    is_outage: bool = False
