"""Estimates what outcomes will be at their deadline, from how older ones grew with age.

A subject whose age usually shows a third of an outcome counts as a third of a subject. Treatments
may differ in when their outcomes come. That is estimated from the ages within each cohort, so a
common trend is not taken for it, and what is still unknown of it adds to the treatment's error.
"""

from typing import NamedTuple

import numpy as np

from stream_alloc.learning.cells import Floats, Integers, shifted
from stream_alloc.learning.cohorts import CohortTable, Mask, in_bands
from stream_alloc.learning.regression import VARIANCES, log_evidence, scale_prior
from stream_alloc.policy.edition2.cohorts import band_of

_FULL_SAY = 100  # the subjects that a treatment needs in a band, so that one outcome cannot sway it
_LEAST_SHARE = 1e-6  # of a band in which nothing has come, so that every cohort has some weight


class Completion(NamedTuple):
    """Cohorts' outcomes as if they were whole, and how much of that rests on estimated timing."""

    sums: Floats  # by cohort: of the powers 0 to 4 of the distance from one origin
    shares: Floats  # by cohort and band: the part of a whole outcome that it has shown, if pending
    covariances: Floats  # by treatment: of its departures from the usual gain in each band
    catch_up: float  # the odds that a trailing treatment is the best, and only slower to show it

    def variances(self, rows: CohortTable, is_kept: Mask) -> Floats:
        """What each treatment's timing adds to the variance of its mean over the kept cohorts."""
        size, treatments = len(self.covariances), rows.treatments
        counts = np.where(is_kept, rows.sums[:, 0], 0)
        shown = _by_treatment(counts[:, None] * self.shares, treatments, size)
        whole = np.bincount(treatments, np.where(is_kept, self.sums[:, 0], 0), size)
        weights = shown / np.maximum(whole, 1)[:, None]
        found: Floats = np.einsum("ta,tab,tb->t", weights, self.covariances, weights)
        return found


def complete(
    rows: CohortTable, now: int, deadline: int, stand_in: float, treatments: int
) -> Completion:
    """Allow for how long each cohort had been followed when the batch `now` closed."""
    counts, is_followed = rows.sums[:, 0], rows.is_followed[:, None]
    is_passed = _bands_passed(now + 1 - rows.mean_batches, deadline) | ~is_followed
    exposure = np.where(is_passed & is_followed, counts[:, None], 0)
    all_gains = in_bands(rows.gains, is_passed.shape[1])
    gains = np.where(is_passed[..., None], all_gains, 0)
    means, squares = _usual_gains(gains, exposure, rows.treatments, treatments)
    variance = squares.sum()
    shares = np.maximum(squares / variance if variance else squares, _LEAST_SHARE)
    shares /= shares.sum()
    surplus = gains[..., 0] - exposure * means
    departures, covariances = _timing(
        surplus, exposure * shares, rows.treatments, treatments, shares, variance
    )
    # Each outcome becomes its distance from what was expected of it by its age.
    shown = np.where(is_passed, shares, 0)
    expected = stand_in + is_passed @ means + (shown * departures[rows.treatments]).sum(axis=1)
    too_recent = (all_gains - gains)[..., 0].sum(axis=1) / counts
    sums = shifted(rows.sums, rows.origins - expected - too_recent)
    sums[:, 0] = counts * shown.sum(axis=1)
    # Nothing rules out a treatment's catching up at the ages that nobody has reached yet.
    unseen = 1 - is_passed.any(axis=0).mean()
    return Completion(sums, shown, covariances, (1 - scale_prior(1)[0]) * unseen / treatments)


def _bands_passed(ages: Floats, deadline: int) -> Mask:
    """Mark the bands that lie wholly behind each age, since a band's outcomes may come last."""
    bands = band_of(deadline) + 1
    reached = [band_of(age) if age <= deadline else bands for age in map(round, ages.tolist())]
    return np.arange(bands) < np.array(reached)[:, None]


def _usual_gains(
    gains: Floats, exposure: Floats, treatments: Integers, size: int
) -> tuple[Floats, Floats]:
    """A subject's mean gain in each band, and mean squared gain.

    In the squares every treatment has an equal say. Otherwise a band in which only a starved
    treatment gains would seem to hold nothing. A band that nobody has passed is taken to be like
    the oldest that somebody has.
    """
    subjects = _by_treatment(exposure, treatments, size)
    seen, say = subjects.sum(axis=0), np.minimum(subjects, _FULL_SAY)
    means = gains[..., 0].sum(axis=0) / np.maximum(seen, 1)
    own_squares = _by_treatment(gains[..., 1], treatments, size) / np.maximum(subjects, 1)
    squares = (say * own_squares).sum(axis=0) / np.maximum(say.sum(axis=0), 1)
    oldest = np.minimum(np.arange(len(seen)), max(0, int(np.count_nonzero(seen)) - 1))
    return means[oldest], squares[oldest]


def _timing(
    surplus: Floats, weights: Floats, rows: Integers, size: int, shares: Floats, variance: float
) -> tuple[Floats, Floats]:
    """The posterior of how each treatment's gains depart from the usual ones, band by band.

    The departures take a random walk over the bands, of one of the regression's scales or of none.
    They add up to nothing at the deadline, so a whole cohort needs no correction.
    """
    bands = np.arange(len(shares))
    if len(shares) == 1 or not variance:
        return np.zeros((size, len(bands))), np.zeros((size, len(bands), len(bands)))
    walk = np.subtract.outer(bands, bands[1:]) >= 0
    basis = walk - shares @ walk
    basis /= np.sqrt(shares @ (basis * basis).sum(axis=1))
    # Each cohort has a level of its own, so only the contrasts between its ages count.
    proportions = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    contrasts = surplus - proportions * surplus.sum(axis=1, keepdims=True)
    scores = _by_treatment(contrasts, rows, size) @ basis / np.sqrt(variance)
    means, covariances = [], []
    for treatment, score in enumerate(scores):
        own = weights[rows == treatment]
        information = np.diag(own.sum(axis=0)) - own.T @ proportions[rows == treatment]
        precisions, directions = np.linalg.eigh(basis.T @ information @ basis)
        mean, covariance = _spike_and_slab(precisions.clip(0), score @ directions)
        features = basis @ directions * np.sqrt(variance)
        means.append(features @ mean)
        covariances.append(features @ covariance @ features.T)
    return np.array(means), np.array(covariances)


def _spike_and_slab(precisions: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """The posterior mean and covariance of independent coefficients of one unknown scale."""
    logs = log_evidence(precisions, scores) + np.log(scale_prior(1))
    chances = np.exp(logs - np.logaddexp.reduce(logs))
    spreads = VARIANCES[:, None] / (1 + VARIANCES[:, None] * precisions)
    means = spreads * scores
    mean = chances @ means
    return mean, np.diag(chances @ spreads) + (means - mean).T * chances @ (means - mean)


def _by_treatment(table: Floats, treatments: Integers, size: int) -> Floats:
    return np.column_stack([np.bincount(treatments, column, size) for column in table.T])
