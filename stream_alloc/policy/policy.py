"""The decisions made in a bin at a boundary."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from stream_alloc.experiment import Experiment
from stream_alloc.policy.anytime import AnytimeRule
from stream_alloc.policy.moments import Moments
from stream_alloc.policy.paper import PaperRule
from stream_alloc.policy.portable import log
from stream_alloc.policy.verdict import Standing, Verdict
from stream_alloc.policy.welfare import Welfare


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
        self.welfare = Welfare(experiment.outcome)
        rule = PaperRule if experiment.elimination.rule == "paper" else AnytimeRule
        self._rule = rule(experiment, self.welfare)
        self._interval_level = log(self.welfare.claims / experiment.elimination.error)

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
        needed = len(remaining) if isinstance(self._rule, PaperRule) else 2
        if len(standings) < max(2, needed):
            return []
        return self._rule.verdicts(bin, standings, sum(assigned))

    def weights(self, moments: Sequence[Moments], remaining: Sequence[int]) -> list[int] | None:
        """None, since treatments take turns."""
        return None

    def estimate(self, moments: Moments) -> Estimate:
        """The estimates for one treatment, with an always-valid interval for its welfare."""
        if not moments.count:
            return Estimate(None, None, None, None)
        own, summary = moments.summary(), self.welfare.summarise(moments)
        low, high = self.welfare.limits(summary, self._interval_level)
        in_own_units = self.welfare.in_own_units
        welfare = in_own_units(self.welfare.score(summary))
        return Estimate(own.mean, own.variance, welfare, (in_own_units(low), in_own_units(high)))

    def recommend(
        self, moments: Sequence[Moments], assigned: Sequence[int], remaining: Sequence[int]
    ) -> int:
        """The treatment for a subject outside the experiment."""
        most = max(assigned[each] for each in remaining)
        tied = [each for each in remaining if 2 * assigned[each] + 1 >= most]
        standings = self._standings(moments, tied)
        return max(tied, key=lambda each: standings[each].score if each in standings else -inf)

    def _standings(
        self, moments: Sequence[Moments], treatments: Sequence[int]
    ) -> dict[int, Standing]:
        standings = {}
        for each in treatments:
            if moments[each].count:
                summary = self.welfare.summarise(moments[each])
                standings[each] = Standing(each, summary, self.welfare.score(summary))
        return standings
