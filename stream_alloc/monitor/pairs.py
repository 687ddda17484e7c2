"""One treatment against the control: the sums that the results' estimators take, bin by bin."""

from math import isclose, isnan, sqrt

import numpy as np

from stream_alloc.analysis.evidence import (
    EXPECTED_TO_STAND_ALONE,
    TOO_MANY_TO_POOL,
    Evidence,
    Floats,
    shifted,
)
from stream_alloc.analysis.strata import highest_power
from stream_alloc.analysis.weights import LEAST_EQUAL, information
from stream_alloc.experiment import Experiment
from stream_alloc.monitor.increments import Increment, Totals

_EVEN = information(0.5, 0.5)
_WEIGHT_POWERS = np.arange(5)


class Pair:
    """A bin is summarised once its increments cannot be trusted to compare like with like.

    From then on it stands on the `difference` in its status, which edition 2 keeps for the mean.
    """

    def __init__(self, experiment: Experiment, treatment: str) -> None:
        self.unused = 0  # subjects who could have had both, and whose chances are not known
        self._sides = treatment, experiment.treatments[experiment.control_index]
        self._is_adaptive = experiment.allocation.is_adaptive
        self._can_summarise = experiment.control is not None and experiment.welfare.kind == "mean"
        self._sign = 1 if experiment.outcome.better == "higher" else -1
        self._numbers: dict[str, int] = {}
        # The fields of `Evidence`, and the most information that a subject has had.
        fields = ["subjects", "weight", "cut_short", "most"]
        self._cells = np.zeros(
            1,
            [
                *((name, float) for name in fields),
                ("is_summarised", bool),
                ("expected", float, 2),
                ("expected_squares", float, 2),
                ("sums", float, (2, 5, highest_power(experiment) + 1)),
            ],
        )

    @property
    def summarised(self) -> int:
        return int(self._cells["is_summarised"].sum())

    def add(self, increment: Increment) -> None:
        one, other = self._sides
        cohorts = [each for each in increment.cohorts if {one, other} <= each.chances.keys()]
        subjects = sum(each.subjects for each in cohorts)
        if subjects <= 0 or not {one, other} <= increment.after.keys():
            return
        cell = self._cell(increment.bin)
        cell["subjects"] += subjects
        after = [increment.after[name] for name in self._sides]
        before = [increment.before.get(name) for name in self._sides]
        chance, control_chance = (
            sum(each.subjects * each.chances[name] for each in cohorts) / subjects
            for name in self._sides
        )
        is_opaque = isnan(chance + control_chance) or any(
            now.restricted != (was.restricted if was else 0)
            for now, was in zip(after, before, strict=True)
        )
        if cell["is_summarised"] or (is_opaque and self._can_summarise):
            self._summarise(cell, *after)
            return
        # Batches that were counted together cannot be told apart, so their odds must be the same.
        is_alike = len(cohorts) == len(increment.cohorts) and all(
            isclose(each.chances[one] * control_chance, each.chances[other] * chance)
            for each in cohorts
        )
        if is_opaque or not is_alike:
            self.unused += subjects
            return
        rises = [
            now.sums - (was.sums if was else 0) for now, was in zip(after, before, strict=True)
        ]
        self._weigh(cell, subjects, np.array([chance, control_chance]), np.array(rises))

    def evidence(self, origin: float) -> Evidence:
        """Its cells are the bins, in no order."""
        cells = self._cells[: len(self._numbers)]
        is_pooled = cells["expected"].min(axis=1) < EXPECTED_TO_STAND_ALONE
        return Evidence(
            origin=origin,
            is_adaptive=self._is_adaptive,
            cells_of={},
            subjects=cells["subjects"],
            is_pooled=is_pooled,
            is_apart=(cells["weight"] == 0) & (cells["subjects"] >= TOO_MANY_TO_POOL),
            weight=cells["weight"],
            expected_squares=cells["expected_squares"],
            unknown=np.zeros((len(cells), 2)),
            sums=cells["sums"],
            cut_short=cells["cut_short"] * ~is_pooled,
            bias=np.zeros(len(cells)),  # only the results' weights give it
        )

    def _cell(self, bin: str) -> np.void:
        number = self._numbers.setdefault(bin, len(self._numbers))
        if number == len(self._cells):
            more = np.zeros(1 + number // 2, self._cells.dtype)
            self._cells = np.concatenate([self._cells, more])
        cell: np.void = self._cells[number]
        return cell

    def _weigh(self, cell: np.void, subjects: int, chances: Floats, sums: Floats) -> None:
        chance, control_chance = chances.tolist()
        each = information(chance, control_chance)
        cell["most"] = most = max(float(cell["most"]), each)
        # The results' adaptive weights need to know how many subjects are to come. These keep each
        # subject's variance the same instead (Zhan and others, 2021), until one would weigh much.
        share = each and each / most
        weight = min(sqrt(share) if self._is_adaptive else 1.0, share / LEAST_EQUAL)
        leader = np.sign(chance - control_chance) or np.sign(cell["cut_short"])
        cell["cut_short"] = leader * (1 - weight if self._is_adaptive else not each)
        if weight > 0:
            cell["expected"] += subjects * chances
            self._count(cell, subjects * weight, weight / chances, sums)

    def _summarise(self, cell: np.void, treatment: Totals, control: Totals) -> None:
        """As if an even split had given that difference, with each side's own spread."""
        for field in ("weight", "expected", "expected_squares", "sums", "cut_short"):
            cell[field] = 0
        cell["is_summarised"], pairs = True, treatment.compared
        sums = np.array([treatment.sums, control.sums])
        if treatment.difference is None or pairs <= 0 or sums[:, 0].min() <= 0:
            return
        each = sums / sums[:, :1]
        means = each[:, 1].mean() + self._sign * treatment.difference * np.array([0.5, -0.5])
        cell["expected"] = pairs
        self._count(cell, 2 * pairs, np.full(2, 2.0), pairs * shifted(each, means - each[:, 1]))
        stopped = float(treatment.is_eliminated or control.is_eliminated)
        if self._is_adaptive and not stopped and (both := treatment.chance + control.chance) > 0:
            stopped = 1 - information(treatment.chance / both, control.chance / both) / _EVEN
        cell["cut_short"] = np.sign(treatment.difference) * stopped

    def _count(self, cell: np.void, total: float, weights: Floats, sums: Floats) -> None:
        cell["weight"] += total
        cell["expected_squares"] += total * weights
        cell["sums"] += (weights[:, None] ** _WEIGHT_POWERS)[:, :, None] * sums[:, None, :]
