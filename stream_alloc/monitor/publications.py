"""Keeps the latest results that the reporter has published, and notices when they are overdue."""

from collections import deque
from collections.abc import Collection
from typing import NamedTuple, TypedDict

import msgspec

from stream_alloc.analysis.published import (
    RESULTS_KEY,
    TREND_KEY,
    AsOf,
    PublishedResults,
    Trend,
    joined,
)
from stream_alloc.analysis.shapes import Comparison, Correction, Intervention, Recommendation
from stream_alloc.experiment import Experiment

# Longer than a worker takes to hand the reporter's duty to another.
RESULTS_PATIENCE_SECONDS = 300
_FURTHER_PART = RESULTS_KEY + b"/"
_INTERVAL_FIELDS = ("interval", "final_interval", "bounds")
_LARGEST_COUNT = 2**63
_LATEST_TIME = 1e11  # in Unix seconds, and still in a year of four digits


class _OutcomePart(TypedDict):
    """More of one further outcome's comparisons."""

    comparisons: list[Comparison]


class _FurtherPart(TypedDict, total=False):
    """A record in which the results' long lists go on."""

    as_of: AsOf
    comparisons: list[Comparison]
    recommendations: list[Recommendation]
    interventions: list[Intervention]
    corrections: list[Correction]
    outcomes: dict[str, _OutcomePart]


_read_part = msgspec.json.Decoder(_FurtherPart).decode
_read_results = msgspec.json.Decoder(PublishedResults).decode
_read_trend = msgspec.json.Decoder(Trend).decode


class Publication(NamedTuple):
    """The results, with the trend that was published beside them."""

    results: PublishedResults
    trend: Trend | None  # None if that record could not be read
    is_whole: bool  # whether every further part was there


class _OpenedBatch(NamedTuple):
    """A batch, and when a heartbeat first said that it was open."""

    batch: int
    time: float


class PublicationTracker:
    """Follows the records of the results topic. As in the topic, the last one of a key wins."""

    def __init__(self) -> None:
        self.latest: Publication | None = None
        self._last_trend: Trend | None = None
        self._parts: dict[bytes, _FurtherPart] = {}  # those that came since the last results
        self._opened = deque([_OpenedBatch(1, 0.0)])

    def add(self, key: bytes, body: bytes, experiment: Experiment) -> None:
        """Take one record. Raises `ValueError` if it is unreadable, or of another experiment."""
        if key == RESULTS_KEY:
            self._add_results(_read_results(body), experiment)
        elif key == TREND_KEY:
            self._add_trend(_read_trend(body), experiment)
        elif key.startswith(_FURTHER_PART):
            self._add_part(key, _read_part(body))
        else:
            raise ValueError("not a key of the results topic")

    def note_open_batch(self, batch: int, time: float) -> None:
        if batch > self._opened[-1].batch:
            self._opened.append(_OpenedBatch(batch, time))
        # Of the batches whose results are due, only the latest matters.
        while len(self._opened) > 1 and time - self._opened[1].time > RESULTS_PATIENCE_SECONDS:
            self._opened.popleft()

    def is_stale(self, now: float) -> bool:
        """Say whether a batch closed too long ago for there to be no results since."""
        reached = self.latest.results["as_of"]["batch"] if self.latest else 1
        return any(
            batch > reached and now - time > RESULTS_PATIENCE_SECONDS
            for batch, time in self._opened
        )

    def _add_results(self, results: PublishedResults, experiment: Experiment) -> None:
        control = experiment.treatments[experiment.control_index]
        if (results["name"], results["control"]) != (experiment.name, control):
            raise ValueError("the results of another experiment")
        _check_treatments(results["flow"]["treatments"], experiment)
        _check_wording(results)
        _check_figures(results)
        trend = self._last_trend  # the reporter writes it just before the results
        if trend and trend["as_of"] != results["as_of"]:
            trend = None
        parts = [part for part in self._parts.values() if part.get("as_of") == results["as_of"]]
        self._parts.clear()
        self.latest = Publication(joined(results, parts), trend, len(parts) == results["parts"])

    def _add_part(self, key: bytes, part: _FurtherPart) -> None:
        _check_figures(part)
        self._parts.pop(key, None)  # so that the parts stay in the order in which they were written
        self._parts[key] = part

    def _add_trend(self, trend: Trend, experiment: Experiment) -> None:
        for point in trend["allocation"]:
            _check_treatments(point["assigned"], experiment)
        _check_figures(trend)
        self._last_trend = trend


def fits_treatments(names: Collection[str], experiment: Experiment) -> bool:
    """Say whether these could be the treatments of an earlier or a later definition."""
    found, known = set(names), set(experiment.treatments)
    return found <= known or found >= known


def _check_wording(results: PublishedResults) -> None:
    """Refuse what has the right types but could not be put into words."""
    if not 0 <= results["as_of"]["time"] < _LATEST_TIME:
        raise ValueError("not a time")
    ship = results["ship"]
    if ship is not None and not (ship.get("rules") or ship.keys() == {"treatment"}):
        raise ValueError("advice that names no treatment")


def _check_treatments(names: Collection[str], experiment: Experiment) -> None:
    if not fits_treatments(names, experiment):
        raise ValueError("the treatments of another experiment")


def _check_figures(value: object, field: str = "") -> None:
    """Refuse what has the right types but could not be drawn. Anyone may have written it."""
    if isinstance(value, dict):
        for name, each in value.items():
            _check_figures(each, name)
    elif isinstance(value, list):
        if field in _INTERVAL_FIELDS and len(value) != 2:
            raise ValueError("an interval has two ends")
        for each in value:
            _check_figures(each)
    elif isinstance(value, int) and not 0 <= value < _LARGEST_COUNT:
        raise ValueError("not a count")
