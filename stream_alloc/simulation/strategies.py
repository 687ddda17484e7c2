"""Ways to allocate one bin's subjects: the experiment's own policy, and three baselines."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from math import log, sqrt
from typing import Any

import numpy as np
from numpy.random import Generator

from stream_alloc.engine.editions import policy_of
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.model import MAX_TREATMENTS
from stream_alloc.policy import BaseBinState, BinState, Policy, Stratum, Verdict
from stream_alloc.policy.edition2.policy import Edition2Policy
from stream_alloc.policy.edition2.state import Edition2BinState
from stream_alloc.simulation.dealing import Dealer, Dealt
from stream_alloc.simulation.world import ControlEvent

# In larger batches Beta-Thompson shares out the rest like these, to stay quick.
_MOST_DECISIONS = 1000
_with_newcomers = lru_cache(maxsize=MAX_TREATMENTS)(Edition2Policy.with_newcomers)  # for all bins


def simulated_policy(experiment: Experiment) -> Policy[Any]:
    """Make the product's own policy, which here need not keep each bin's ranking up to date."""
    policy = policy_of(experiment)
    if isinstance(policy, Edition2Policy):
        policy.rank_only_when_asked()
    return policy


class Strategy:
    """A way to allocate one bin's subjects. This base class splits them evenly.

    Every strategy keeps the allocator's own state, and counts batches as the allocator does.
    """

    def __init__(self, policy: Policy[Any], bin: int, rng: Generator) -> None:
        """Start on the bin that has the number `bin` in the experiment."""
        self.policy, self.bin, self.rng = policy, bin, rng
        self.withdrawn: list[int] = []
        self.state = self._new_state()
        self._order: list[int] = []  # of the present round

    @property
    def needs_outcomes(self) -> bool:
        """Whether an outcome could still change what it does."""
        return False

    def deal(self, subjects: int, batches: int) -> Iterable[Dealt]:
        """Assign a batch's subjects, in strata. The batch may stand for several `batches`."""
        return [Dealt(self.allocate(subjects))]

    def allocate(self, subjects: int) -> list[int]:
        """How many of this batch's subjects get each treatment."""
        assert isinstance(self.state, BinState)  # edition 2's design has a `Dealer` instead
        return self.state.take_turns(subjects, self._next_place)

    def count(self, take_if_ready: Callable[[int], Sequence[Stratum] | None]) -> bool:
        return self.state.count_batches(take_if_ready, self.policy.add_to_totals)

    def learn(self) -> list[Verdict]:
        """Act on the outcomes, now that more are counted."""
        return []

    def control(self, event: ControlEvent) -> list[Verdict]:
        if event.treatment is None:
            self.state = self._new_state()
        elif event.action in ("withdraw", "absent"):
            self.withdrawn.append(event.treatment)
        else:
            self.withdrawn.remove(event.treatment)
        return self._reconsider()

    def recommend(self) -> int | None:
        """The treatment for a subject outside the experiment, if it has learnt of one."""
        return None

    def _new_state(self) -> BaseBinState:
        state = BinState.empty(self.policy.treatments)
        state.set_remaining(list(range(self.policy.treatments)))
        return state

    def _reconsider(self) -> list[Verdict]:
        assert isinstance(self.state, BinState)
        everything = range(self.policy.treatments)
        self.state.set_remaining([each for each in everything if each not in self.withdrawn])
        return []

    def _next_place(self, state: BinState) -> int:
        """Whose turn is next, as a place among those waiting. Each round is shuffled once."""
        turns = [each for each in self._order if each in state.unserved]
        if not state.served or len(turns) < len(state.unserved):
            turns = self._order = state.unserved.copy()
            self.rng.shuffle(turns)
        return state.unserved.index(turns[0])


