"""How treatments' effects go with the covariates: a linear model whose terms must earn a place."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import combinations
from math import log
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from stream_alloc.analysis.conditions import MOST_FOR_SUBSETS, CovariateAxis, totals
from stream_alloc.analysis.levels import Floats, Integers
from stream_alloc.analysis.rules import Stakes
from stream_alloc.analysis.scores import Scores

MOST_TERMS = 10
_TESTED_EXACTLY = 5
# As much as one subject tells. It keeps a coefficient that nothing bears on at zero.
_RIDGE = 0.25


class EffectTerm(NamedTuple):
    """Features of one covariate, or the product of two covariates' features."""

    covariates: tuple[int, ...]
    features: tuple[Floats, ...]  # for each covariate: by feature, and then by place

    def columns(self, places: Integers) -> Floats:
        pairs = zip(self.covariates, self.features, strict=True)
        return np.asarray(np.prod([each.T[places[:, n]] for n, each in pairs], axis=0))


class EffectModel:
    """Fits the effects by least squares, over the cells that its covariates tell apart."""

    def __init__(self, scores: Scores, terms: Sequence[EffectTerm]) -> None:
        self.terms = terms
        self.covariates = list(dict.fromkeys(n for term in terms for n in term.covariates))
        self._cells = cells = scores.by(self.covariates)
        self._design = self._design_at(cells.places)
        products = (self._design.T @ cells.products).ravel()
        ridge = _RIDGE * np.eye(len(products))
        inverse = np.linalg.inv(self._gram(cells.information) + ridge)
        self._coefficients = inverse @ products
        outcomes, squares = cells.outcomes.sum(), cells.squares.sum()
        left = max(squares - self._coefficients @ products, 1e-9 * squares)
        variance = left / max(1.0, outcomes - len(products))
        noise = self._gram(cells.noise) * (variance * outcomes / squares) + variance * ridge
        # The usual one and the sandwich. Each can be too small, so the more cautious is believed.
        self._covariances = variance * inverse, inverse @ noise @ inverse

    def log_p_of_last_term(self) -> float:
        features, treatments = len(self.terms[-1].features[0]), self._cells.products.shape[1]
        own = slice(-features * treatments, None)
        found = self._coefficients[own]
        wald = min(found @ np.linalg.solve(each[own, own], found) for each in self._covariances)
        # Past where the tail underflows, the statistic still puts terms in order.
        tail = chdtrc(features * (treatments - 1), wald)
        return log(tail) if tail > 1e-300 else -float(wald) / 2

    def stakes(self) -> Stakes:
        places, outcomes = self._cells[:2]
        return Stakes(places, self.effects_at(places) * outcomes[:, None], self.covariates)

    def standard_error(self, weights: Floats) -> float:
        """Find the standard error of the stakes' values, summed with these weights."""
        contrast = (self._design.T * self._cells.outcomes @ weights).ravel()
        return float(max(contrast @ each @ contrast for each in self._covariances) ** 0.5)

    def effects_at(self, places: Integers) -> Floats:
        """Predict each cell's effect of each treatment, apart from what the treatments share."""
        design = self._design_at(places)
        return np.asarray(design @ self._coefficients.reshape(design.shape[1], -1))

    def _design_at(self, places: Integers) -> Floats:
        return np.column_stack(
            [np.ones(len(places)), *(each.columns(places) for each in self.terms)]
        )

    def _gram(self, matrices: Floats) -> Floats:
        (rows, width), size = self._design.shape, matrices.shape[1]
        weighted = self._design[:, :, None] * matrices.reshape(rows, 1, -1)
        gram = (self._design.T @ weighted.reshape(rows, -1)).reshape(width, width, size, size)
        return gram.transpose(0, 2, 1, 3).reshape(width * size, -1)


def select(scores: Scores, axes: Sequence[CovariateAxis], error: float, most: int) -> EffectModel:
    """Adds the surest term while it passes a test at `error`, corrected for all that were tried."""
    model, search = EffectModel(scores, []), _Search(scores, axes)
    while len(model.terms) < most:
        tried = [
            (EffectModel(scores, [*model.terms, term]), cost) for term, cost in search.best(model)
        ]
        log_ps = [each.log_p_of_last_term() + cost for each, cost in tried]
        if not tried or min(log_ps) > log(error):
            break
        model = tried[int(np.argmin(log_ps))][0]
    return model


class _Search:
    """A quick score test of every term, which leaves out how it overlaps with the model's."""

    def __init__(self, scores: Scores, axes: Sequence[CovariateAxis]) -> None:
        self._scores, self._axes = scores, axes
        self._splits: dict[int, Floats] = {}
        self._alone: dict[int, Floats] = {}
        self._wholes: list[EffectTerm] = []
        for n, axis in enumerate(axes):
            counts = np.bincount(scores.places[:, n], scores.outcomes, axis.size)
            if np.count_nonzero(counts) > 1:
                self._note_features(n, axis, counts / counts.sum())
        self._features: dict[tuple[int, ...], tuple[Floats, ...]] = {
            **{(n,): (each,) for n, each in self._alone.items()},
            **{(m, n): (self._splits[m], self._splits[n]) for m, n in combinations(self._alone, 2)},
        }
        information = scores.information.diagonal(axis1=1, axis2=2).T.copy()
        self._variances = {
            key: totals(scores.places, key, [each**2 for each in features], information) + _RIDGE
            for key, features in self._features.items()
        }

    def best(self, model: EffectModel) -> Iterator[tuple[EffectTerm, float]]:
        """The most promising terms, each with the logarithm of its Bonferroni factor.

        Single covariates and pairs that would name a new one each have half of the error. Terms
        that name none cannot mislead as much, and have the whole of it.
        """
        scores, known = self._scores, set(model.covariates)
        fitted = np.einsum("nij,nj->ni", scores.information, model.effects_at(scores.places))
        left, variance = (scores.products - fitted).T.copy(), scores.squares.sum()
        variance /= scores.outcomes.sum()

        def family(covariates: tuple[int, ...]) -> int:
            return 0 if known.issuperset(covariates) else len(covariates)

        sizes = Counter(family(term.covariates) for term in self._wholes)
        for key, each in self._variances.items():
            sizes[family(key)] += each[0].size
        costs = {kind: log(size * (2 if kind else 1)) for kind, size in sizes.items()}
        found = []
        for key, features in self._features.items():
            sums = totals(scores.places, key, features, left)
            statistics = (sums * sums / self._variances[key]).sum(axis=0)
            top = np.unravel_index(statistics.argmax(), statistics.shape)
            term = EffectTerm(key, tuple(each[[n]] for each, n in zip(features, top, strict=True)))
            found.append((costs[family(key)] - statistics[top] / (2 * variance), term))
        found.sort(key=lambda each: each[0])
        for term in (*(term for _, term in found[:_TESTED_EXACTLY]), *self._wholes):
            yield term, costs[family(term.covariates)]

    def _note_features(self, number: int, axis: CovariateAxis, shares: Floats) -> None:
        """List a covariate's features: each split, a steady rise, and each of many levels."""

        def centred(features: Floats) -> Floats:
            return features - (features @ shares)[:, None]

        splits, span = axis.splits().astype(float), axis.in_order or axis.size
        rise = np.r_[np.linspace(0, 1, span), [0.5] * (axis.size - span)]
        self._splits[number] = centred(splits)
        self._alone[number] = centred(np.vstack([splits, rise]) if span > 2 else splits)
        if not axis.in_order and axis.size > MOST_FOR_SUBSETS:
            self._wholes.append(EffectTerm((number,), (centred(splits[shares > 0][1:]),)))
