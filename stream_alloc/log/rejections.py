"""The arrivals that were turned away. An invalid one is in no log, only in what was published."""

import re
from collections.abc import Iterable, Iterator

import msgspec

from stream_alloc.events import Rejection

# The text of an event may have been cut short, so it cannot be parsed.
_ARRIVAL = re.compile(r'"type"\s*:\s*"arrival"')


def is_of_arrival(rejection: Rejection) -> bool:
    if topic := rejection["source"]["topic"]:
        return topic.endswith(".arrivals")
    return bool(_ARRIVAL.search(rejection["event"]))


def rejections_among(outputs: Iterable[bytes]) -> Iterator[Rejection]:
    for body in outputs:
        if b'"rejection"' in body:
            try:
                yield msgspec.json.decode(body, type=Rejection)
            except ValueError:
                continue
