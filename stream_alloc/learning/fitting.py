"""Fitting a model's terms to a table of counted outcomes."""

from collections.abc import Iterator, Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from stream_alloc.learning.cells import CellTable, Floats, shifted
from stream_alloc.learning.design import Block, candidates, interaction, main_block, project
from stream_alloc.learning.regression import (
    BASELINE,
    CellTotals,
    Regression,
    log_evidence,
    scale_prior,
)
from stream_alloc.policy.bins import Factor
from stream_alloc.policy.edition2.pooled import EVEN_ODDS, Term

_LEAST_ODDS = 0.1  # for an interaction to be fitted
_MOST_INTERACTIONS = 8
_INTERACTION_ENTRIES = 1000  # in all, so that a model stays small
_STEPS = 30  # the whole numbers in the standard error of the best-known difference


class Fit(NamedTuple):
    """A model's terms in whole numbers, and the welfare that 1 stands for in them."""

    unit: float
    terms: list[Term]


class Solution(NamedTuple):
    """A solved regression, and the centre and deviation by which its outcome was standardised."""

    regression: Regression
    sample: CellTotals
    mains: list[Block]  # one for each factor
    trend: Block  # whose rows are the periods
    centre: float
    deviation: float


def fit(
    table: CellTable, factors: Sequence[Factor], treatments: int, sign: int, risk_aversion: float
) -> Solution:
    """Estimate how each factor changes each treatment's welfare.

    The welfare is sign × mean − risk_aversion / 2 × variance.
    """
    counts = table.sums[:, 0]
    mains = []
    for number, (factor, parts) in enumerate(zip(factors, table.parts, strict=True)):
        known = {part: place for place, part in enumerate(factor.parts)}
        places = np.array([known[part] for part in parts]).take(table.places[:, number])
        mains.append(main_block(number, places, counts, len(known), factor.in_order))
    totals, squares = sign * table.sums[:, 1], table.sums[:, 2]
    if risk_aversion:
        first = _solve(table, treatments, mains, totals, squares)
        means = sign * (first.centre + first.deviation * first.regression.fitted())
        totals, squares = _less_risk(table.sums, means, sign, risk_aversion / 2)
    return _solve(table, treatments, mains, totals, squares)


def _solve(
    table: CellTable, treatments: int, mains: list[Block], totals: Floats, squares: Floats
) -> Solution:
    """Fit every factor, and then fit again with the interactions that the residuals point to."""
    counts, everyone = table.sums[:, 0], range(BASELINE, treatments)
    centre = totals.sum() / counts.sum()
    totals, squares = totals - counts * centre, squares - centre * (2 * totals - counts * centre)
    variance = squares.sum() / counts.sum()
    deviation = np.sqrt(variance) if variance > 1e-12 * centre * centre else np.inf
    sample = CellTotals(table.treatments, counts, totals / deviation, squares / deviation**2)
    regression = Regression(sample, treatments)
    intercept = Block((), np.zeros(len(counts), np.intp), np.ones((1, 1)))
    for block in (intercept, *mains):
        regression.add(block, everyone)
    periods, choices = int(table.periods.max()) + 1, int(table.choices.max()) + 1
    trend = main_block(-1, table.periods, counts, periods, periods)
    regression.add(trend, [BASELINE])
    regression.add(main_block(-1, table.choices, counts, choices, 0), [BASELINE])
    regression.solve()
    promising = list(_interactions(sample, regression, mains))
    for block, owners in promising:
        regression.add(block, owners)
    if promising:
        regression.solve()
    return Solution(
        regression, sample, mains, trend, centre, deviation if deviation < np.inf else 0.0
    )


def _interactions(
    sample: CellTotals, regression: Regression, mains: list[Block]
) -> Iterator[tuple[Block, list[int]]]:
    """The interactions that stand out, each with the owners that it seems to move."""
    treatments, entries = len(regression.noise), 0
    owners = np.array([*range(treatments), BASELINE])
    scored = sorted(_log_odds(sample, regression, mains), key=lambda each: -each[1].max())
    for factors, log_odds in scored[:_MOST_INTERACTIONS]:
        is_promising = log_odds > np.log(_LEAST_ODDS)
        size = treatments * prod(len(mains[each].features) for each in factors)
        if is_promising.any() and entries + size <= _INTERACTION_ENTRIES:
            entries += size
            # With the baseline's, so that what all share is not put down to one treatment.
            chosen = sorted({BASELINE, *owners[is_promising].tolist()})
            yield interaction([mains[each] for each in factors]), chosen


