"""What is kept for each bin. The allocator stores it, and the simulator holds it in memory."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Self

from msgspec import Struct

from stream_alloc.policy.moments import Moments


class Stratum(Struct, gc=False):
    """Subjects of one bin and batch who were randomised together, by treatment."""

    assigned: Mapping[int, int]
    outcomes: Mapping[int, Moments]  # those that came in time; the rest are missing
    chances: Mapping[int, float] | None = None  # for a single subject: each treatment's
    is_restricted: bool = False  # by an `allowed` list


class BaseBinState(Struct, array_like=True, gc=False):
    """What every edition does with the state of one bin in one season.

    It has no fields. Each edition lists all of its own in their stored order, so that a field
    added to one edition cannot shift another's.
    """

    if TYPE_CHECKING:  # the fields that every edition has
        assigned: list[int]
        counted: list[int]
        missing: list[int]
        moments: list[Moments]
        subjects: int = 0
        open_batches: list[int] = []
        eliminated: list[int] = []
        remaining: list[int] = []
        weights: list[int] | None = None
        changed: bool = False

    @classmethod
    def empty(cls, treatments: int) -> Self:
        """The state of a bin that has had no subject."""
        zeros = [0] * treatments
        return cls(zeros, zeros.copy(), zeros.copy(), [Moments() for _ in zeros])

    def add_subjects(self, treatment: int, count: int) -> None:
        self.subjects += count
        self.assigned[treatment] += count
        self.changed = True

    def count_batches(
        self,
        take_if_ready: Callable[[int], Sequence[Stratum] | None],
        count: Callable[[Self, Stratum], None],
    ) -> bool:
        """Count open batches until one is not ready, and say whether any was.

        Only whole batches, and in order: outcomes that come back early are not a fair sample.
        """
        before = len(self.open_batches)
        while self.open_batches and (strata := take_if_ready(self.open_batches[0])) is not None:
            del self.open_batches[0]
            self.changed = True
            for stratum in strata:
                count(self, stratum)
        return len(self.open_batches) < before


class BinState(BaseBinState, array_like=True, gc=False):
    """A bin whose treatments take turns in whole rounds: edition 1's, and a baseline's.

    The first four lists are indexed by treatment. The order of the fields is a stored format.
    """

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

    def take_turn(self, place: int) -> int:
        """Give a turn to the treatment at this place among those still waiting, and return it."""
        treatment = self.unserved.pop(place)
        self.served.append(treatment)
        if not self.unserved:
            self._start_round()
        return treatment

    def take_turns(self, subjects: int, next_place: Callable[["BinState"], int]) -> list[int]:
        """Give out a turn for each subject, and return how many each treatment had."""
        counts = [0] * len(self.assigned)
        while subjects:
            whole_rounds = 0 if self.served else subjects // len(self.remaining)
            if whole_rounds:  # their order does not matter, so none is drawn
                for treatment in self.remaining:
                    counts[treatment] += whole_rounds
                subjects -= whole_rounds * len(self.remaining)
            else:
                counts[self.take_turn(next_place(self))] += 1
                subjects -= 1
        return counts

    def set_remaining(self, remaining: list[int]) -> None:
        """Change which treatments take turns.

        A treatment that comes back rejoins the rounds, and does not catch up. Catching up would
        make the next assignments foreseeable.
        """
        self.remaining = remaining
        self.unserved = [each for each in remaining if each not in self.served]
        if not self.unserved:
            self._start_round()

    def _start_round(self) -> None:
        self.served, self.unserved = [], self.remaining.copy()
