"""Weighted sums for two treatments, in each cell: a bin and an `allowed` list."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from stream_alloc.analysis.levels import Floats, Integers
from stream_alloc.analysis.resuming import keep, remembered, resume
from stream_alloc.analysis.rows import BatchScores, RegressionRows
from stream_alloc.analysis.strata import Period, Periods, StratumSums
from stream_alloc.analysis.weights import Chances, StarvationBias, Weights, information
from stream_alloc.experiment import Experiment

# A cell stands alone if it could expect so many subjects on each side. The others are pooled.
EXPECTED_TO_STAND_ALONE = 8
# So many subjects who were never randomised between the two cannot be spoken for by others.
TOO_MANY_TO_POOL = 20


@dataclass(frozen=True)
class Evidence:
    """The weighted sums from which one treatment is compared with another, its control.

    Arrays go by cell, and then by side: the treatment, and the control. An outcome's weight w
    begins as its period's weight over its chance of the treatment that it got.
    """

    sides: tuple[int, int]
    origin: float
    is_adaptive: bool
    cells_of: dict[str, list[int]]  # by bin
    subjects: Floats  # who could have had either, but for eliminations
    is_pooled: NDArray[np.bool_]
    is_apart: NDArray[np.bool_]  # the two were never given out together
    batches: Integers  # the first and the last in which they were
    weight: Floats  # the subjects' time weights, added up
    expected_squares: Floats  # the expectation of Σ w²
    unknown: Floats  # Σ w over subjects who have no outcome, or were excluded
    sums: Floats  # [cell, side, j, k] is Σ w^j (outcome − origin − level)^k
    levels: Floats  # Σ w level
    # The same two for a welfare, which counts the spread between batches as risk.
    welfare_sums: Floats
    welfare_levels: Floats
    course: BatchScores
    cut_short: Floats  # from −1 to 1: how far, and positive if the control was the one to lose
    bias: Floats  # in one outcome's deviations, towards the treatment's being the better

    def turned_round(self) -> "Evidence":
        """Give the same evidence for the control against the treatment."""
        return replace(
            self,
            sides=(self.sides[1], self.sides[0]),
            expected_squares=self.expected_squares[:, ::-1],
            unknown=self.unknown[:, ::-1],
            sums=self.sums[:, ::-1],
            levels=self.levels[:, ::-1],
            welfare_sums=self.welfare_sums[:, ::-1],
            welfare_levels=self.welfare_levels[:, ::-1],
            cut_short=-self.cut_short,
            bias=-self.bias,
        )


@dataclass(slots=True)
class _Cell:
    """The running figures of one bin's subjects who had the same `allowed` list."""

    number: int
    subjects: int = 0
    expected: float = 0.0
    expected_controls: float = 0.0
    is_together: bool = False
    weights: Weights | None = None  # its own, if it stands alone
    bias: StarvationBias | None = None
    known: float = 0.0  # its subjects' information so far
    weight: float = 0.0
    squares: float = 0.0
    control_squares: float = 0.0
    leader: int = 0
    first_batch: int = 0
    last_batch: int = 0

    @property
    def is_apart(self) -> bool:
        return not self.is_together and self.subjects >= TOO_MANY_TO_POOL

    @property
    def role(self) -> Literal["alone", "pooled", "apart"]:
        if min(self.expected, self.expected_controls) >= EXPECTED_TO_STAND_ALONE:
            return "alone"
        return "apart" if self.is_apart else "pooled"


# A stratum, its cell, and its chances of the treatment and of the control.
_Found = tuple[StratumSums, _Cell, float, float]


def gather(experiment: Experiment, periods: Periods, treatment: int, control: int) -> Evidence:
    """Sum the evidence on one treatment against another, reading the periods twice."""
    if experiment.allocation.is_adaptive:  # every weight depends on the total, so all are redone
        periods = remembered(periods)
    pair, unread = resume(periods, (treatment, control))
    if not (pair and pair.read(unread)):
        pair = _Pair(experiment, treatment, control)
        pair.read(periods)
    evidence: Evidence = pair.evidence()
    keep(periods, (treatment, control), pair)
    return evidence


