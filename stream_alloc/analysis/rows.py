"""Two treatments' outcomes as the rows of a regression, and the sums that are left after it."""

from array import array
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from stream_alloc.analysis.levels import (
    FEWEST_IN_A_BALANCE_GROUP,
    FEWEST_IN_A_BLOCK,
    NO_LEVEL,
    Adjustment,
    Floats,
    Integers,
    adjust,
    affordable,
    time_blocks,
)
from stream_alloc.analysis.strata import PowerSums, StratumSums, highest_power
from stream_alloc.experiment import Experiment
from stream_alloc.presentation.labels import label_parts


class BatchScores(NamedTuple):
    """What each batch says of the difference, beyond what all the batches say together.

    With z for the side that a subject got less its chance, and e for its residual:
    """

    batches: Integers
    information: Floats  # Σ z²
    scores: Floats  # Σ z e
    variances: Floats  # Σ z² e²


class AdjustedSums(NamedTuple):
    """The sums of outcomes less their levels, and those of the levels, as in `Evidence`."""

    sums: Floats
    levels: Floats


class SummedRows(NamedTuple):
    """All that the estimators need of the rows."""

    origin: float
    of_the_mean: AdjustedSums
    of_the_welfare: AdjustedSums
    course: BatchScores


class _RowColumns(NamedTuple):
    """The rows, by column."""

    cells: Integers
    sides: Integers
    periods: Integers
    groups: Integers  # of balance
    strata: Integers  # one for each cell that stands alone, and 0 for the pool
    counts: Floats
    means: Floats
    weights: Floats


class RegressionRows:
    """Keeps a row for each stratum and side, since the levels are fitted from all of them."""

    def __init__(self, experiment: Experiment) -> None:
        self._powers = highest_power(experiment) + 1
        self._has_welfare = experiment.welfare.kind != "mean"
        self._keys, self._figures = array("q"), array("d")
        self._groups: dict[tuple[str, ...], int] = {}
        self._period = 0

    def add(
        self,
        stratum: StratumSums,
        cell: int,
        side: int,
        weight: float,
        chance: float,
        outcomes: PowerSums,
    ) -> None:
        """Add one side of a stratum. `chance` is that of the first side, among the two."""
        group = self._groups.setdefault(stratum.balance, len(self._groups))
        self._keys.extend((cell, side, self._period, stratum.batch, group))
        self._figures.extend((weight, chance, outcomes.explained, outcomes.origin, *outcomes.sums))

    def end_period(self) -> None:
        self._period += 1

    def summed(
        self, bins: Sequence[str], subjects: Floats, is_pooled: NDArray[np.bool_]
    ) -> SummedRows:
        """Fit the levels, and sum the rows of each cell. The arguments go by cell."""
        cells, sides, periods, batches, groups = np.array(self._keys, np.intp).reshape(-1, 5).T
        figures = np.frombuffer(self._figures).reshape(-1, 4 + self._powers)
        (weights, chances, explained, origins), sums = figures.T[:4], figures[:, 4:]
        counts = sums[:, 0]
        origin = float((counts @ origins + sums[:, 1].sum()) / max(1.0, counts.sum()))
        shifts = origins - origin
        strata_of_cells = np.where(is_pooled, 0, 1 + np.arange(len(bins)))
        strata, means = strata_of_cells[cells], shifts + sums[:, 1] / counts
        found = self._adjustment(
            _RowColumns(cells, sides, periods, groups, strata, counts, means, weights),
            np.asarray(np.bincount(strata_of_cells, subjects), float),
            [label_parts(bin) if each else [] for bin, each in zip(bins, is_pooled, strict=True)],
        )

        def by_cell(levels: Floats, leverages: Floats) -> AdjustedSums:
            left, places = shifted(sums, shifts - levels), 2 * cells + sides

            def total(values: Floats) -> Floats:
                return np.asarray(np.bincount(places, values, 2 * len(bins)), float).reshape(-1, 2)

            powers = [found.weights**power for power in range(5)]
            powers[2] = powers[2] / (1 - leverages)  # as in the HC2 variance
            table = np.array([[total(each * column) for column in left.T] for each in powers])
            taken_out = total(found.weights * counts * (levels + explained))
            return AdjustedSums(table.transpose(2, 3, 0, 1), taken_out)

        of_the_mean = of_the_welfare = by_cell(found.levels, found.leverages)
        if self._has_welfare:  # only the pool keeps its levels out, since they tell its bins apart
            kept = (np.where(strata == 0, each, 0.0) for each in (found.levels, found.leverages))
            of_the_welfare = by_cell(*kept)
        residuals = shifted(sums[:, :3], shifts - found.fitted)
        residuals[:, 2] /= 1 - found.leverages
        course = _course(batches, 1 - sides - chances, residuals)
        return SummedRows(origin, of_the_mean, of_the_welfare, course)

    def _adjustment(
        self, table: _RowColumns, subjects: Floats, pooled: list[list[str]]
    ) -> Adjustment:
        """Fit the levels. `subjects` goes by stratum, and `pooled` has pooled cells' parts."""
        nothing = np.zeros_like(table.means)
        whole = Adjustment(table.weights.copy(), nothing, table.means.copy(), nothing.copy())
        totals = np.zeros((len(subjects), 2))
        np.add.at(totals, (table.strata, table.sides), table.counts * table.weights)
        # A stratum with no outcome on one side has no difference to adjust.
        is_used = totals.min(axis=1)[table.strata] > 0
        if not is_used.any():
            return whole
        cells, sides, periods, groups, strata, counts, means, weights = (
            cast(NDArray[Any], column)[is_used] for column in table
        )
        factors = [
            time_blocks(cells, periods, counts),
            *affordable(_columns(list(self._groups), groups), counts, FEWEST_IN_A_BALANCE_GROUP),
            *affordable(_columns(pooled, cells), counts, FEWEST_IN_A_BLOCK),
        ]
        scales = subjects[strata] / totals[strata, sides]
        fit = adjust(strata, sides, factors, counts, means, scales * weights)
        for column, part in zip(whole, fit._replace(weights=fit.weights / scales), strict=True):
            column[is_used] = part
        return whole


def shifted(sums: Floats, by: Floats) -> Floats:
    """From the sums of powers of x along the last axis, those of x + `by`."""
    sums = sums.copy()
    for done in range(1, sums.shape[-1]):  # Pascal's triangle, a row at a time
        sums[..., done:] += by[..., None] * sums[..., done - 1 : -1]
    return sums


def _columns(labels: Sequence[Sequence[str]], label_of_row: Integers) -> Iterator[Integers]:
    """Number each covariate's parts, and give each row the part that its label has."""
    for parts in zip_longest(*labels):
        numbers: dict[str | None, int] = {None: NO_LEVEL}
        yield np.array([numbers.setdefault(each, len(numbers)) for each in parts])[label_of_row]


def _course(batches: Integers, surprises: Floats, residuals: Floats) -> BatchScores:
    numbers, places = np.unique(batches, return_inverse=True)
    terms = (
        surprises**2 * residuals[:, 0],
        surprises * residuals[:, 1],
        surprises**2 * residuals[:, 2],
    )
    return BatchScores(numbers, *(np.asarray(np.bincount(places, each), float) for each in terms))
