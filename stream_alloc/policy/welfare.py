"""Welfare functions, as the rules see them."""

from stream_alloc.experiment.model import Outcome
from stream_alloc.policy.betting import Sample, lower_limit
from stream_alloc.policy.moments import Moments, Summary


class Welfare:
    """The mean. Rules work with its score on [0, 1], where 0 is the worst outcome."""

    claims = 2  # the one-sided statements that `limits` rests on
    lipschitz = 1.0

    def __init__(self, outcome: Outcome) -> None:
        low, high = outcome.range
        self._sign, self._worst = (1, low) if outcome.better == "higher" else (-1, high)
        self.scale = high - low

    def summarise(self, moments: Moments) -> Summary:
        return moments.summary(self._worst, self._sign * self.scale)

    def in_own_units(self, score: float) -> float:
        return self._sign * self._worst + self.scale * score

    def score(self, summary: Summary) -> float:
        return summary.mean

    def limits(self, summary: Summary, level: float) -> tuple[float, float]:
        backed, opposed = self.sides(summary)
        return lower_limit(backed, level), -lower_limit(opposed, level)

    def sides(self, summary: Summary) -> tuple[Sample, Sample]:
        size, mean, variance, third, fourth = summary
        return (
            Sample(size, mean, variance, 0.0, (third, fourth)),
            Sample(size, -mean, variance, -1.0, (-third, fourth)),
        )
