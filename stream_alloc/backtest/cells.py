"""What a table says of each treatment in each bin, and how surely."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from stream_alloc.backtest.trial import Indices
from stream_alloc.errors import UserError
from stream_alloc.policy import Moments
from stream_alloc.policy.welfare import WelfareFunction
from stream_alloc.simulation.world import Floats

_TIE = 1e-12  # welfares closer than this, relative to the largest, differ only by rounding
_JACKKNIFE_GROUPS = 100
_PRIOR_ROWS = 10  # the weight of the whole table's variance in a cell's


class _Parts(NamedTuple):
    """The groups into which the cells' outcomes are dealt. Each array has an entry for each."""

    cells: Indices
    groups: Indices
    sizes: Floats
    welfare: Floats


class CellWelfare:
    """Estimates the welfare of each cell of a table, which is one treatment in one bin.

    Its tables are by bin and treatment, in the welfare's units. `cell_of` and `outcomes` have an
    entry for each row, in order of cell, as do any `weights`. An outcome that is not known is NaN.
    """

    def __init__(
        self,
        function: WelfareFunction,
        shape: tuple[int, int],
        cell_of: Indices,
        outcomes: Floats,
        weights: Floats | None = None,
    ) -> None:
        self._function, self._shape, self._cell_of = function, shape, cell_of
        self._is_known = ~np.isnan(outcomes)
        cells, values = cell_of[self._is_known], outcomes[self._is_known]
        self._weights = np.ones(len(cells)) if weights is None else weights[self._is_known]
        size = shape[0] * shape[1]
        self._origins = np.zeros(size)
        self._origins[cells] = values
        self._distances = values - self._origins[cells]
        self._sums = self._power_sums(cells, size)
        self.sizes: Floats = self._sums[:, 0].reshape(shape)
        self._own = np.zeros(size)
        occupied = np.flatnonzero(self.sizes)
        self._own[occupied] = self._welfare(occupied, self._sums[occupied])
        if np.isnan(self._own).any():
            raise UserError("the welfare function has no value for some of the table's bins")
        welfare = _filled(self._own.reshape(shape), self.sizes)
        best, largest = welfare.max(axis=1, keepdims=True), np.abs(welfare - function.shift).max()
        self.welfare: Floats = np.where(best - welfare > _TIE * largest, welfare, best)

    def deal(self, groups: int, rng: Generator) -> Indices:
        """Put each row in a group at random, as evenly as each cell's outcomes allow."""
        # Sort by cell, then with the known outcomes first, and then at random.
        unknown_last = np.where(self._is_known, 0.0, 1.0)
        order = np.argsort(2.0 * self._cell_of + unknown_last + rng.random(len(self._cell_of)))
        dealt = np.empty_like(order)
        offsets = rng.integers(groups, size=len(self._own))
        dealt[order] = (np.arange(len(order)) + offsets[self._cell_of]) % groups
        return dealt

    def held_out(self, dealt: Indices, groups: int) -> list[Floats]:
        """The welfare as each group's rows alone show it."""
        parts, tables = self._parts(dealt, groups), []
        for group in range(groups):
            mine = parts.groups == group
            welfare, sizes = np.zeros((2, len(self._own)))
            welfare[parts.cells[mine]] = parts.welfare[mine]
            sizes[parts.cells[mine]] = parts.sizes[mine]
            tables.append(_filled(welfare.reshape(self._shape), sizes.reshape(self._shape)))
        return tables

    def variances(self, rng: Generator) -> Floats:
        """The variance of each cell's estimated welfare, by the jackknife.

        A few rows may agree by luck, so a cell's spread is drawn toward the table's, and is never
        taken to be below its bin's. A cell with no outcome counts as having one.
        """
        parts = self._parts(self.deal(_JACKKNIFE_GROUPS, rng), _JACKKNIFE_GROUPS)

        def total(values: Floats | None) -> Floats:
            return np.bincount(parts.cells, values, len(self._own)).astype(float)

        sizes = np.maximum(1, self.sizes)
        means = total(parts.sizes * parts.welfare) / sizes.ravel()
        deviations = parts.welfare - means[parts.cells]
        squares = total(parts.sizes * deviations**2).reshape(self._shape)
        freedom = np.maximum(0, total(None) - 1).reshape(self._shape)
        of_table = squares.sum() / freedom.sum() if freedom.any() else parts.welfare.var()
        of_bin = squares.sum(axis=1) / np.maximum(1, freedom.sum(axis=1))
        own = (squares + _PRIOR_ROWS * of_table) / (freedom + _PRIOR_ROWS)
        variances: Floats = np.maximum(own, of_bin[:, None]) / sizes
        return variances

    def _parts(self, dealt: Indices, groups: int) -> _Parts:
        """Estimate the welfare of each group of each cell, as its jackknife pseudo-value.

        For the mean, that is the group's own mean. Unlike a variance or a ratio of the group alone,
        it is of use with a single row.
        """
        keys, places = np.unique(
            (self._cell_of * groups + dealt)[self._is_known], return_inverse=True
        )
        cells, sums = keys // groups, self._power_sums(places, len(keys))
        rest, whole = self._sums[cells] - sums, self._own[cells]
        change = np.nan_to_num(whole - self._welfare(cells, rest))
        return _Parts(cells, keys % groups, sums[:, 0], whole + change * rest[:, 0] / sums[:, 0])

    def _power_sums(self, places: Indices, size: int) -> Floats:
        """For each place: its rows, their total weight, and four weighted sums of powers."""
        sums, powers = [np.bincount(places, None, size)], self._weights
        for _ in range(5):
            sums.append(np.bincount(places, powers, size))
            powers = powers * self._distances
        return np.column_stack(sums).astype(float)

    def _moments(self, cells: Indices, sums: Floats) -> list[Moments]:
        """Turn rows of sums into moments, as if each one's weights averaged 1."""
        sizes, weights = sums[:, :1], sums[:, 1:2]
        powers = sums[:, 2:] * (sizes / np.where(weights > 0, weights, 1))
        rows = np.column_stack([sizes, self._origins[cells], powers]).tolist()
        return [Moments(int(size), *rest) for size, *rest in rows]

    def _welfare(self, cells: Indices, sums: Floats) -> Floats:
        """The welfare that each row of sums gives, or NaN where there is none."""
        function = self._function
        scores = [
            function.score(function.summarise(each)) if each.count else None
            for each in self._moments(cells, sums)
        ]
        welfare: Floats = function.shift + function.scale * np.array(scores, float)
        return welfare


def _filled(welfare: Floats, sizes: Floats) -> Floats:
    """Give a cell with no outcome its bin's mean, so that it is neither better nor worse."""
    means = (welfare * sizes).sum(axis=1) / np.maximum(1, sizes.sum(axis=1))
    return np.where(sizes > 0, welfare, means[:, None])