class Design(Strategy):
    """The experiment as its file defines it. Every decision is the product's own `Policy`."""

    def __init__(self, policy: Policy[Any], bin: int, rng: Generator) -> None:
        super().__init__(policy, bin, rng)
        self._dealer = Dealer(policy, rng) if isinstance(policy, Edition2Policy) else None

    @property
    def needs_outcomes(self) -> bool:
        return len(self.state.remaining) > 1

    def deal(self, subjects: int, batches: int) -> Iterable[Dealt]:
        if self._dealer and isinstance(self.state, Edition2BinState):
            return self._dealer.deal(self.state, self.withdrawn, subjects, batches)
        return super().deal(subjects, batches)

    def allocate(self, subjects: int) -> list[int]:
        if self.state.weights is None or len(self.state.remaining) == 1:
            return super().allocate(subjects)
        counts = [0] * len(self.state.assigned)
        chances = self.policy.probabilities(self.state, self.withdrawn)
        drawn = self.rng.multinomial(subjects, list(chances.values()))
        for each, count in zip(chances, drawn.tolist(), strict=True):
            counts[each] = count
        return counts

    def count(self, take_if_ready: Callable[[int], Sequence[Stratum] | None]) -> bool:
        return self.policy.count_batches(self.state, take_if_ready)

    def learn(self) -> list[Verdict]:
        return self.policy.review(self.bin, self.state, self.withdrawn)

    def control(self, event: ControlEvent) -> list[Verdict]:
        if event.action == "absent" and isinstance(self.policy, Edition2Policy):
            self.policy = _with_newcomers(self.policy, len(self.withdrawn) + 1)
        return super().control(event)

    def recommend(self) -> int:
        return self.policy.recommended(self.state)

    def _new_state(self) -> BaseBinState:
        state: BaseBinState = self.policy.new_bin(self.withdrawn)
        return state

    def _reconsider(self) -> list[Verdict]:
        return self.policy.reconsider(self.bin, self.state, self.withdrawn)


class _Bandit(Strategy):
    """A textbook bandit. It seeks the best mean on the [0, 1] scale, whatever the welfare."""

    @property
    def needs_outcomes(self) -> bool:
        return True

    def recommend(self) -> int:
        return max(self.state.remaining, key=self.state.assigned.__getitem__)

    def _means(self) -> list[float]:
        welfare = self.policy.welfare
        unit = welfare.sign * welfare.width
        return [
            (each.origin - welfare.worst + each.sum1 / each.count) / unit if each.count else 0.0
            for each in self.state.moments
        ]


class Ucb1(_Bandit):
    """The UCB1 bandit, which gives each batch to the treatment with the highest upper bound.

    The bound is mean + sqrt(2 log t / n), over the outcomes counted so far.
    """

    def allocate(self, subjects: int) -> list[int]:
        sizes = [each.count for each in self.state.moments]
        if not all(sizes[each] for each in self.state.remaining):
            return super().allocate(subjects)
        bonus = 2 * log(sum(sizes))
        means, counts = self._means(), [0] * len(sizes)
        best = max(self.state.remaining, key=lambda each: means[each] + sqrt(bonus / sizes[each]))
        counts[best] = subjects
        return counts


class BetaThompson(_Bandit):
    """Textbook Thompson sampling, which gives each subject the treatment with the best draw.

    Each draw is from Beta(1 + Σ outcomes, 1 + Σ (1 − outcomes)).
    """

    def allocate(self, subjects: int) -> list[int]:
        size = min(subjects, _MOST_DECISIONS)
        draws = np.empty((len(self.state.moments), size))
        for row, mean, each in zip(draws, self._means(), self.state.moments, strict=True):
            mean = min(1.0, max(0.0, mean))  # an outcome with no range may lie anywhere
            row[:] = self.rng.beta(1 + mean * each.count, 1 + (1 - mean) * each.count, size)
        draws[self.withdrawn] = -1
        counts = np.bincount(draws.argmax(axis=0), minlength=len(draws))
        if subjects > size:
            counts += self.rng.multinomial(subjects - size, counts / size)
        return list(counts.tolist())


StrategyFactory = Callable[[Policy[Any], int, Generator], Strategy]

BASELINES: dict[str, StrategyFactory] = {
    "even_split": Strategy,
    "ucb1": Ucb1,
    "beta_thompson": BetaThompson,
}
