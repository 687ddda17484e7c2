"""Weighs what the regression may have missed: a group that differs, or an effect that changed.

The regression shrinks a doubtful effect to nothing. A treatment that then trails gets no subjects,
so the data could never correct the mistake. Here each such mistake is a hypothesis of its own, and
is scored on the residuals. A treatment keeps the odds that one of them makes it the best.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from stream_alloc.learning.cells import Floats, Integers
from stream_alloc.learning.fitting import Solution
from stream_alloc.learning.regression import VARIANCES, log_evidence, scale_prior

_SLABS = VARIANCES[1:]
_EXCEPTION = 1 - scale_prior(1)[0]  # the prior odds for each part, if there is only one covariate
_ODDS_TO_FORGET = 20
_URGENCY = 15  # chosen by simulation, in the changing worlds of benchmarks/learning.py
_LOOK_BACK = 4  # a level is compared with that of a stretch so many times as long, just before
_TINY = 1e-12


class FoundChange(NamedTuple):
    """A treatment's effect changed at the start of a period, in a part of a factor or for all."""

    period: int
    treatment: int
    part: tuple[int, int] | None  # the factor's number, and the part's


class _Hypotheses(NamedTuple):
    """That one treatment's effect in one group has moved, by group, treatment and starting time."""

    log_priors: Floats  # as odds against no move
    precisions: Floats
    scores: Floats
    unseen: Floats  # the share of such a move that the regression's present effect lacks

    def log_odds(self) -> Floats:
        """The posterior odds of each, with a last axis for the scale of the move."""
        return self.log_priors[..., None] + _log_factors(self.precisions, self.scores)


class Surprises:
    """Scores the hypotheses for every group: everyone, and then each part of each factor."""

    def __init__(self, solution: Solution) -> None:
        self._solution, regression, sample = solution, solution.regression, solution.sample
        self._sizes = [len(block.features) for block in solution.mains]
        self._parts = [(f, part) for f, size in enumerate(self._sizes) for part in range(size)]
        self._welfare = regression.predictions(without=solution.trend)
        treatments, periods = len(regression.noise), int(solution.trend.rows.max()) + 1
        fitted = self._welfare[np.arange(len(sample.counts)), sample.treatments]
        noise = regression.noise.take(sample.treatments)
        cells = sample.treatments * periods + solution.trend.rows
        # By group, treatment and period.
        weights, residuals = (
            self._by_group(each / noise, cells, treatments * periods).reshape(
                -1, treatments, periods
            )
            for each in (sample.counts, sample.totals - sample.counts * fitted)
        )
        self._weights, self._residuals = weights, residuals
        # Each treatment against the others of its period, so that a common trend cancels.
        shares = weights / (weights.sum(axis=1, keepdims=True) + _TINY)
        self._precisions = weights * (1 - shares)
        self._scores = residuals - shares * residuals.sum(axis=1, keepdims=True)
        self._changes: _Hypotheses | None = None

    def find_change(self, starts: Integers, first_batch: int, now: int) -> FoundChange | None:
        """Also weigh a change at the start of each period, and return one that is clear."""
        if len(starts) < 2:
            return None
        self._changes = self._change_hypotheses(starts, first_batch, now)
        by_period = np.logaddexp.reduce(self._changes.log_odds(), axis=-1)
        totals = np.logaddexp.reduce(by_period, axis=-1)
        group, treatment = map(int, np.unravel_index(totals.argmax(), totals.shape))
        if totals[group, treatment] < np.log(_ODDS_TO_FORGET):
            return None
        period = 1 + int(by_period[group, treatment].argmax())
        return FoundChange(period, treatment, self._parts[group - 1] if group else None)

    def odds(self) -> list[Floats]:
        """The odds that each treatment is the best after all: for everyone, then for each factor.

        Each table has a row for each part, and a bin takes the largest odds of its rows.
        """
        gaps, leads = self._standings()
        odds = _upsets(self._exceptions(), gaps, leads)
        if self._changes:
            # A likely change gets more than its odds, since settling it pays in every later batch.
            chances = _upsets(self._changes, gaps, leads)
            odds += chances * (1 + _URGENCY * chances)
        return np.split(odds, np.cumsum([1, *self._sizes[:-1]]) if self._sizes else [])

    def _exceptions(self) -> _Hypotheses:
        """That a treatment's effect in one part has always differed from the fitted one."""
        precisions, scores = (
            each.sum(axis=-1, keepdims=True) for each in (self._precisions, self._scores)
        )
        factors = sum(size > 1 for size in self._sizes)
        priors = [0, *(_EXCEPTION / factors if self._sizes[f] > 1 else 0 for f, _ in self._parts)]
        log_priors = np.log(np.maximum(priors, _TINY))[:, None, None]
        return _Hypotheses(log_priors, precisions, scores, np.ones_like(scores))

    def _change_hypotheses(self, starts: Integers, first_batch: int, now: int) -> _Hypotheses:
        """That a treatment's effect moved at the start of each period but the first.

        The prior expects one change for everyone in the season so far, and one in some part.
        """
        later, scores = _from_each_period(self._precisions), _from_each_period(self._scores)
        unseen = 1 - later[..., 1:] / (later[..., :1] + _TINY)
        precisions = later[..., 1:] * unseen
        scores = scores[..., 1:] - (1 - unseen) * scores[..., :1]
        groups = np.r_[1, np.full(len(self._parts), 1 / max(1, len(self._parts)))]
        times = np.diff(starts, append=now + 1)[1:] / (now + 1 - first_batch)
        log_priors = np.log(np.outer(groups, times))[:, None]
        # A move in the outcomes' level is quickly seen. It may be common to all treatments, or
        # belong to the one that most subjects get, and only the contrasts can tell which.
        jumps, level_precisions = self._level_jumps(starts, now)
        given = _from_each_period(self._weights)[..., 1:]
        given = given / (given.sum(axis=1, keepdims=True) + _TINY)
        common = np.logaddexp.reduce(_log_factors(level_precisions, level_precisions * jumps), -1)
        log_priors = log_priors - np.log(given.shape[1]) - np.logaddexp(0, log_priors + common)
        return _Hypotheses(
            log_priors,
            precisions + given * given * level_precisions,
            scores + given * level_precisions * jumps,
            unseen,
        )

    def _level_jumps(self, starts: Integers, now: int) -> tuple[Floats, Floats]:
        """How far each group's level moved at the start of each period, and that precision."""
        weights, residuals = (
            each.sum(axis=1, keepdims=True) for each in (self._weights, self._residuals)
        )
        ends, cuts = np.r_[starts[1:], now + 1][:, None], starts[1:]
        is_after = ends > cuts
        is_before = ~is_after & (ends > cuts - _LOOK_BACK * (now + 1 - cuts))
        after, before = weights @ is_after + _TINY, weights @ is_before + _TINY
        jumps = residuals @ is_after / after - residuals @ is_before / before
        return jumps, after * before / (after + before) / _restlessness(weights, residuals)

    def _standings(self) -> tuple[Floats, Floats]:
        """By group and treatment: its mean gap where it trails, and the share where it leads."""
        sample, size = self._solution.sample, self._welfare.shape[1]
        # One that nobody is being given may have been withdrawn, and so cannot be the leader.
        welfare = np.where(self._weights[0, :, -1] > 0, self._welfare, -np.inf)
        leaders = welfare.argmax(axis=1)
        behind = (welfare.max(axis=1, keepdims=True) - self._welfare).clip(0)
        leading = self._by_group(sample.counts, leaders, size)
        subjects = leading.sum(axis=1, keepdims=True)
        totals = np.hstack([self._by_group(sample.counts * each, 0, 1) for each in behind.T])
        trailing = subjects - leading
        gaps = np.where(totals > 0, totals / np.maximum(trailing, _TINY), np.inf)
        return gaps, leading / (subjects + _TINY)

    def _by_group(self, values: Floats, columns: Integers | int, width: int) -> Floats:
        """Sum the cells' values for each group, in these columns."""
        everyone = np.zeros(len(values), np.intp)
        rows = zip(
            [everyone, *(b.rows for b in self._solution.mains)], [1, *self._sizes], strict=True
        )
        tables = [np.bincount(each * width + columns, values, size * width) for each, size in rows]
        return np.concatenate(tables, dtype=np.float64).reshape(-1, width)


