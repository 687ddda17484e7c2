"""What is in no log, only in what was published: invalid arrivals, and strangers' outcomes."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

import msgspec

from stream_alloc.events import Rejection, WarningEvent

# The text of an event may have been cut short, so it cannot be parsed.
_ARRIVAL = re.compile(r'"type"\s*:\s*"arrival"')


def is_of_arrival(rejection: Rejection) -> bool:
    if topic := rejection["source"]["topic"]:
        return topic.endswith(".arrivals")
    return bool(_ARRIVAL.search(rejection["event"]))


def unmatched_warnings_among(outputs: Iterable[bytes]) -> Iterator[WarningEvent]:
    """Find the warnings that nearly none of a shared source's outcomes matched a subject."""
    for body in outputs:
        if b'"unknown_subjects"' in body:
            with suppress(ValueError):
                warning = msgspec.json.decode(body, type=WarningEvent)
                if warning["kind"] == "unknown_subjects" and "dropped" in warning:
                    yield warning


def rejections_among(outputs: Iterable[bytes]) -> Iterator[Rejection]:
    for body in outputs:
        if b'"rejection"' in body:
            try:
                yield msgspec.json.decode(body, type=Rejection)
            except ValueError:
                continue
