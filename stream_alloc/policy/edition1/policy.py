"""Edition 1's decisions, which compare each treatment's lifetime totals."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from math import inf
from typing import NamedTuple

from stream_alloc.experiment import Experiment
from stream_alloc.policy.bin_state import BinState
from stream_alloc.policy.edition1.anytime import AnytimeRule
from stream_alloc.policy.moments import Moments
from stream_alloc.policy.paper import PaperRule
from stream_alloc.policy.policy import Policy
from stream_alloc.policy.verdict import Verdict


class Choice(NamedTuple):
    """A subject's treatment, and the probability that is reported with it."""

    treatment: int
    probability: float


class Edition1Policy(Policy[BinState]):
    """Assigns, eliminates and recommends treatments in a bin, as edition 1 does.

    In its methods, `moments` and `assigned` are indexed by treatment, and `remaining` is sorted.
    """

    bin_state = BinState

    def __init__(self, experiment: Experiment) -> None:
        super().__init__(experiment)
        rule = PaperRule if experiment.elimination.rule == "paper" else AnytimeRule
        self.rule = rule(experiment, self.welfare)

    def choose(self, state: BinState, draw: int) -> Choice:
        """Pick the next subject's treatment, with a `draw` that is uniform on 128 bits."""
        if state.weights is None:
            return Choice(state.take_turn(draw % len(state.unserved)), 1 / len(state.remaining))
        edges = list(accumulate(state.weights))
        place = bisect_right(edges, draw % edges[-1])
        return Choice(state.remaining[place], state.weights[place] / edges[-1])

    def probabilities(self, state: BinState, withdrawn: Sequence[int]) -> dict[int, float]:
        weights = state.weights or [1] * len(state.remaining)
        total = sum(weights)
        return {t: weight / total for t, weight in zip(state.remaining, weights, strict=True)}

    def review(self, bin: int, state: BinState, withdrawn: Sequence[int]) -> list[Verdict]:
        verdicts = self.eliminate(bin, state.moments, state.assigned, state.remaining)
        state.eliminated += [verdict.treatment for verdict in verdicts]
        self.update_choices(state, withdrawn)
        return verdicts

    def update_choices(self, state: BinState, withdrawn: Sequence[int]) -> None:
        allowed = [each for each in range(self.treatments) if each not in withdrawn]
        if set(allowed) <= set(state.eliminated):
            state.eliminated = [each for each in state.eliminated if each in withdrawn]
        state.set_remaining([each for each in allowed if each not in state.eliminated])
        state.weights = self.weights(state.moments, state.remaining)

    def recommended(self, state: BinState) -> int:
        return self.recommend(state.moments, state.assigned, state.remaining)

    def eliminate(
        self,
        bin: int,
        moments: Sequence[Moments],
        assigned: Sequence[int],
        remaining: Sequence[int],
    ) -> list[Verdict]:
        """The treatments to drop from `remaining`. The one with the best estimate stays."""
        samples = self._samples(moments, remaining)
        # The paper's threshold is infinite while a remaining treatment has no outcomes.
        needed = len(remaining) if isinstance(self.rule, PaperRule) else 2
        if len(samples) < max(2, needed):
            return []
        return self.rule.verdicts(bin, samples, sum(assigned))

    def weights(self, moments: Sequence[Moments], remaining: Sequence[int]) -> list[int] | None:
        """Each remaining treatment's probability in millionths, or None if they take turns."""
        if self._thompson is None:
            return None
        samples = self._samples(moments, remaining)
        return self._thompson(self.welfare, samples, remaining, self._min_probability)

    def recommend(
        self, moments: Sequence[Moments], assigned: Sequence[int], remaining: Sequence[int]
    ) -> int:
        """The remaining treatment that was assigned most often. The best estimate breaks a tie."""
        most = max(assigned[each] for each in remaining)
        # Treatments that took turns are tied, unless one was withdrawn for most of them.
        least = most if self._thompson else most // 2
        tied = [each for each in remaining if assigned[each] >= least]
        scores = {each: found.score for each, found in self._samples(moments, tied).items()}
        return max(tied, key=lambda each: (scores.get(each, -inf), assigned[each]))