def _upsets(hypotheses: _Hypotheses, gaps: Floats, leads: Floats) -> Floats:
    """By group and treatment: the chance that it has passed the leader, by either's moving."""
    logs = hypotheses.log_odds()
    top = np.maximum(0, logs.max(axis=(2, 3), keepdims=True))
    chances = np.exp(logs - top)
    chances /= np.exp(-top) + chances.sum(axis=(2, 3), keepdims=True)
    variances = _SLABS / (1 + _SLABS * hypotheses.precisions[..., None])
    unseen = np.maximum(hypotheses.unseen, _TINY)[..., None]
    means, errors = unseen * variances * hypotheses.scores[..., None], unseen * np.sqrt(variances)
    needed = gaps[..., None, None]
    risen = (chances * ndtr((means - needed) / errors)).sum(axis=(2, 3))
    leader = np.arange(len(gaps))[:, None], leads.argmax(axis=1, keepdims=True)
    fallen = (chances[leader] * ndtr((-means[leader] - needed) / errors[leader])).sum(axis=(2, 3))
    found: Floats = risen + leads[leader] * fallen
    return found


def _log_factors(precisions: Floats, scores: Floats) -> Floats:
    """The log Bayes factor for a move of each scale, times that scale's share of the prior."""
    factors: Floats = log_evidence(precisions[..., None], scores[..., None])[..., 1:]
    return factors - np.log(len(_SLABS))  # type: ignore[no-any-return]


def _from_each_period(table: Floats) -> Floats:
    """Sum the last axis from each period to the latest."""
    return np.cumsum(table[..., ::-1], axis=-1)[..., ::-1]


def _restlessness(weights: Floats, residuals: Floats) -> Floats:
    """How many times more a level varies between periods than by chance, as under a weekly cycle.

    Its largest step is left out, since that may be the change.
    """
    weights = weights + _TINY
    precisions = 1 / (1 / weights[..., 1:] + 1 / weights[..., :-1])
    steps = np.diff(residuals / weights) ** 2 * precisions
    others = steps.sum(axis=-1, keepdims=True) - steps.max(axis=-1, keepdims=True)
    found: Floats = np.maximum(1, others / max(1, steps.shape[-1] - 1))
    return found
