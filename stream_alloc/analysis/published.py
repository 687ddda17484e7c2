"""The records of the results topic, which the reporter writes and the monitor reads."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NotRequired, TypedDict, cast

import msgspec

from stream_alloc.analysis.shapes import Figures, Results
from stream_alloc.log.pace import QuietFeed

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
    quiet_feeds: NotRequired[list[QuietFeed]]


def records_of(results: Results, trend: Trend) -> list[KeyedRecord]:
    """Encode one publication. The record `results` comes last, so its parts are there by then."""
    as_of = trend["as_of"]
    emptied: dict[str, list[object]] = {field: [] for field in _LONG_LISTS}
    outcomes = {name: {**each, "comparisons": []} for name, each in results["outcomes"].items()}
    first: dict[str, Any] = {**results, **emptied, "outcomes": outcomes, "as_of": as_of}
    parts, size = [first], len(_encode(first))
    for path, element in _elements(results):
        if size + len(element) > MOST_RECORD_BYTES:
            parts.append({"as_of": as_of})
            size = 0
        _list_at(parts[-1], path).append(msgspec.Raw(element))
        size += len(element) + 1
    first["parts"] = len(parts) - 1
    further = [(b"results/%d" % number, _encode(part)) for number, part in enumerate(parts[1:], 1)]
    return [*further, (TREND_KEY, _encode(trend)), (RESULTS_KEY, _encode(first))]


def joined(results: PublishedResults, parts: Iterable[Mapping[str, Any]]) -> PublishedResults:
    """Put back, in place, what went on in these further records."""
    for part in parts:
        for path in _long_lists(part):
            if path[0] != "outcomes" or path[1] in results["outcomes"]:
                _list_at(results, path).extend(_list_at(part, path))
    return results


def _long_lists(record: Mapping[str, Any]) -> Iterator[tuple[str, ...]]:
    """Give the path to each list in a record that can go on in another."""
    yield from ((field,) for field in _LONG_LISTS if field in record)
    yield from (("outcomes", name, "comparisons") for name in record.get("outcomes", ()))


def _list_at(record: Any, path: tuple[str, ...]) -> list[Any]:
    for key in path[:-1]:
        record = record.setdefault(key, {})
    return cast(list[Any], record.setdefault(path[-1], []))


def _elements(results: Results) -> Iterator[tuple[tuple[str, ...], bytes]]:
    for path in _long_lists(results):
        yield from ((path, _encode(each)) for each in _list_at(results, path))
