"""Ways to allocate one bin's subjects: the experiment's own policy, and three baselines."""

from collections.abc import Callable
from math import log, sqrt
from typing import Any

import numpy as np
from numpy.random import Generator

from stream_alloc.policy import BinState, Policy, Verdict

# In larger batches Beta-Thompson shares out the rest like these, to stay quick.
_MOST_DECISIONS = 1000


class Strategy:
    """An even split. Every strategy keeps the allocator's own state, and counts as it does."""

    def __init__(self, policy: Policy[Any], bin: int, rng: Generator) -> None:
        self.policy, self.bin, self.rng = policy, bin, rng
        self.state: BinState = policy.new_bin()
        self._order: list[int] = []  # of the present round

    @property
    def needs_outcomes(self) -> bool:
        """False once no outcome could change what it does."""
        return False

    def allocate(self, subjects: int) -> list[int]:
        """How many of this batch's subjects get each treatment."""
        return self.state.take_turns(subjects, self._next_place)

    def _next_place(self, state: BinState) -> int:
        if not state.served:
            self._order = state.remaining.copy()
            self.rng.shuffle(self._order)
        return state.unserved.index(next(each for each in self._order if each in state.unserved))

    def learn(self) -> list[Verdict]:
        """Act on the outcomes, now that more are counted."""
        return []

    def recommend(self) -> int | None:
        """The treatment for a subject outside the experiment, if it has learnt of one."""
        return None


class Design(Strategy):
    """The experiment as its file defines it. Every decision is the product's own `Policy`."""

    @property
    def needs_outcomes(self) -> bool:
        return len(self.state.remaining) > 1

    def allocate(self, subjects: int) -> list[int]:
        if self.state.weights is None or len(self.state.remaining) == 1:
            return super().allocate(subjects)
        counts, chances = [0] * len(self.state.assigned), self.policy.probabilities(self.state, ())
        drawn = self.rng.multinomial(subjects, list(chances.values()))
        for each, count in zip(chances, drawn.tolist(), strict=True):
            counts[each] = count
        return counts

    def learn(self) -> list[Verdict]:
        return self.policy.review(self.bin, self.state, ())

    def recommend(self) -> int:
        return int(self.policy.recommended(self.state))


class _Bandit(Strategy):
    """A textbook bandit. It seeks the best mean on the [0, 1] scale, whatever the welfare."""

    @property
    def needs_outcomes(self) -> bool:
        return True

    def recommend(self) -> int:
        return self.state.assigned.index(max(self.state.assigned))

    def _means(self) -> list[float]:
        welfare = self.policy.welfare
        unit = welfare.sign * welfare.width
        return [
            (each.origin - welfare.worst + each.sum1 / each.count) / unit if each.count else 0.0
            for each in self.state.moments
        ]


class Ucb1(_Bandit):
    """The batch goes to the highest mean + sqrt(2 log t / n), over the outcomes counted so far."""

    def allocate(self, subjects: int) -> list[int]:
        sizes = [each.count for each in self.state.moments]
        if not all(sizes):
            return super().allocate(subjects)
        bonus = 2 * log(sum(sizes))
        indices = [mean + sqrt(bonus / n) for mean, n in zip(self._means(), sizes, strict=True)]
        counts = [0] * len(sizes)
        counts[indices.index(max(indices))] = subjects
        return counts


class BetaThompson(_Bandit):
    """Each subject gets the best draw from Beta(1 + Σ outcomes, 1 + Σ (1 − outcomes))."""

    def allocate(self, subjects: int) -> list[int]:
        size = min(subjects, _MOST_DECISIONS)
        draws = np.empty((len(self.state.moments), size))
        for row, mean, each in zip(draws, self._means(), self.state.moments, strict=True):
            row[:] = self.rng.beta(1 + mean * each.count, 1 + (1 - mean) * each.count, size)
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
