"""The decisions made in a bin at a boundary."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from stream_alloc.experiment import Experiment
from stream_alloc.policy.anytime import AnytimeRule
from stream_alloc.policy.custom import Custom
from stream_alloc.policy.moments import Moments
from stream_alloc.policy.paper import PaperRule
from stream_alloc.policy.portable import log
from stream_alloc.policy.verdict import Standing, Verdict
from stream_alloc.policy.welfare import CoefficientOfVariation, Linear, Sharpe, Welfare


class Estimate(NamedTuple):
    """What is known of one treatment, in the outcome's own units."""

    mean: float | None
    variance: float | None
    welfare: float | None
    interval: tuple[float | None, float | None] | None


class Policy:
    """Pure functions of a bin's statistics.

    `moments` and `assigned` are indexed by treatment, and `remaining` is a sorted list of indices.
    """

    def __init__(self, experiment: Experiment) -> None:
        self.welfare = _welfare(experiment)
        rule = PaperRule if experiment.elimination.rule == "paper" else AnytimeRule
        self.rule = rule(experiment, self.welfare)
        self._interval_level = log(self.welfare.claims / experiment.elimination.error)
        self._min_probability = experiment.allocation.min_probability
        self._thompson = None
        if experiment.allocation.method == "thompson":
            from stream_alloc.policy import thompson  # numpy is slow to load

            self._thompson = thompson.weights

    def eliminate(
        self,
        bin: int,
        moments: Sequence[Moments],
        assigned: Sequence[int],
        remaining: Sequence[int],
    ) -> list[Verdict]:
        """The treatments to drop from `remaining`. The one with the best estimate stays."""
        standings = self._standings(moments, remaining)
        # The paper's threshold is infinite while a remaining treatment has no outcomes.
        needed = len(remaining) if isinstance(self.rule, PaperRule) else 2
        if len(standings) < max(2, needed):
            return []
        return self.rule.verdicts(bin, standings, sum(assigned))

    def weights(self, moments: Sequence[Moments], remaining: Sequence[int]) -> list[int] | None:
        """Each remaining treatment's probability in millionths, or None if they take turns."""
        if self._thompson is None:
            return None
        standings = self._standings(moments, remaining)
        return self._thompson(self.welfare, standings, remaining, self._min_probability)

    def estimate(self, moments: Moments) -> Estimate:
        """The estimates for one treatment, with an always-valid interval for its welfare."""
        if not moments.count:
            return Estimate(None, None, None, None)
        own, summary = moments.summary(), self.welfare.summarise(moments)
        score = self.welfare.score(summary)
        if score is None:
            return Estimate(own.mean, own.variance, None, None)
        low, high = self.welfare.limits(summary, self._interval_level)
        in_own_units = self.welfare.in_own_units
        welfare = in_own_units(score)
        if isinstance(self.welfare, Linear) and not self.welfare.b:
            welfare = 0 + self.welfare.sign * own.mean  # to the last digit
        interval = min(welfare, in_own_units(low)), max(welfare, in_own_units(high))
        return Estimate(own.mean, own.variance, welfare, interval)

    def recommend(
        self, moments: Sequence[Moments], assigned: Sequence[int], remaining: Sequence[int]
    ) -> int:
        """The remaining treatment that was assigned most often. The best estimate breaks a tie."""
        most = max(assigned[each] for each in remaining)
        # Treatments that took turns are tied, unless one was withdrawn for most of them.
        least = most if self._thompson else most // 2
        tied = [each for each in remaining if assigned[each] >= least]
        scores = {each: found.score for each, found in self._standings(moments, tied).items()}
        return max(tied, key=lambda each: (scores.get(each, -inf), assigned[each]))

    def _standings(
        self, moments: Sequence[Moments], treatments: Sequence[int]
    ) -> dict[int, Standing]:
        standings = {}
        for each in treatments:
            if moments[each].count:
                summary = self.welfare.summarise(moments[each])
                score = self.welfare.score(summary)
                if score is not None:
                    standings[each] = Standing(each, summary, score)
        return standings


def _welfare(experiment: Experiment) -> Welfare:
    outcome, stated = experiment.outcome, experiment.welfare
    if stated.function and stated.lipschitz:
        return Custom(outcome, stated.function, stated.lipschitz)
    if stated.min_mean:
        return CoefficientOfVariation(outcome, stated.min_mean, stated.min_variance or 0.0)
    if stated.min_variance:
        return Sharpe(outcome, stated.min_variance)
    if stated.kind == "variance":
        return Linear(outcome, 0.0, 1.0)
    return Linear(outcome, 1.0, (stated.risk_aversion or 0.0) / 2)
