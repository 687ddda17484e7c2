"""What a simulation needs to know of the world: who arrives, what follows, and what is true."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple, Protocol

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from stream_alloc.policy import Moments

Floats = NDArray[np.float64]


class Truth(NamedTuple):
    """The true welfares, which no policy can see. Each table is by bin, then by treatment."""

    shares: Floats  # of subjects, by bin
    welfare: Floats  # in own units
    # Against an oracle that gives each subject their own best treatment: the welfare lost by an
    # average subject of the bin, and the share of its subjects who lose any.
    shortfall: Floats
    suboptimal: Floats

    @classmethod
    def of_bins(cls, shares: Floats, welfare: Floats) -> "Truth":
        """The truth of a world in which the subjects of a bin are all alike."""
        gaps = welfare.max(axis=1, keepdims=True) - welfare
        return cls(shares, welfare, gaps, np.where(gaps > 0, 1.0, 0.0))

    @property
    def gaps(self) -> Floats:
        """How far each treatment is behind its bin's best."""
        gaps: Floats = self.welfare.max(axis=1, keepdims=True) - self.welfare
        return gaps


class ControlEvent(NamedTuple):
    """An operator's action during a simulated run.

    A treatment that is `absent` at the start is one that an amendment will `add`.
    """

    action: Literal["withdraw", "reinstate", "restart", "absent", "add"]
    treatment: int | None = None


class Batch(NamedTuple):
    """The subjects who arrive between two boundaries."""

    arrivals: Mapping[int, int]  # by bin, for those with any
    period: int = 0  # which of the world's truths holds
    events: Sequence[ControlEvent] = ()  # they come before its first subject
    has_events_ahead: bool = False
    merges: int = 1  # how many real batches it stands for
    # By bin: subjects who are in no figure, and replace those of whom the world knows nothing.
    substitutes: Mapping[int, int] = {}
    only_if_undecided: bool = False  # the run ends here if its first bin has one treatment left


class Response(NamedTuple):
    """What is learnt, by the deadline, of the subjects given one treatment in one bin and batch."""

    moments: Moments  # of the outcomes that are known
    missing: int  # how many are not
    delay: int  # batches until nothing more is awaited; at most the deadline
    by_age: Sequence[tuple[int, Moments]] = ()  # when the known ones come, if not all at `delay`


class World(Protocol):
    """The source of a simulation's subjects and outcomes.

    It draws only from the generator that it is given, and is pickled to reach other processes. It
    may leave out bins that nobody can be in. A simulation knows a bin by its place among `bins`.
    """

    @property
    def bins(self) -> Sequence[int]:
        """The number that each of its bins has in the experiment, in order."""

    @property
    def truths(self) -> Sequence[Truth]:
        """The truth in each period. A world that does not drift has one period."""

    def batches(self, rng: Generator) -> Iterator[Batch]:
        """The batches of one run."""

    def treat(self, rng: Generator, period: int, bin: int, treatment: int, count: int) -> Response:
        """The outcomes of `count` ≥ 1 subjects, or of none if it cannot say."""


def by_bin(counts: NDArray[np.int64]) -> dict[int, int]:
    """Turn an array of counts by bin into a dictionary of those that are not zero."""
    occupied = np.flatnonzero(counts)
    return dict(zip(occupied.tolist(), counts[occupied].tolist(), strict=True))


def draw_arrivals(rng: Generator, people: NDArray[np.intp], size: int) -> dict[int, int]:
    """Draw `size` subjects from `people`, which holds each one's bin, and count them by bin.

    The cost follows `size`, however many bins there are.
    """
    return Counter(people[rng.integers(len(people), size=size)].tolist())


def moments_of(values: Floats) -> Moments:
    """The moments of an array of outcomes."""
    if not len(values):
        return Moments()
    origin = float(values[0])
    distances = values - origin
    squares = distances * distances
    sums = distances.sum(), squares.sum(), squares.dot(distances), squares.dot(squares)
    return Moments(len(values), origin, *map(float, sums))
