"""Takes out of a comparison what batches, bins and balance groups add to both treatments alike.

It is a regression estimator (Cassel, Särndal and Wretman, 1976). Least squares fits those levels
beside each stratum's two means, and the outcomes less their levels are compared. Unadjusted
weights protect it from a model that is wrong, and the model from outcomes that are lost unevenly.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, cg

Floats = NDArray[np.float64]
Integers = NDArray[np.intp]

# Each level costs about one outcome's worth of precision, so it must rest on several. Turns are
# taken within a balance group, which makes its level cheaper, and more likely to matter.
FEWEST_IN_A_BLOCK = 16
FEWEST_IN_A_BALANCE_GROUP = 4
NO_LEVEL = -1
_RIDGE = 1e-9  # the factors overlap, so some sums of levels are not determined


class Adjustment(NamedTuple):
    """What the regression says of each row: some outcomes that had all their factors in common."""

    weights: Floats  # with these, each level has the same weight on both sides
    levels: Floats
    fitted: Floats  # the level, and the mean of the row's stratum and side
    leverages: Floats  # the share of an outcome's variance that its levels have absorbed


def time_blocks(cells: Integers, periods: Integers, counts: Floats) -> Integers:
    """Give a cell's period a level of its own if it is large, and share the others' levels.

    A shared level covers as many periods in a row as it needs.
    """
    own = numbered(cells, periods)
    is_own = np.bincount(own, counts)[own] >= FEWEST_IN_A_BLOCK
    runs, run, size = [], 0, 0.0
    for count in np.bincount(periods, np.where(is_own, 0, counts)).tolist():
        runs.append(run)
        size += count
        if size >= FEWEST_IN_A_BLOCK:
            run, size = run + 1, 0.0
    shared = np.minimum(runs, max(0, run - 1))  # a short last run joins the one before
    return numbered(np.where(is_own, own, -1 - shared[periods]))


def affordable(columns: Iterable[Integers], counts: Floats, fewest: int) -> Iterator[Integers]:
    """Make factors of covariates, as long as there are `fewest` outcomes for each of their levels.

    A covariate's rare levels become one. A row with `NO_LEVEL` keeps it.
    """
    spent = 0
    for column in columns:
        is_covered = column != NO_LEVEL
        own, sizes = column[is_covered], counts[is_covered]
        merged = numbered(np.where(np.bincount(own, sizes)[own] >= fewest, own, -1))
        cost = int(merged.max(initial=0))
        if cost and (spent + cost) * fewest <= sizes.sum():
            spent += cost
            factor = column.copy()
            factor[is_covered] = merged
            yield factor


def adjust(
    strata: Integers,
    sides: Integers,
    factors: list[Integers],
    counts: Floats,
    means: Floats,
    weights: Floats,
) -> Adjustment:
    """Fit the factors' levels. `weights` are each outcome's in the difference, without the sign.

    A stratum's weights must add up to the same on each side, and they still do afterwards.
    """
    arms = numbered(strata, sides)
    arm_sizes = np.bincount(arms, counts)
    design = _indicators(factors)
    transposed, sizes = design.T.tocsr(), design.T @ counts

    def within_arms(values: Floats) -> Floats:
        return values - (np.bincount(arms, counts * values) / arm_sizes)[arms]

    def normal_equations(levels: Floats) -> Floats:
        explained = transposed @ (counts * within_arms(design @ levels))
        return np.asarray(explained + _RIDGE * sizes * levels)

    def levels_for(values: Floats) -> Floats:
        shape = len(sizes), len(sizes)
        system = LinearOperator(shape, normal_equations, dtype=float)
        scaling = LinearOperator(shape, lambda each: each / sizes, dtype=float)
        rounding = 1e-12 * float(np.linalg.norm(transposed @ (counts * abs(values))))
        totals = transposed @ (counts * values)
        return np.asarray(design @ cg(system, totals, rtol=1e-10, atol=rounding, M=scaling)[0])

    levels, signs = levels_for(within_arms(means)), 1 - 2 * sides
    balanced = weights - signs * within_arms(levels_for(signs * weights))
    leverages = sum(_leverages(each, strata, counts) for each in factors)
    fitted = means - within_arms(means - levels)
    return Adjustment(balanced, levels, fitted, np.minimum(leverages, 0.9))


def numbered(*columns: Integers) -> Integers:
    """Number the distinct combinations of these columns' values, from 0."""
    codes = columns[0]
    for each in columns[1:]:
        codes = codes * (each.max(initial=0) + 1) + each
    return np.unique(codes, return_inverse=True)[1]


def _indicators(factors: list[Integers]) -> csr_array:
    levels = np.array(factors)
    which, rows = np.nonzero(levels != NO_LEVEL)
    columns = numbered(which, levels[which, rows])
    shape = levels.shape[1], columns.max() + 1
    return csr_array((np.ones(len(rows)), (rows, columns)), shape)


def _leverages(factor: Integers, strata: Integers, counts: Floats) -> Floats:
    """Find what one factor absorbs beyond the strata's own means, as if it were the only one."""

    def sizes(groups: Integers) -> Floats:
        return np.asarray(np.bincount(groups, counts)[groups], float)

    shared = sizes(numbered(factor + 1, strata)) / sizes(strata)
    return np.where(factor == NO_LEVEL, 0.0, (1 - shared) / sizes(factor + 1))
