"""What the allocator keeps for all bins, for each bin, and for each open batch."""

from bisect import bisect_right
from itertools import accumulate
from typing import Self

from msgspec import Struct

from stream_alloc.engine.draws import Draws
from stream_alloc.policy import Moments


class Calendar(Struct, array_like=True):
    """What all bins share."""

    batch: int = 1
    season: int = 1
    controls: int = 0
    withdrawn: list[int] = []
    last_boundary: int | None = None
    to_review: dict[int, None] = {}  # the bins that the next boundary must look at


class Tally(Struct, array_like=True, gc=False):
    """A bin's batch that has not been counted yet. Lists are indexed by treatment."""

    assigned: list[int]
    moments: list[Moments]
    awaited: int = 0

    @classmethod
    def empty(cls, treatments: int) -> Self:
        return cls([0] * treatments, [Moments() for _ in range(treatments)])


class Ledger(Struct, array_like=True, gc=False):
    """A bin in one season. The first four lists are indexed by treatment."""

    assigned: list[int]
    counted: list[int]
    missing: list[int]
    moments: list[Moments]
    subjects: int = 0
    open_batches: list[int] = []
    eliminated: list[int] = []
    remaining: list[int] = []
    weights: list[int] | None = None  # one for each remaining treatment; None means turns
    served: list[int] = []  # those that have had their turn in this round
    unserved: list[int] = []
    changed: bool = False  # since the last boundary

    @classmethod
    def empty(cls, treatments: int) -> Self:
        zeros = [0] * treatments
        return cls(zeros, zeros.copy(), zeros.copy(), [Moments() for _ in zeros])

    def choose(self, draws: Draws, season: int, bin: int) -> tuple[int, float]:
        """Give out the next treatment, and return it with its probability."""
        if self.weights is None:
            left = len(self.unserved)
            place = 0 if left == 1 else draws.below(left, season, bin, self.subjects)
            treatment = self.unserved.pop(place)
            self.served.append(treatment)
            if left == 1:
                self.served, self.unserved = [], self.remaining.copy()
            probability = 1 / len(self.remaining)
        else:
            edges = list(accumulate(self.weights))
            place = bisect_right(edges, draws.below(edges[-1], season, bin, self.subjects))
            treatment, probability = self.remaining[place], self.weights[place] / edges[-1]
        self.subjects += 1
        self.assigned[treatment] += 1
        self.changed = True
        return treatment, probability

    def probabilities(self) -> dict[int, float]:
        weights = self.weights or [1] * len(self.remaining)
        total = sum(weights)
        return {t: weight / total for t, weight in zip(self.remaining, weights, strict=True)}

    def count(self, tally: Tally, stand_in: float | None) -> None:
        """Move the oldest open batch into the statistics. What is absent now is missing."""
        del self.open_batches[0]
        self.changed = True
        for treatment, moments in enumerate(tally.moments):
            absent = tally.assigned[treatment] - moments.count
            self.counted[treatment] += moments.count
            self.missing[treatment] += absent
            self.moments[treatment].merge(moments)
            if absent and stand_in is not None:
                self.moments[treatment].merge(Moments.repeated(stand_in, absent))

    def update_remaining(self, withdrawn: list[int]) -> None:
        """A treatment that comes back rejoins the rounds, and does not catch up.

        Catching up would make the next assignments foreseeable.
        """
        allowed = [t for t in range(len(self.assigned)) if t not in withdrawn]
        if set(allowed) <= set(self.eliminated):
            self.eliminated = [t for t in self.eliminated if t in withdrawn]
        self.remaining = [t for t in allowed if t not in self.eliminated]
        self.unserved = [t for t in self.remaining if t not in self.served]
        if not self.unserved:
            self.served, self.unserved = [], self.remaining.copy()
