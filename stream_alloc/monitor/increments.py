"""What a bin counted between two statuses, and the chances that those subjects had."""

from collections import Counter, deque
from dataclasses import dataclass
from math import nan, sqrt
from typing import NamedTuple

import numpy as np

from stream_alloc.analysis.evidence import Floats
from stream_alloc.analysis.strata import highest_power
from stream_alloc.events import Status, TreatmentStatus
from stream_alloc.experiment import Experiment
from stream_alloc.monitor.stretches import interventions
from stream_alloc.presentation.cells import total
from stream_alloc.presentation.words import state_of

# A treatment that was less likely than this to get nobody, and got nobody, was not on offer.
_IMPLAUSIBLE = 1e-3

# As in a stratum: 0 if eliminated, and absent if withdrawn or not yet added. NaN if not known.
Chances = dict[str, float]


class Cohort(NamedTuple):
    """Subjects who were assigned between two statuses of a bin."""

    batch: int
    subjects: int
    chances: Chances
    is_one_batch: bool = True


class Totals(NamedTuple):
    """A treatment's running figures in a bin."""

    sums: Floats  # of the powers of its outcomes' distances from the origin
    restricted: int
    chance: float
    is_eliminated: bool
    difference: float | None
    compared: float


class Increment(NamedTuple):
    bin: str
    batch: int  # the last that it holds
    cohorts: list[Cohort]
    before: dict[str, Totals]
    after: dict[str, Totals]


@dataclass(slots=True)
class _Bin:
    waiting: deque[Cohort]
    totals: dict[str, Totals]
    gaps: int = 0
    counted_to: int = 0


