"""From cells to a model's terms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stream_alloc.learning.cells import CellTable, Floats, shifted
from stream_alloc.learning.design import Block, candidates, interaction, main_block
from stream_alloc.learning.regression import Regression, Sample, log_evidence, scale_prior
from stream_alloc.policy.bins import Factor
from stream_alloc.policy.edition2.pooled import Term

_LEAST_ODDS = 0.02  # for an interaction to be fitted
_MOST_INTERACTIONS = 8
_INTERACTION_ENTRIES = 1000  # in all, so that a model stays small
_STEPS = 30  # the whole numbers in the smallest standard error of an average effect


class Fit(NamedTuple):
    unit: float
    terms: list[Term]


def fit(
    table: CellTable, factors: Sequence[Factor], treatments: int, sign: int, risk_aversion: float
) -> Fit:
    """The welfare is sign × mean − risk_aversion / 2 × variance."""
    counts = table.sums[:, 0]
    blocks = [Block((), np.zeros(len(counts), np.intp), np.ones((1, 1)))]
    for number, (factor, parts) in enumerate(zip(factors, table.parts, strict=True)):
        known = {part: place for place, part in enumerate(factor.parts)}
        places = np.array([known[part] for part in parts]).take(table.places[:, number])
        blocks.append(main_block(number, places, counts, len(known), factor.in_order))
    periods, choices = int(table.periods.max()) + 1, int(table.choices.max()) + 1
    nuisances = [
        main_block(-1, table.periods, counts, periods, periods),
        main_block(-1, table.choices, counts, choices, 0),
    ]
    problem = _Problem(table, treatments, blocks, nuisances)
    totals, squares = sign * table.sums[:, 1], table.sums[:, 2]
    if risk_aversion:
        means = sign * problem.solve(totals, squares).fitted
        totals, squares = _less_risk(table.sums, means, sign, risk_aversion / 2)
    return _in_whole_numbers(problem.solve(totals, squares))


class _Solution(NamedTuple):
    regression: Regression
    blocks: list[Block]
    centre: float
    deviation: float

    @property
    def fitted(self) -> Floats:
        return self.centre + self.deviation * self.regression.fitted()


class _Problem:
    def __init__(
        self, table: CellTable, treatments: int, blocks: list[Block], nuisances: list[Block]
    ) -> None:
        self._table, self._treatments, self._mains = table, treatments, blocks[1:]
        self._blocks, self._nuisances = (
            [each for each in some if each.features.size] for some in (blocks, nuisances)
        )

    def solve(self, totals: Floats, squares: Floats) -> _Solution:
        """With every factor, and then again with the interactions that its residuals point to."""
        counts = self._table.sums[:, 0]
        centre = totals.sum() / counts.sum()
        _, totals, squares = shifted(
            np.column_stack([counts, totals, squares]), np.full(len(counts), -centre)
        ).T
        variance = squares.sum() / counts.sum()
        deviation = np.sqrt(variance) if variance > 1e-12 * centre * centre else np.inf
        sample = Sample(self._table.treatments, counts, totals / deviation, squares / deviation**2)
        regression = Regression(sample, self._treatments, self._blocks, self._nuisances)
        blocks = self._blocks + self._interactions(sample, regression)
        if len(blocks) > len(self._blocks):
            regression = Regression(sample, self._treatments, blocks, self._nuisances)
        return _Solution(regression, blocks, centre, deviation if deviation < np.inf else 0.0)

    def _interactions(self, sample: Sample, regression: Regression) -> list[Block]:
        """A score test of each, which leaves out how its features overlap with the others."""
        noise, treatments = regression.noise.take(sample.treatments), self._treatments
        residuals = (sample.totals - sample.counts * regression.fitted()) / noise
        weights, promising = sample.counts / noise, []
        for factors in candidates([len(each.features) for each in self._mains]):
            block = interaction([self._mains[each] for each in factors])
            size = len(block.features)
            rows = sample.treatments * size + block.rows
            found, held = (
                np.bincount(rows, each, treatments * size).reshape(treatments, size)
                for each in (residuals, weights)
            )
            found, held = (np.vstack([each, each.sum(axis=0)]) for each in (found, held))
            evidence = log_evidence(held @ block.features**2, found @ block.features)
            prior, most = scale_prior(len(factors)), evidence.max()
            odds = most + np.log((np.exp(evidence[:, 1:] - most) @ prior[1:]).max() + 1e-300)
            if odds > np.log(_LEAST_ODDS):
                promising.append((odds, block))
        chosen, entries = [], 0
        for _, block in sorted(promising, key=lambda each: -each[0])[:_MOST_INTERACTIONS]:
            if entries + treatments * len(block.features) <= _INTERACTION_ENTRIES:
                entries += treatments * len(block.features)
                chosen.append(block)
        return chosen


def _less_risk(sums: Floats, means: Floats, sign: int, cost: float) -> tuple[Floats, Floats]:
    """The sums of sign × y − cost × (y − its mean)², and of its square."""
    count, first, second, third, fourth = shifted(sums, -means).T
    about_mean = np.column_stack(
        [count, sign * first - cost * second, second - cost * (2 * sign * third - cost * fourth)]
    )
    _, totals, squares = shifted(about_mean, sign * means).T
    return totals, squares


def _in_whole_numbers(solution: _Solution) -> Fit:
    effects = [solution.regression.effect(number) for number in range(len(solution.blocks))]
    errors = [np.sqrt(_own_variances(each.covariances)) for each in effects]
    step = np.sort(errors[0][0])[:2].max() / _STEPS
    terms = []
    for block, effect, error in zip(solution.blocks, effects, errors, strict=True):
        means = effect.means - effect.means.mean(axis=1, keepdims=True)
        if not np.isfinite([means, error]).all():
            raise FloatingPointError("the fit is not finite")
        means, error = (np.rint(each / step).astype(int) for each in (means, error))
        if not block.factors or max(np.abs(means).max(), error.max()) > 1:
            terms.append(Term(list(block.factors), means.tolist(), error.tolist()))
    return Fit(float(step * solution.deviation), terms)


def _own_variances(covariances: Floats) -> Floats:
    """Two treatments' add up to the variance of their difference: exactly so among three."""
    size, own = covariances.shape[1], covariances.diagonal(axis1=1, axis2=2)
    differences = (own[:, :, None] + own[:, None, :] - 2 * covariances).sum(axis=2)
    if size == 2:
        return differences.clip(0) / 2  # type: ignore[no-any-return]
    shared = differences.sum(axis=1, keepdims=True) / (2 * (size - 1))
    return (differences - shared).clip(0) / (size - 2)  # type: ignore[no-any-return]
