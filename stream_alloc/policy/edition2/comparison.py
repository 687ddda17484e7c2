"""What every test between two treatments provides. Differences are in score."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import ClassVar

from msgspec import Struct

from stream_alloc.policy.bounds import ConfidenceBounds
from stream_alloc.policy.edition2.state import Edition2BinState
from stream_alloc.policy.moments import Moments
from stream_alloc.policy.verdict import Figure
from stream_alloc.policy.welfare import WelfareFunction

# With more treatments than this, each is compared only with the bin's references.
ALL_PAIRS_UP_TO = 10


class Match(Struct, gc=False):
    """Two treatments in one stratum, with weights that make their subjects count equally."""

    first: int
    second: int
    first_weight: float
    second_weight: float
    pairs: float  # the weighted outcomes of each: as they are by counts, as expected by chances


class PairTest(ABC):
    """A statistical test between two treatments: their difference, and whether it is proved.

    Each method that takes two treatments needs them to have been randomised together.
    """

    reserved: ClassVar[float] = 0.0  # the share of `error` that it spends on something else
    is_by_limits = False  # then what any treatment can beat, the leader nearly always can

    def __init__(self, welfare: WelfareFunction, error: float) -> None:
        self.welfare, self._error = welfare, error

    @abstractmethod
    def add(
        self,
        state: Edition2BinState,
        outcomes: Mapping[int, Moments],
        chances: Mapping[int, float] | None,
    ) -> None:
        """Take a stratum's outcomes, or one subject's with the chances that it had."""

    @abstractmethod
    def difference(self, state: Edition2BinState, one: int, other: int) -> float | None:
        """Estimate the score of `one` less that of `other`."""

    @abstractmethod
    def variance(self, state: Edition2BinState, one: int, other: int) -> float:
        """The rough variance of the estimated difference."""

    @abstractmethod
    def interval(self, state: Edition2BinState, one: int, other: int) -> ConfidenceBounds:
        """Limits for the true difference, which ever miss it with probability at most `error`."""

    def is_close(self, state: Edition2BinState, key: tuple[int, int]) -> bool:
        """Whether it is plain at a glance that neither of a pair has beaten the other."""
        return False

    @abstractmethod
    def evidence(
        self, state: Edition2BinState, winner: int, loser: int, alpha: float, margin: float
    ) -> dict[str, Figure] | None:
        """The figures that prove, at level `alpha`, that the loser is not `margin` ahead.

        It is None if they do not prove that.
        """


def pair_key(one: int, other: int) -> tuple[int, int]:
    """The key under which a bin keeps a pair's sums: the lower number first."""
    return (one, other) if one < other else (other, one)


def matches(
    outcomes: Mapping[int, Moments], chances: Mapping[int, float] | None, references: Sequence[int]
) -> Iterator[Match]:
    """Pair up a stratum's treatments, weighting each by the other's count or chance."""
    sizes = chances or {each: found.count for each, found in outcomes.items()}
    for first, second in pairs_among(sorted(sizes), references):
        one, other = sizes[first], sizes[second]
        if one < other:
            yield Match(first, second, 1.0, one / other, one)
        else:
            yield Match(first, second, other / one, 1.0, other)


def pairs_among(treatments: Sequence[int], references: Sequence[int]) -> Iterator[tuple[int, int]]:
    """The pairs to compare: all of them, or among many treatments those with a reference.

    `treatments` is sorted. Leaving a comparison out is always valid.
    """
    if len(treatments) <= ALL_PAIRS_UP_TO:
        return combinations(treatments, 2)
    return (
        pair_key(reference, other)
        for reference in references
        if reference in treatments
        for other in treatments
        if other > reference or other not in references
    )