class _Pair:
    """Gathers two treatments' evidence. It surveys the periods, plans, and then adds each."""

    def __init__(self, experiment: Experiment, treatment: int, control: int) -> None:
        self._experiment = experiment
        self._sides = treatment, control
        self._cells: dict[tuple[str, tuple[int, ...] | None], _Cell] = {}
        self._rows = RegressionRows(experiment)
        # Whether every cell's chances follow the outcomes of all.
        self._learns_together = experiment.allocation.method == "pooled"
        self._known = 0.0
        self._unknown = np.zeros((0, 2))

    def read(self, periods: Periods) -> bool:
        """Take in more periods. It fails if they change how an earlier cell should be weighed."""
        roles = [cell.role for cell in self._cells.values()]
        for period in periods():
            self._survey(period)
        cells = list(self._cells.values())
        if roles != [cell.role for cell in cells[: len(roles)]]:
            return False
        self._plan(cells[len(roles) :])
        for period in periods():
            self._add_period(period)
        return True

    def _survey(self, period: Period) -> None:
        for stratum, cell, chance, control_chance in self._concerning(period):
            cell.subjects += stratum.subjects
            if chance and control_chance and stratum.subjects:
                cell.is_together = True
                cell.expected += stratum.subjects * chance
                cell.expected_controls += stratum.subjects * control_chance

    def _plan(self, new_cells: list[_Cell]) -> None:
        pooled = []
        for cell in new_cells:
            if cell.role == "alone":
                cell.weights, cell.bias = self._weights(cell.subjects, is_shared=False)
            elif cell.role == "pooled":
                pooled.append(cell)
        subjects = sum(cell.subjects for cell in pooled)
        if len(new_cells) == len(self._cells):  # or else the pool carries on too
            self._pool_weights, self._pool_bias = self._weights(subjects, is_shared=True)
        for cell in pooled:
            cell.bias = self._pool_bias
        self._unknown = np.vstack([self._unknown, np.zeros((len(new_cells), 2))])

    def _add_period(self, period: Period) -> None:
        # A cell has a stratum for each balance group. The pooled cells go together, under None.
        sharing_a_weight: defaultdict[int | None, list[_Found]] = defaultdict(list)
        for found in self._concerning(period):
            _, cell, chance, control_chance = found
            if chance != control_chance:
                cell.leader = 1 if chance > control_chance else -1
            sharing_a_weight[cell.number if cell.weights else None].append(found)
        for strata in sharing_a_weight.values():
            self._weigh(strata)
        for strata in sharing_a_weight.values():
            for stratum, cell, chance, control_chance in strata:
                told = stratum.subjects * information(chance, control_chance)
                cell.known += told
                self._known += told
        self._rows.end_period()

    def evidence(self) -> Evidence:
        cells, cells_of = self._cells.values(), defaultdict(list)
        for (bin, _), cell in self._cells.items():
            cells_of[bin].append(cell.number)
        subjects = np.array([cell.subjects for cell in cells], float)
        is_pooled = np.array([cell.weights is None for cell in cells], bool)
        summed = self._rows.summed([bin for bin, _ in self._cells], subjects, is_pooled)
        return Evidence(
            self._sides,
            summed.origin,
            self._experiment.allocation.is_adaptive,
            dict(cells_of),
            subjects,
            is_pooled,
            np.array([cell.is_apart for cell in cells], bool),
            np.array([(cell.first_batch, cell.last_batch) for cell in cells], int).reshape(-1, 2),
            np.array([cell.weight for cell in cells]),
            np.array([(cell.squares, cell.control_squares) for cell in cells]).reshape(-1, 2),
            self._unknown,
            *summed.of_the_mean,
            *summed.of_the_welfare,
            summed.course,
            np.array(
                [
                    cell.leader * cell.weights.in_time.unspent if cell.weights else 0
                    for cell in cells
                ]
            ),
            np.array([cell.bias.value if cell.bias else 0 for cell in cells]),
        )

    def _concerning(self, period: Period) -> Iterator[_Found]:
        treatment, control = self._sides
        for stratum in period:
            chances = stratum.chances
            if treatment in chances and control in chances:
                cell = self._cells.get(key := (stratum.bin, stratum.allowed))
                if cell is None:
                    cell = self._cells[key] = _Cell(len(self._cells))
                yield stratum, cell, chances[treatment], chances[control]

    def _weights(self, subjects: int, *, is_shared: bool) -> tuple[Weights, StarvationBias | None]:
        """Make the weights of a cell or of the pool, and the measure of any bias in them."""
        # Small cells that learn alone hardly move the weight that they share.
        new = partial(Weights, self._experiment, subjects, is_shared=is_shared)
        has_bias = self._learns_together or (
            self._experiment.allocation.is_adaptive and not is_shared
        )
        return new(), StarvationBias(self._experiment, new()) if has_bias else None

    def _weigh(self, strata: list[_Found]) -> None:
        """Give one period's weight to the strata of a cell that stands alone, or of the pool."""
        if not (strata := [found for found in strata if not found[1].is_apart]):
            return
        subjects: defaultdict[tuple[float, float], int] = defaultdict(int)
        for stratum, _, chance, control_chance in strata:
            subjects[chance, control_chance] += stratum.subjects
        chances: list[Chances] = [(count, *both) for both, count in subjects.items() if count]
        cell = strata[0][1]
        weights = cell.weights or self._pool_weights
        if chances:  # or else all were excluded, and they weigh as those before them did
            weights.next(chances)
            if cell.bias:
                is_alone = cell.weights and not self._learns_together
                cell.bias.add(chances, weights.latest, cell.known if is_alone else self._known)
        for found in strata:
            self._add(*found, weights.latest)

    def _add(
        self, stratum: StratumSums, cell: _Cell, chance: float, control_chance: float, weight: float
    ) -> None:
        if not (weight and chance and control_chance):
            return
        total = stratum.subjects * weight
        cell.weight += total
        cell.squares += total * weight / chance
        cell.control_squares += total * weight / control_chance
        for side, treatment in enumerate(self._sides):
            each = weight / stratum.chances[treatment]
            if found := stratum.outcomes.get(treatment):
                share = chance / (chance + control_chance)
                self._rows.add(stratum, cell.number, side, each, share, found)
                cell.first_batch, cell.last_batch = cell.first_batch or stratum.batch, stratum.batch
            if lost := stratum.unknown.get(treatment, 0) + stratum.excluded.get(treatment, 0):
                self._unknown[cell.number, side] += each * lost