class Increments:
    """A bin counts whole batches in order, so its totals say which subjects were counted."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self.origin: float | None = None
        self.gaps = 0  # places where statuses are gone
        self._powers = np.arange(highest_power(experiment) + 1)
        self._bins: dict[str, _Bin] = {}
        self._waiting: Counter[int] = Counter()  # cohorts, by batch

    @property
    def first_waiting(self) -> int | None:
        """The oldest batch that some bin has yet to count."""
        return min(self._waiting, default=None)

    def add(self, status: Status, known: Status | None) -> Increment | None:
        """`known` is the last status of this bin that was added."""
        bin = self._bins.get(status["bin"]) or _Bin(deque(), {})
        self._bins[status["bin"]] = bin

        def rise(*counts: str) -> int:
            return sum(total(status, c) - (total(known, c) if known else 0) for c in counts)

        if (new := rise("assigned")) > 0:
            if bin.gaps != self.gaps:
                chances = self._chances_in_gap(status, known)
                cohort = Cohort(status["batch"], new - rise("excluded"), chances, False)
            else:
                cohort = self._cohort(status, known, new)
            bin.waiting.append(cohort)
            self._waiting[cohort.batch] += 1
        bin.gaps = self.gaps
        cohorts = self._take(bin, rise("counted", "missing", "rejected"), status)
        if not cohorts:
            return None
        before = bin.totals
        bin.totals = {name: self._totals(cell) for name, cell in status["treatments"].items()}
        # After a gap it is not known which batch was the last, so it is taken to be the one due.
        last, due = cohorts[-1], status["batch"] - self.experiment.deadline_batches
        bin.counted_to = max(bin.counted_to, last.batch if last.is_one_batch else due)
        return Increment(status["bin"], bin.counted_to, cohorts, before, bin.totals)

    def _cohort(self, status: Status, known: Status | None, subjects: int) -> Cohort:
        # A new model comes with no status, so its chances are first seen after their use.
        is_new_model = status.get("model") != (known and known.get("model"))
        states = _states(status)
        if is_new_model and (states == _states(known) if known else "eliminated" not in states):
            return Cohort(status["batch"], subjects, _chances(status))
        # A control event between boundaries reports on the open batch.
        is_open = bool(known and interventions(status) != interventions(known))
        chances = _chances(known) if known else self._first_chances(status)
        return Cohort(status["batch"] + is_open, subjects, chances)

    def _take(self, bin: _Bin, subjects: int, status: Status) -> list[Cohort]:
        waiting, taken = bin.waiting, []
        while subjects > 0 and waiting:
            cohort = waiting[0]
            taken.append(cohort._replace(subjects=min(subjects, cohort.subjects)))
            if cohort.is_one_batch or cohort.subjects <= subjects:  # any others were excluded
                self._forget(waiting.popleft())
            else:
                waiting[0] = cohort._replace(subjects=cohort.subjects - subjects)
            subjects -= taken[-1].subjects
        if subjects > 0:
            unknown = dict.fromkeys(status["treatments"], nan)
            taken.append(Cohort(status["batch"], subjects, unknown))
        # A cohort whose subjects were all excluded is never seen to be counted.
        due = status["batch"] - self.experiment.deadline_batches if total(status, "excluded") else 0
        while waiting and (waiting[0].batch <= due or not total(status, "pending")):
            self._forget(waiting.popleft())
        return taken

    def _forget(self, cohort: Cohort) -> None:
        self._waiting[cohort.batch] -= 1
        if not self._waiting[cohort.batch]:
            del self._waiting[cohort.batch]

    def _first_chances(self, status: Status) -> Chances:
        """No status comes before a bin's first subjects, who have the design's own chances."""
        cells, allocation = status["treatments"], self.experiment.allocation
        subjects = total(status, "assigned")
        offered = [
            name
            for name, cell in cells.items()
            if cell["assigned"]
            or (not cell["withdrawn"] and (1 - cell["probability"]) ** subjects > _IMPLAUSIBLE)
        ]
        is_unchanged = offered == [name for name, cell in cells.items() if cell["active"]]
        if is_unchanged and not self.experiment.allocation.is_adaptive:
            return {name: cells[name]["probability"] for name in offered}
        ratios = {name: (allocation.ratio or {}).get(name, 1) for name in offered}
        control = self.experiment.treatments[self.experiment.control_index]
        holdout = (allocation.holdout or 0.0) * (control in offered)
        each = (1 - holdout) / max(1, sum(ratios.values()))
        return {name: ratios[name] * each + holdout * (name == control) for name in offered}

    def _chances_in_gap(self, status: Status, known: Status | None) -> Chances:
        """They are known, in proportion, for treatments whose odds cannot have changed."""
        cells, chances = status["treatments"], _chances(status)
        is_steady = (
            not self.experiment.allocation.is_adaptive
            and interventions(status) == (interventions(known) if known else 0)
            and not (self.experiment.allocation.holdout and not _all_active(status))
        )
        steady = {name for name in chances if is_steady and cells[name]["active"]}
        return {name: chances[name] if name in steady else nan for name in cells}

    def _totals(self, cell: TreatmentStatus) -> Totals:
        restricted = cell.get("restricted", {"counted": 0, "missing": 0})
        return Totals(
            self._power_sums(cell),
            restricted["counted"] + restricted["missing"],
            cell["probability"],
            not (cell["active"] or cell["withdrawn"]),
            cell.get("difference"),
            cell.get("compared", 0.0),
        )

    def _power_sums(self, cell: TreatmentStatus) -> Floats:
        """Those of three values, the mean and one on each side, that have the cell's moments.

        Without the higher moments they are the ends of the range, which is the worst case.
        """
        mean, variance, outcome = cell["mean"], cell["variance"], self.experiment.outcome
        if mean is None:
            return np.zeros(len(self._powers))
        if self.origin is None:
            self.origin = mean
        below, above = (end - mean for end in outcome.range)
        third, fourth = cell.get("third_moment"), cell.get("fourth_moment")
        if variance and third is not None and fourth is not None:
            middle = third / variance / 2
            reach = sqrt(max(fourth / variance - 3 * middle * middle, variance + middle * middle))
            below, above = middle - reach, middle + reach
        low = high = 0.0
        if variance and below < 0 < above:
            low, high = (variance / (above - below) / abs(end) for end in (below, above))
        count = cell["counted"]
        if outcome.missing != "ignore":
            count += cell["missing"] - cell.get("cut_short", 0)
        values = np.array([below * bool(low), 0.0, above * bool(high)]) + (mean - self.origin)
        masses = count * np.array([low, 1 - low - high, high])
        sums: Floats = masses @ values[:, None] ** self._powers
        sums[0] = count
        return sums


def _chances(status: Status) -> Chances:
    cells = status["treatments"]
    return {name: cell["probability"] for name, cell in cells.items() if not cell["withdrawn"]}


def _states(status: Status) -> list[str]:
    return list(map(state_of, status["treatments"].values()))


def _all_active(status: Status) -> bool:
    return all(cell["active"] for cell in status["treatments"].values())
