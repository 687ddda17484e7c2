"""The elimination rule that is valid at every boundary. docs/method.md has the argument."""

from collections.abc import Mapping
from functools import partial

from stream_alloc.experiment import Experiment
from stream_alloc.policy.betting import lower_limit, pair_wealth
from stream_alloc.policy.bounds import ConfidenceBounds
from stream_alloc.policy.portable import log
from stream_alloc.policy.verdict import Figure, ScoredSample, Verdict, verdict
from stream_alloc.policy.welfare import Linear, WelfareFunction

# The pairwise test is the sharper, and needs the limits only roughly, so it gets most of `error`.
_PAIRWISE_SHARE = 0.9
# Leaving a comparison out is always valid, and these keep a boundary quick.
_MOST_LEADERS = 4
_FEWEST_STANDARD_ERRORS = 2


class AnytimeRule:
    """Edition 1's default rule for dropping treatments from a bin.

    A treatment goes when its upper limit is below another's lower limit, or when bets that the
    treatments ahead of it are truly better have together won enough. The chance that the best
    treatment ever goes is at most `error`, however long the experiment runs.
    """

    def __init__(self, experiment: Experiment, welfare: WelfareFunction) -> None:
        self._welfare = welfare
        error, count = experiment.elimination.error, len(experiment.treatments)
        # Equal stakes on two treatments win little unless they have about as many outcomes.
        self._pairwise = isinstance(welfare, Linear) and experiment.allocation.method == "turns"
        left_for_limits = 1 - _PAIRWISE_SHARE if self._pairwise else 1
        self._bound = partial(lower_limit, log(welfare.claims * count / (left_for_limits * error)))
        self._wealth_needed = (count - 1) / (_PAIRWISE_SHARE * error)

    def verdicts(
        self, bin: int, samples: Mapping[int, ScoredSample], subjects: int
    ) -> list[Verdict]:
        """Decide which treatments go, given the `samples` of those that remain and have a score."""
        welfare = self._welfare
        ranked = sorted(samples.values(), key=lambda sample: -sample.score)
        limits = {each.treatment: welfare.limits(each.summary, self._bound) for each in ranked}
        surest = max(ranked, key=lambda sample: limits[sample.treatment][0])
        best_low = limits[surest.treatment][0]
        verdicts = []
        for place, rival in enumerate(ranked[1:], 1):
            high = limits[rival.treatment][1]
            figures: dict[str, Figure] = {"rule": "anytime"}
            if high < best_low:
                figures["test"] = "limits"
                figures["upper_limit"] = welfare.in_own_units(high)
                figures["best_lower_limit"] = welfare.in_own_units(best_low)
                verdicts.append(verdict(rival, surest, welfare, figures))
            elif self._pairwise:
                wealth = 0.0
                for leader in ranked[: min(place, _MOST_LEADERS)]:
                    wealth += self._wealth(leader, rival, (limits[leader.treatment][0], high))
                if wealth >= self._wealth_needed:
                    figures |= {"test": "pairwise", "wealth": wealth}
                    figures["wealth_needed"] = self._wealth_needed
                    verdicts.append(verdict(rival, ranked[0], welfare, figures))
        return verdicts

    def _wealth(self, leader: ScoredSample, rival: ScoredSample, shared: ConfidenceBounds) -> float:
        """What bets on the leader against the rival have won, if both had a welfare in `shared`."""
        assert isinstance(self._welfare, Linear)
        backed = self._welfare.sides(leader.summary, self._bound).backed
        opposed = self._welfare.sides(rival.summary, self._bound).opposed
        gap = (leader.score - rival.score) / _FEWEST_STANDARD_ERRORS
        if gap * gap <= backed.variance / backed.size + opposed.variance / opposed.size:
            return 0.0
        return pair_wealth(backed, opposed, *shared)
