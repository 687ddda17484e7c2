"""A Gaussian linear model whose groups of coefficients have spike-and-slab priors.

A group is one block's effect on one treatment, or on the baseline that all share. Its scale is
unknown, and may be zero. Expectation propagation (Minka, 2001) replaces that mixture by the normal
prior that shrinks as much, given what the data and the other groups say.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from stream_alloc.learning.cells import Floats, Integers
from stream_alloc.learning.design import Block

# The variances that a group may have, in units of the outcome's. The first is the spike.
VARIANCES = np.array([0, 0.008, 0.02, 0.05, 0.12, 0.3, 0.75]) ** 2
BASELINE = -1
_LIVE = {1: 0.35, 2: 0.03}  # the prior chance of an effect, by its number of factors
_PRIOR_WEIGHT = 4  # in groups, against what the groups of one kind say of their scales
_FIRST_VARIANCE, _INTERCEPT_VARIANCE = 0.05**2, 0.3**2
_ROUNDS = 2
_CHUNK = 20_000  # cells


class CellTotals(NamedTuple):
    """The regression's data, by cell, for an outcome that is scaled to mean 0 and variance 1."""

    treatments: Integers
    counts: Floats
    totals: Floats
    squares: Floats


class BlockPosterior(NamedTuple):
    """What is known of a block's effects, by combination of parts and then by treatment."""

    means: Floats
    covariances: Floats


def scale_prior(factors: int) -> Floats:
    """The prior chance of each of `VARIANCES`, for a group that involves so many factors."""
    live = _LIVE.get(factors, _LIVE[2] / 10)
    return np.array([1 - live, *[live / (len(VARIANCES) - 1)] * (len(VARIANCES) - 1)])


def log_evidence(precisions: Floats, scores: Floats) -> Floats:
    """The log Bayes factor for each of `VARIANCES`, against no effect.

    The arguments' last axis holds independent directions.
    """
    spread = 1 + VARIANCES[:, None] * precisions[..., None, :]
    gains = VARIANCES[:, None] * scores[..., None, :] ** 2 / spread - np.log(spread)
    evidence: Floats = gains.sum(axis=-1) / 2
    return evidence


