"""Ways to allocate one bin's subjects: the experiment's own policy, and three baselines."""

from collections.abc import Callable
from math import log, sqrt

import numpy as np
from numpy.random import Generator

from stream_alloc.policy import Moments, Policy, Verdict

# In larger batches Beta-Thompson shares out the rest like these, to stay quick.
_MOST_DECISIONS = 1000


class Strategy:
    """An even split, and the state that every strategy keeps."""

    def __init__(self, policy: Policy, treatments: int, bin: int, rng: Generator) -> None:
        self.policy, self.bin, self.rng = policy, bin, rng
        self.moments = [Moments() for _ in range(treatments)]
        self.assigned = [0] * treatments
        self.remaining = list(range(treatments))
        self._round: list[int] = []  # those whose turn is still to come

    @property
    def needs_outcomes(self) -> bool:
        """False once no outcome could change what it does."""
        return False

    def allocate(self, subjects: int) -> list[int]:
        """How many of this batch's subjects get each treatment."""
        counts = [0] * len(self.assigned)
        carried = [each for each in self._round if each in self.remaining]
        rounds, extra = divmod(max(0, subjects - len(carried)), len(self.remaining))
        for each in self.remaining:
            counts[each] = rounds
        if extra:
            started = self.remaining.copy()
            self.rng.shuffle(started)
            carried += started
        turns = subjects - rounds * len(self.remaining)
        for each in carried[:turns]:
            counts[each] += 1
        self._round = carried[turns:]
        return counts

    def learn(self) -> list[Verdict]:
        """Act on `moments`, which have grown."""
        return []

    def recommend(self) -> int | None:
        """The treatment for a subject outside the experiment, if it has learnt of one."""
        return None


class Design(Strategy):
    """The experiment as its file defines it. Every decision is the product's own `Policy`."""

    def __init__(self, policy: Policy, treatments: int, bin: int, rng: Generator) -> None:
        super().__init__(policy, treatments, bin, rng)
        self._weights = policy.weights(self.moments, self.remaining)

    @property
    def needs_outcomes(self) -> bool:
        return len(self.remaining) > 1

    def allocate(self, subjects: int) -> list[int]:
        if self._weights is None or len(self.remaining) == 1:
            return super().allocate(subjects)
        counts, total = [0] * len(self.assigned), sum(self._weights)
        drawn = self.rng.multinomial(subjects, [weight / total for weight in self._weights])
        for each, count in zip(self.remaining, drawn.tolist(), strict=True):
            counts[each] = count
        return counts

    def learn(self) -> list[Verdict]:
        verdicts = self.policy.eliminate(self.bin, self.moments, self.assigned, self.remaining)
        for verdict in verdicts:
            self.remaining.remove(verdict.treatment)
        self._weights = self.policy.weights(self.moments, self.remaining)
        return verdicts

    def recommend(self) -> int:
        return self.policy.recommend(self.moments, self.assigned, self.remaining)


class _Bandit(Strategy):
    """A textbook bandit. It seeks the best mean on the [0, 1] scale, whatever the welfare."""

    @property
    def needs_outcomes(self) -> bool:
        return True

    def recommend(self) -> int:
        return self.assigned.index(max(self.assigned))

    def _means(self) -> list[float]:
        welfare = self.policy.welfare
        unit = welfare.sign * welfare.width
        return [
            (each.origin - welfare.worst + each.sum1 / each.count) / unit if each.count else 0.0
            for each in self.moments
        ]


class Ucb1(_Bandit):
    """The batch goes to the highest mean + sqrt(2 log t / n), over the outcomes counted so far."""

    def allocate(self, subjects: int) -> list[int]:
        sizes = [each.count for each in self.moments]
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
        draws = np.empty((len(self.moments), size))
        for row, mean, each in zip(draws, self._means(), self.moments, strict=True):
            row[:] = self.rng.beta(1 + mean * each.count, 1 + (1 - mean) * each.count, size)
        counts = np.bincount(draws.argmax(axis=0), minlength=len(draws))
        if subjects > size:
            counts += self.rng.multinomial(subjects - size, counts / size)
        return list(counts.tolist())


StrategyFactory = Callable[[Policy, int, int, Generator], Strategy]

BASELINES: dict[str, StrategyFactory] = {
    "even_split": Strategy,
    "ucb1": Ucb1,
    "beta_thompson": BetaThompson,
}
