"""Each treatment against the control over all bins, now and over time, from statuses alone."""

from collections import Counter, defaultdict
from collections.abc import Collection
from math import isfinite
from typing import NamedTuple

import numpy as np

from stream_alloc.analysis.comparisons import CONFIDENCE
from stream_alloc.analysis.estimates import CannotTell, Difference, Sample
from stream_alloc.analysis.intervals import Interval, uncertainty
from stream_alloc.analysis.strata import moments_in_welfare
from stream_alloc.events import Status
from stream_alloc.experiment import Experiment
from stream_alloc.monitor.increments import Increment, Increments
from stream_alloc.monitor.pairs import Pair
from stream_alloc.policy import welfare_of

MOST_POINTS = 80
NOTHING_COUNTED = "no batch that offered both has been counted"


class Figure(NamedTuple):
    """A difference from the control."""

    value: float
    interval: Interval
    centre: float  # less what stopping at a lead may have added
    variance: float
    control_variance: float  # the control's part of it


class Estimate(NamedTuple):
    outcomes: int = 0
    mean: Figure | None = None  # in the outcome's own units and sign
    decisive: Figure | None = None  # the welfare's if it weighs risk, and otherwise the mean's
    note: str | None = None  # why there is no decisive figure
    stopped_early: bool = False


class Point(NamedTuple):
    """What was known after a batch."""

    batch: int
    assigned: dict[str, int]
    figures: dict[str, Figure | None]


class Overall:
    """For one season."""

    def __init__(self, experiment: Experiment) -> None:
        self._begin(experiment)

    def _begin(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self.control = experiment.treatments[experiment.control_index]
        self.pairs: dict[str, Pair] = {}
        self.batch = 0
        self._increments = Increments(experiment)
        self._held: defaultdict[int, list[Increment]] = defaultdict(list)  # by their last batch
        self._assigned: Counter[str] = Counter()
        self._estimates: dict[str, Estimate] = {}
        self._points: list[Point] = []
        self._stride = 1
        self._bins = self._read_since_point = 0

    @property
    def has_gaps(self) -> bool:
        return bool(self._increments.gaps)

    def follow(self, experiment: Experiment, statuses: Collection[Status]) -> None:
        """Take an amendment. If statuses overtook it and were misread, begin again from these."""
        if _what_is_measured(experiment) == _what_is_measured(self.experiment):
            self.experiment = self._increments.experiment = experiment
            return
        self._begin(experiment)
        if statuses:
            self.note_gap()
        for status in statuses:
            self.add(status, None)
        self._points.clear()

    def note_gap(self) -> None:
        """Statuses are gone, so the points so far may have lacked whole bins."""
        self._increments.gaps += 1
        self._points.clear()
        self._stride = 1

    def add(self, status: Status, known: Status | None) -> None:
        """Take a bin's next status. `known` is its last. Repeats must be left out."""
        if status["batch"] > self.batch:
            self._close_batch()
            self.batch = status["batch"]
        self._bins += known is None
        self._read_since_point += 1
        for name, cell in status["treatments"].items():
            earlier = known["treatments"].get(name) if known else None
            self._assigned[name] += cell["assigned"] - (earlier["assigned"] if earlier else 0)
            if name != self.control and name not in self.pairs:
                self.pairs[name] = Pair(self.experiment, name)
        with np.errstate(all="ignore"):
            if increment := self._increments.add(status, known):
                self._held[increment.batch].append(increment)
        self._release(self.batch - self.experiment.deadline_batches)

    def estimates(self) -> dict[str, Estimate]:
        """For each treatment but the control. The work is in proportion to the bins."""
        self._release_whole_batches()
        with np.errstate(all="ignore"):
            for name in self.pairs.keys() - self._estimates.keys():
                self._estimates[name] = self._estimate(self.pairs[name])
        return dict(self._estimates)

    def history(self) -> list[Point]:
        """At most `MOST_POINTS`, of which the last is the present."""
        return [*self._points, self._point()] if self._bins else []

    def _close_batch(self) -> None:
        """Points get further apart, and each waits for enough statuses to pay for it."""
        self._release_whole_batches()
        points = self._points
        is_due = not points or self.batch >= points[-1].batch + self._stride
        if self._bins and is_due and 4 * self._read_since_point >= self._bins:
            self._read_since_point = 0
            points.append(self._point())
            if len(points) >= MOST_POINTS:
                del points[1::2]
                self._stride *= 2

    def _point(self) -> Point:
        figures = {name: each.decisive for name, each in self.estimates().items()}
        return Point(self.batch, dict(self._assigned), figures)

    def _release_whole_batches(self) -> None:
        """A batch waits until every bin has counted it: quick outcomes are not a fair sample."""
        waiting = self._increments.first_waiting
        self._release(self.batch + 1 if waiting is None else waiting - 1)

    def _release(self, last: int) -> None:
        for batch in sorted(each for each in self._held if each <= last):
            self._estimates.clear()
            with np.errstate(all="ignore"):
                for increment in self._held.pop(batch):
                    for pair in self.pairs.values():
                        pair.add(increment)

    def _estimate(self, pair: Pair) -> Estimate:
        experiment, outcome = self.experiment, self.experiment.outcome
        evidence = pair.evidence(self._increments.origin or 0.0)
        stopped_early = bool((abs(evidence.cut_short) > 0.5).any())
        found = Estimate(round(evidence.sums[:, :, 0, 0].sum()), stopped_early=stopped_early)
        if not evidence.subjects.any():
            return found._replace(note=NOTHING_COUNTED)
        try:
            sample = Sample(evidence, range(len(evidence.subjects)))
            means, ends = sample.mean_difference(), outcome.range if outcome.is_bounded else None
            if experiment.welfare.kind == "mean":
                sign = 1 if outcome.better == "higher" else -1
                mean = _figure(means._replace(overshoot=sign * means.overshoot), ends)
                return found._replace(mean=mean, decisive=mean)
            found = found._replace(mean=_figure(means._replace(overshoot=0.0), ends))
            moments = moments_in_welfare(experiment)
            if moments > 2 and experiment.control is None:
                return found._replace(note="edition 1's statuses lack this welfare's moments")
            welfares = sample.welfare_difference(welfare_of(experiment), moments)
            return found._replace(decisive=_figure(welfares, None))
        except CannotTell as reason:
            if pair.unused and evidence.is_apart.any():
                return found._replace(note="the statuses do not say who was randomised together")
            return found._replace(note=str(reason))
        except (ArithmeticError, ValueError):  # anyone may have written to the topic
            return found._replace(note="the statuses’ figures do not add up")


def _figure(difference: Difference, ends: tuple[float, float] | None) -> Figure:
    """Raises `CannotTell`."""
    found = uncertainty(difference, ends)
    interval = found.interval(1 - CONFIDENCE, is_final=False)
    if not all(map(isfinite, interval)):
        raise CannotTell("there are too few outcomes for an interval")
    if ends:
        widest = ends[1] - ends[0]
        interval = Interval(*(min(widest, max(-widest, end)) for end in interval))
    centre, variance = found.value - found.overshoot, found.standard_error**2
    return Figure(found.value, interval, centre, variance, difference.control.cautious_variance)


def _what_is_measured(experiment: Experiment) -> object:
    outcome = experiment.outcome
    scale = outcome.range, outcome.better, outcome.missing
    return scale, experiment.welfare, experiment.allocation.method