class Regression:
    """Estimates the effects of the blocks that are added to it, shrinking doubtful ones to zero."""

    def __init__(self, sample: CellTotals, treatments: int) -> None:
        self.blocks: list[Block] = []
        self.noise = np.ones(treatments)  # the residual variance of each treatment
        self._sample, self._treatments = sample, treatments
        self._counts = np.bincount(sample.treatments, sample.counts, treatments)
        self._squares = np.bincount(sample.treatments, sample.squares, treatments)
        self._groups: list[dict[int, Integers]] = []  # the columns, by block and owner
        self._columns: list[tuple[int, int]] = []  # each one's feature and owner
        self._variances: Floats = np.empty(0)
        self._width = 0

    def add(self, block: Block, owners: Iterable[int]) -> None:
        """Add a block, with a group of coefficients for each owner: a treatment, or `BASELINE`."""
        width, first = block.features.shape[1], len(self._columns)
        if not width:
            return
        self.blocks.append(block)
        groups: dict[int, Integers] = {}
        self._groups.append(groups)
        for owner in owners:
            groups[owner] = np.arange(len(self._columns), len(self._columns) + width)
            self._columns += ((self._width + feature, owner) for feature in range(width))
        self._width += width
        variance = _FIRST_VARIANCE if block.factors else _INTERCEPT_VARIANCE
        self._variances = np.append(self._variances, [variance] * (len(self._columns) - first))

    def solve(self) -> None:
        """Fit the coefficients and their scales, starting from the scales of any earlier fit."""
        self._features, self._owners = np.array(self._columns).T
        self._grams, self._scores = self._cross_products()
        kinds: defaultdict[tuple[int, bool], defaultdict[int, list[Integers]]]
        kinds = defaultdict(lambda: defaultdict(list))
        for block, groups in zip(self.blocks, self._groups, strict=True):
            if not block.factors:  # the intercepts keep their scale
                continue
            for owner, columns in groups.items():
                kinds[len(block.factors), owner == BASELINE][len(columns)].append(columns)
        for _ in range(_ROUNDS):
            self._update()
            for (order, _), by_width in kinds.items():
                self._rescale(list(map(np.array, by_width.values())), order)
            self._estimate_noise()
        self._update()

    def effect(self, number: int) -> BlockPosterior | None:
        """The posterior of the block with this number, or None if it moves only the baseline."""
        features, groups = self.blocks[number].features, self._groups[number]
        owners = np.array([each for each in groups if each != BASELINE])
        if not owners.size:
            return None
        columns = np.array([groups[each] for each in owners])
        covariance = self._covariance[columns[:, None, :, None], columns[None, :, None, :]]
        means = np.zeros((len(features), self._treatments))
        covariances = np.zeros((*means.shape, self._treatments))
        means[:, owners] = features @ self._means[columns].T
        covariances[:, owners[:, None], owners] = (
            ((features @ covariance) * features).sum(axis=-1).T
        )
        return BlockPosterior(means, covariances)

    def fitted(self) -> Floats:
        """Each cell's mean outcome, by the model."""
        coefficients, total, start = self._by_treatment(), np.zeros(len(self._sample.counts)), 0
        for block in self.blocks:
            end = start + block.features.shape[1]
            table = block.features @ coefficients[:, start:end].T
            total += table.take(block.rows * self._treatments + self._sample.treatments)
            start = end
        return total

    def predictions(self, without: Block) -> Floats:
        """Each cell's mean outcome under every treatment, with one block left out."""
        coefficients, start = self._by_treatment(), 0
        total = np.zeros((len(self._sample.counts), self._treatments))
        for block in self.blocks:
            end = start + block.features.shape[1]
            if block is not without:
                total += (block.features @ coefficients[:, start:end].T).take(block.rows, axis=0)
            start = end
        return total

    def _cross_products(self) -> tuple[Floats, Floats]:
        """XᵀX and Xᵀy, for each treatment."""
        sample, scores = self._sample, np.zeros((self._treatments, self._width))
        grams = np.zeros((*scores.shape, self._width))
        for treatment in range(self._treatments):
            own = np.flatnonzero(sample.treatments == treatment)
            for start in range(0, len(own), _CHUNK):
                cells = own[start : start + _CHUNK]
                design = np.hstack([b.features.take(b.rows[cells], axis=0) for b in self.blocks])
                scores[treatment] += sample.totals[cells] @ design
                design *= np.sqrt(sample.counts[cells])[:, None]
                grams[treatment] += design.T @ design
        return grams, scores

    def _update(self) -> None:
        """Work out the coefficients' posterior, given the present scales and noise."""
        precision, scores = np.diag(1 / self._variances), np.zeros(len(self._variances))
        for treatment, noise in enumerate(self.noise):
            columns = np.flatnonzero((self._owners == treatment) | (self._owners == BASELINE))
            features = self._features[columns]
            gram = self._grams[treatment].take(features, axis=0).take(features, axis=1)
            precision[columns[:, None], columns] += gram / noise
            scores[columns] += self._scores[treatment, features] / noise
        root, fault = lapack.dpotrf(precision, lower=True)
        if fault:
            raise np.linalg.LinAlgError("the posterior's precision is not positive")
        lower, _ = lapack.dpotri(root, lower=True)
        self._covariance: Floats = lower + lower.T - np.diag(lower.diagonal())
        self._means: Floats = self._covariance @ scores

    def _estimate_noise(self) -> None:
        """Estimate each treatment's residual variance, but never below the pooled one.

        Otherwise a treatment with no successes yet would look certain.
        """
        fit = self._by_treatment()
        explained = fit * (2 * self._scores - (self._grams @ fit[:, :, None])[:, :, 0])
        left = np.maximum(0, self._squares - explained.sum(axis=1))
        pooled = (left.sum() + 10) / (self._counts.sum() + 10)  # as if ten more were unexplained
        self.noise = np.maximum(pooled, (left + 10 * pooled) / (self._counts + 10))

    def _rescale(self, groups: Sequence[Integers], order: int) -> None:
        """Estimate the scales of the groups of one kind, which come in arrays of equal widths."""
        evidence, typical = [], []
        for columns in groups:
            blocks = self._covariance[columns[:, :, None], columns[:, None, :]]
            spreads, directions = np.linalg.eigh(blocks)
            # What is left once each group's own prior is taken out.
            precisions = np.maximum(0, 1 / spreads - 1 / self._variances[columns[:, :1]])
            scores = (self._means[columns][:, None, :] @ directions)[:, 0] / spreads
            evidence.append(log_evidence(precisions, scores))
            typical.append(precisions.mean(axis=1))
        logs, precision = np.concatenate(evidence), np.concatenate(typical)
        likelihoods = np.exp(logs - logs.max(axis=1, keepdims=True))
        learnt = prior = scale_prior(order)
        for _ in range(3):
            chances = likelihoods * learnt
            chances /= chances.sum(axis=1, keepdims=True)
            learnt = _PRIOR_WEIGHT * prior
            # Interactions are here because they stood out, so they say nothing of their kind.
            if order == 1:
                learnt = learnt + chances.sum(axis=0)
        kept = chances / (1 + VARIANCES * precision[:, None])
        # A variance of zero could not be inverted, and this one changes nothing.
        matched = np.maximum(1e-4 / self._counts.sum(), kept @ VARIANCES / kept.sum(axis=1))
        start = 0
        for columns in groups:
            self._variances[columns] = matched[start : start + len(columns), None]
            start += len(columns)

    def _by_treatment(self) -> Floats:
        """Each feature's coefficient, with the baseline's added in."""
        table = np.zeros((self._treatments + 1, self._width))
        table[self._owners, self._features] = self._means
        total: Floats = table[:-1] + table[BASELINE]
        return total
