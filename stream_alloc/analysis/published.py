"""The records of the results topic, which the reporter writes and the monitor reads."""

from collections.abc import Iterator
from typing import Any, TypedDict

import msgspec

from stream_alloc.analysis.shapes import Figures, Results

RESULTS_KEY, TREND_KEY = b"results", b"trend"
# Half of what a Kafka topic takes by default.
MOST_RECORD_BYTES = 500_000
_LONG_LISTS = ("comparisons", "recommendations", "interventions", "corrections")

KeyedRecord = tuple[bytes, bytes]

_encode = msgspec.json.Encoder().encode


class AsOf(TypedDict):
    """When the results were worked out. The records of one publication all have the same."""

    batch: int  # the one that was open
    time: float  # in Unix seconds
    targeting_batch: int  # the one that was open when `targeting` was last worked out


class PublishedResults(Results):
    """The record `results`. Its long lists go on in `parts` more records, from `results/1`."""

    as_of: AsOf
    parts: int


class DifferencePoint(TypedDict):
    """Each treatment's overall difference from the control, among the subjects up to a batch.

    It is the difference in welfare where that weighs risk, and otherwise in the mean.
    """

    batch: int
    differences: dict[str, Figures]


class AllocationPoint(TypedDict):
    """The season's subjects who had been given each treatment when a batch closed."""

    batch: int
    assigned: dict[str, int]


class Trend(TypedDict):
    """The record `trend`: what the monitor shows beside the results."""

    as_of: AsOf
    season: int
    differences: list[DifferencePoint]
    allocation: list[AllocationPoint]
    chances_of_best: dict[str, float]  # empty until every treatment in use has been compared


def records_of(results: Results, trend: Trend) -> list[KeyedRecord]:
    """Encode one publication. The record `results` comes last, so its parts are there by then."""
    as_of = trend["as_of"]
    emptied: dict[str, list[object]] = {field: [] for field in _LONG_LISTS}
    first: dict[str, Any] = {**results, **emptied, "as_of": as_of}
    parts, size = [first], len(_encode(first))
    for field, element in _elements(results):
        if size + len(element) > MOST_RECORD_BYTES:
            parts.append({"as_of": as_of})
            size = 0
        parts[-1].setdefault(field, []).append(msgspec.Raw(element))
        size += len(element) + 1
    first["parts"] = len(parts) - 1
    further = [(b"results/%d" % number, _encode(part)) for number, part in enumerate(parts[1:], 1)]
    return [*further, (TREND_KEY, _encode(trend)), (RESULTS_KEY, _encode(first))]


def _elements(results: Any) -> Iterator[tuple[str, bytes]]:
    return ((field, _encode(each)) for field in _LONG_LISTS for each in results[field])
