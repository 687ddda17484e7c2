"""A Gaussian linear model whose groups of coefficients have spike-and-slab priors.

A group is one block's effect on one treatment, or on the baseline that all share. Its scale is
unknown, and may be zero. Expectation propagation (Minka, 2001) replaces that mixture by the normal
prior that shrinks as much, given what the data and the other groups say.
"""

from collections import defaultdict
from collections.abc import Sequence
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
_INTERCEPT_VARIANCE = 0.3**2
_LEAST_VARIANCE = 1e-7
_ROUNDS = 3
_CHUNK = 20_000  # cells


class Sample(NamedTuple):
    """By cell, for an outcome of mean 0 and variance 1."""

    treatments: Integers
    counts: Floats
    totals: Floats
    squares: Floats


class Effect(NamedTuple):
    """A block's posterior, by combination of parts and then by treatment."""

    means: Floats
    covariances: Floats


def scale_prior(factors: int) -> Floats:
    live = _LIVE.get(factors, _LIVE[2] / 10)
    return np.array([1 - live, *[live / (len(VARIANCES) - 1)] * (len(VARIANCES) - 1)])


def log_evidence(precisions: Floats, scores: Floats) -> Floats:
    """For each of `VARIANCES`, against none. The last axis holds independent directions."""
    spread = 1 + VARIANCES[:, None] * precisions[..., None, :]
    gains = VARIANCES[:, None] * scores[..., None, :] ** 2 / spread - np.log(spread)
    evidence: Floats = gains.sum(axis=-1) / 2
    return evidence


