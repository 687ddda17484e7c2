"""Weighted sums for one treatment and the control, in each cell: a bin and an `allowed` list."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from stream_alloc.analysis.strata import Period, Periods, PowerSums, StratumSums, highest_power
from stream_alloc.analysis.weights import StarvationBias, Weights, information
from stream_alloc.experiment import Experiment

Floats = NDArray[np.float64]

# A cell stands alone if it could expect so many subjects on each side. The others are pooled.
EXPECTED_TO_STAND_ALONE = 8
# So many subjects who were never randomised between the two cannot be spoken for by others.
TOO_MANY_TO_POOL = 20
_BUFFERED_ROWS = 2000


@dataclass(frozen=True)
class Evidence:
    """The weighted sums from which a treatment is compared with the control.

    Arrays go by cell, and then by side: the treatment, and the control.
    An outcome's weight w is its period's weight over its chance of the treatment that it got.
    """

    origin: float
    is_adaptive: bool
    cells_of: dict[str, list[int]]  # by bin
    subjects: Floats  # who could have had either, but for eliminations
    is_pooled: NDArray[np.bool_]
    is_apart: NDArray[np.bool_]  # the two were never given out together
    weight: Floats  # the subjects' time weights, added up
    expected_squares: Floats  # the expectation of Σ w²
    unknown: Floats  # Σ w over subjects with no outcome
    sums: Floats  # [cell, side, j, k] is Σ w^j (outcome − origin)^k
    cut_short: Floats  # from −1 to 1: how far, and positive if the control was the one to lose
    bias: Floats  # in one outcome's deviations, towards the treatment's being the better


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

    @property
    def is_apart(self) -> bool:
        return not self.is_together and self.subjects >= TOO_MANY_TO_POOL


# A stratum, its cell, and its chances of the treatment and of the control.
_Found = tuple[StratumSums, _Cell, float, float]


def gather(experiment: Experiment, periods: Periods) -> dict[int, Evidence]:
    """Sum the evidence on each treatment but the control, reading the periods twice."""
    others = (n for n in range(len(experiment.treatments)) if n != experiment.control_index)
    pairs = {treatment: _Pair(experiment, treatment) for treatment in others}
    for period in periods():
        for pair in pairs.values():
            pair.survey(period)
    for pair in pairs.values():
        pair.plan()
    for period in periods():
        for pair in pairs.values():
            pair.add(period)
    return {treatment: pair.evidence() for treatment, pair in pairs.items()}


class _Pair:
    """Gathers one treatment's evidence: `survey` each period, `plan`, and then `add` each."""

    def __init__(self, experiment: Experiment, treatment: int) -> None:
        self._experiment = experiment
        self._sides = treatment, experiment.control_index
        self._cells: dict[tuple[str, tuple[int, ...] | None], _Cell] = {}
        self._count = self._total = 0.0
        self._rows: list[tuple[int, int, float, PowerSums]] = []
        # Whether every cell's chances follow the outcomes of all.
        self._learns_together = experiment.allocation.method == "pooled"
        self._known = 0.0

    def survey(self, period: Period) -> None:
        for stratum, cell, chance, control_chance in self._concerning(period):
            cell.subjects += stratum.subjects
            if chance and control_chance:
                cell.is_together = True
                cell.expected += stratum.subjects * chance
                cell.expected_controls += stratum.subjects * control_chance
                for found in filter(None, map(stratum.outcomes.get, self._sides)):
                    self._count += found.sums[0]
                    self._total += found.sums[0] * found.origin + found.sums[1]

    def plan(self) -> None:
        pooled = []
        for cell in self._cells.values():
            if min(cell.expected, cell.expected_controls) >= EXPECTED_TO_STAND_ALONE:
                cell.weights, cell.bias = self._weights(cell.subjects, is_shared=False)
            elif not cell.is_apart:
                pooled.append(cell)
        subjects = sum(cell.subjects for cell in pooled)
        self._pool_weights, self._pool_bias = self._weights(subjects, is_shared=True)
        for cell in pooled:
            cell.bias = self._pool_bias
        self._origin = self._total / max(1.0, self._count)
        self._sums = np.zeros((len(self._cells), 2, 5, highest_power(self._experiment) + 1))
        self._unknown = np.zeros((len(self._cells), 2))

    def add(self, period: Period) -> None:
        pooled, known = [], self._known
        for found in self._concerning(period):
            stratum, cell, chance, control_chance = found
            if chance != control_chance:
                cell.leader = 1 if chance > control_chance else -1
            if cell.weights:
                behind = known if self._learns_together else cell.known
                self._weigh([found], cell.weights, cell.bias, behind)
            elif not cell.is_apart:
                pooled.append(found)
            told = stratum.subjects * information(chance, control_chance)
            cell.known += told
            self._known += told
        if pooled:
            self._weigh(pooled, self._pool_weights, self._pool_bias, known)

    def evidence(self) -> Evidence:
        self._flush()
        cells, cells_of = self._cells.values(), defaultdict(list)
        for (bin, _), cell in self._cells.items():
            cells_of[bin].append(cell.number)
        return Evidence(
            self._origin,
            self._experiment.allocation.is_adaptive,
            dict(cells_of),
            np.array([cell.subjects for cell in cells], float),
            np.array([cell.weights is None for cell in cells], bool),
            np.array([cell.is_apart for cell in cells], bool),
            np.array([cell.weight for cell in cells]),
            np.array([(cell.squares, cell.control_squares) for cell in cells]).reshape(-1, 2),
            self._unknown,
            self._sums,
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

    def _weigh(
        self, strata: list[_Found], weights: Weights, bias: StarvationBias | None, known: float
    ) -> None:
        chances = [(stratum.subjects, chance, other) for stratum, _, chance, other in strata]
        weight = weights.next(chances)
        if bias:
            bias.add(chances, weight, known)
        for found in strata:
            self._add(*found, weight)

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
                self._rows.append((cell.number, side, each, found))
            if unknown := stratum.unknown.get(treatment):
                self._unknown[cell.number, side] += each * unknown
        if len(self._rows) >= _BUFFERED_ROWS:
            self._flush()

    def _flush(self) -> None:
        if not self._rows:
            return
        cells, sides, weights, found = zip(*self._rows, strict=True)
        self._rows.clear()
        shifts = np.array([each.origin for each in found]) - self._origin
        sums = shifted(np.array([each.sums for each in found]), shifts)
        powers = np.array(weights)[:, None] ** np.arange(5)
        places = np.array(cells), np.array(sides)
        np.add.at(self._sums, places, powers[:, :, None] * sums[:, None, :])


def shifted(sums: Floats, by: Floats) -> Floats:
    """From the sums of powers of x along the last axis, those of x + `by`."""
    sums = sums.copy()
    for done in range(1, sums.shape[-1]):  # Pascal's triangle, a row at a time
        sums[..., done:] += by[..., None] * sums[..., done - 1 : -1]
    return sums