def _log_odds(
    sample: CellTotals, regression: Regression, mains: list[Block]
) -> Iterator[tuple[tuple[int, ...], Floats]]:
    """The log odds that each candidate interaction is real, for each treatment and the baseline.

    It is a score test, which leaves out how a candidate's features overlap with the others.
    """
    noise, treatments = regression.noise.take(sample.treatments), len(regression.noise)
    residuals = (sample.totals - sample.counts * regression.fitted()) / noise
    weights, sums = sample.counts / noise, np.vstack([np.eye(treatments), np.ones(treatments)])
    for factors in candidates([len(each.features) for each in mains]):
        features, rows = [mains[each].features for each in factors], sample.treatments
        for each in factors:
            rows = rows * len(mains[each].features) + mains[each].rows
        size = treatments * prod(map(len, features))
        found, held = (
            sums @ np.bincount(rows, each, size).reshape(treatments, -1)
            for each in (residuals, weights)
        )
        precisions = project(held, [each * each for each in features])
        evidence = log_evidence(precisions, project(found, features))
        slabs = (evidence + np.log(scale_prior(len(factors))))[:, 1:]
        yield factors, np.logaddexp.reduce(slabs, axis=1)


def _less_risk(sums: Floats, means: Floats, sign: int, cost: float) -> tuple[Floats, Floats]:
    """The sums of sign × y − cost × (y − its mean)², and of its square."""
    count, first, second, third, fourth = shifted(sums, -means).T
    about_mean = np.column_stack(
        [count, sign * first - cost * second, second - cost * (2 * sign * third - cost * fourth)]
    )
    _, totals, squares = shifted(about_mean, sign * means).T
    return totals, squares


def in_whole_numbers(
    solution: Solution, odds: Sequence[Floats] = (), added_variances: Floats | None = None
) -> Fit:
    """Round the effects to whole numbers, and drop the terms that round to next to nothing.

    `odds` has a table for everyone, and then one for each factor. `added_variances` are for the
    treatments' average effects, in the outcome's own units.
    """
    regression = solution.regression
    effects = [
        (block, effect, np.sqrt(_own_variances(effect.covariances)))
        for number, block in enumerate(regression.blocks)
        if (effect := regression.effect(number))
    ]
    _, _, [average_errors] = effects[0]  # the intercept's block, which has one row
    if added_variances is not None and solution.deviation:
        average_errors[:] = np.sqrt(average_errors**2 + added_variances / solution.deviation**2)
    odds_of: dict[tuple[int, ...], Floats] = {
        (number - 1,) if number else (): table for number, table in enumerate(odds)
    }
    step, terms = np.sort(average_errors)[1] / _STEPS, []
    for block, effect, error in effects:
        means = effect.means - effect.means.mean(axis=1, keepdims=True)
        own_odds = odds_of.get(block.factors, np.zeros_like(means))
        if not np.isfinite([means, error, own_odds]).all():
            raise FloatingPointError("the fit is not finite")
        means, error = (np.rint(each / step).astype(int) for each in (means, error))
        millionths = np.rint(own_odds.clip(0, 1) * EVEN_ODDS).astype(int)
        kept_odds = millionths.tolist() if millionths.any() else None
        if not block.factors or kept_odds or max(np.abs(means).max(), error.max()) > 1:
            terms.append(Term(list(block.factors), means.tolist(), error.tolist(), kept_odds))
    return Fit(float(step * solution.deviation), terms)


def _own_variances(covariances: Floats) -> Floats:
    """Give each treatment a variance, such that any two add up to that of their difference.

    That is exact for up to three treatments, and approximate for more.
    """
    size, own = covariances.shape[1], covariances.diagonal(axis1=1, axis2=2)
    differences = (own[:, :, None] + own[:, None, :] - 2 * covariances).sum(axis=2)
    if size == 2:
        return differences.clip(0) / 2  # type: ignore[no-any-return]
    shared = differences.sum(axis=1, keepdims=True) / (2 * (size - 1))
    return (differences - shared).clip(0) / (size - 2)  # type: ignore[no-any-return]