class Regression:
    """The first of `blocks` is the intercept. The `nuisances` move only the baseline."""

    def __init__(
        self, sample: Sample, treatments: int, blocks: Sequence[Block], nuisances: Sequence[Block]
    ) -> None:
        self._sample, self._treatments = sample, treatments
        self._blocks, self._varying = [*blocks, *nuisances], len(blocks)
        self._columns: dict[tuple[int, int], Integers] = {}  # by block and treatment
        features: list[int] = []
        owners: list[int] = []
        start = 0
        for number, block in enumerate(self._blocks):
            width = block.features.shape[1]
            for owner in range(BASELINE, treatments if number < len(blocks) else 0):
                self._columns[number, owner] = np.arange(len(features), len(features) + width)
                features += range(start, start + width)
                owners += [owner] * width
            start += width
        self._features, self._owners = np.array(features), np.array(owners)
        self._grams, self._scores = self._cross_products(start)
        self.noise = np.ones(treatments)  # the residual variance of each treatment
        self._solve()

    def effect(self, number: int) -> Effect:
        features = self._blocks[number].features
        columns = np.array([self._columns[number, each] for each in range(self._treatments)])
        covariance = self._covariance[columns[:, None, :, None], columns[None, :, None, :]]
        covariances = ((features @ covariance) * features).sum(axis=-1).transpose(2, 0, 1)
        return Effect(features @ self._means[columns].T, covariances)

    def fitted(self) -> Floats:
        """Each cell's mean."""
        coefficients, total, start = self._by_treatment(), np.zeros(len(self._sample.counts)), 0
        for block in self._blocks:
            end = start + block.features.shape[1]
            table = block.features @ coefficients[:, start:end].T
            total += table.take(block.rows * self._treatments + self._sample.treatments)
            start = end
        return total

    def _cross_products(self, width: int) -> tuple[Floats, Floats]:
        sample = self._sample
        grams, scores = (
            np.zeros((self._treatments, width, width)),
            np.zeros((self._treatments, width)),
        )
        for treatment in range(self._treatments):
            own = np.flatnonzero(sample.treatments == treatment)
            for start in range(0, len(own), _CHUNK):
                cells = own[start : start + _CHUNK]
                design = np.hstack([b.features.take(b.rows[cells], axis=0) for b in self._blocks])
                scores[treatment] += sample.totals[cells] @ design
                design *= np.sqrt(sample.counts[cells])[:, None]
                grams[treatment] += design.T @ design
        return grams, scores

    def _solve(self) -> None:
        variances = np.where(self._owners == BASELINE, 1.0, _INTERCEPT_VARIANCE)
        kinds: defaultdict[tuple[int, bool], defaultdict[int, list[Integers]]]
        kinds = defaultdict(lambda: defaultdict(list))
        for (number, owner), columns in self._columns.items():
            if number:
                order = len(self._blocks[number].factors)
                kinds[order, owner == BASELINE][len(columns)].append(columns)
                variances[columns] = 0.05**2
        groups = {kind: list(map(np.array, found.values())) for kind, found in kinds.items()}
        for _ in range(_ROUNDS):
            self._update(variances)
            self._estimate_noise()
            for (order, _), kind in groups.items():
                self._rescale(variances, kind, order)
        self._update(variances)

    def _update(self, variances: Floats) -> None:
        features, owners = self._features, self._owners
        grams, scores = self._grams / self.noise[:, None, None], self._scores / self.noise[:, None]
        # The last of each is the baseline's. Two treatments share no subject.
        grams = np.concatenate([grams, grams.sum(axis=0, keepdims=True)])
        scores = np.concatenate([scores, scores.sum(axis=0, keepdims=True)])
        meet = (owners[:, None] == owners) | (np.minimum.outer(owners, owners) == BASELINE)
        precision = grams[np.maximum.outer(owners, owners), features[:, None], features] * meet
        precision[np.diag_indices_from(precision)] += 1 / variances
        root, fault = lapack.dpotrf(precision, lower=True)
        if fault:
            raise np.linalg.LinAlgError("the posterior's precision is not positive")
        lower, _ = lapack.dpotri(root, lower=True)
        self._covariance: Floats = lower + np.tril(lower, -1).T
        self._means: Floats = self._covariance @ scores[owners, features]

    def _estimate_noise(self) -> None:
        """Never below the pooled one: a treatment with no successes yet would look certain."""
        sample, fit, size = self._sample, self._by_treatment(), self._treatments
        counts = np.bincount(sample.treatments, sample.counts, size)
        explained = (fit * (2 * self._scores - (self._grams @ fit[:, :, None])[:, :, 0])).sum(
            axis=1
        )
        left = np.maximum(0, np.bincount(sample.treatments, sample.squares, size) - explained)
        pooled = (left.sum() + 10) / (counts.sum() + 10)  # as if ten more had the whole variance
        self.noise = np.maximum(pooled, (left + 10 * pooled) / (counts + 10))

    def _rescale(self, variances: Floats, groups: list[Integers], order: int) -> None:
        """For the groups of one kind, which come in arrays of equal widths."""
        evidence, typical = [], []
        for columns in groups:
            blocks = self._covariance[columns[:, :, None], columns[:, None, :]]
            spreads, directions = np.linalg.eigh(blocks)
            # What is left once each group's own prior is taken out.
            precisions = np.maximum(0, 1 / spreads - 1 / variances[columns[:, :1]])
            scores = (self._means[columns][:, None, :] @ directions)[:, 0] / spreads
            evidence.append(log_evidence(precisions, scores))
            typical.append(precisions.mean(axis=1))
        logs, precision = np.concatenate(evidence), np.concatenate(typical)[:, None]
        likelihoods = np.exp(logs - logs.max(axis=1, keepdims=True))
        learnt = prior = scale_prior(order)
        for _ in range(3):
            chances = likelihoods * learnt
            chances /= chances.sum(axis=1, keepdims=True)
            # Interactions are here because they stood out, so they say nothing of their kind.
            learnt = _PRIOR_WEIGHT * prior + chances.sum(axis=0) * (order == 1)
        kept = chances / (1 + VARIANCES * precision)
        matched = np.maximum(
            _LEAST_VARIANCE / max(1, self._sample.counts.sum() / 1e4),
            kept @ VARIANCES / kept.sum(axis=1),
        )
        start = 0
        for columns in groups:
            variances[columns] = matched[start : start + len(columns), None]
            start += len(columns)

    def _by_treatment(self) -> Floats:
        """Each feature's coefficient, with the baseline's added in."""
        table = np.zeros((self._treatments + 1, self._scores.shape[1]))
        table[self._owners, self._features] = self._means
        total: Floats = table[:-1] + table[BASELINE]
        return total
