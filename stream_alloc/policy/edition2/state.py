"""What edition 2 keeps for each bin. The order of each type's fields is a stored format."""

from typing import Self

from msgspec import Struct, field

from stream_alloc.policy.bin_state import BaseBinState
from stream_alloc.policy.moments import BaseMoments, Moments


class Rounds(Struct, array_like=True, gc=False):
    """The turns taken among subjects who have the same choice, and the size of their stratum."""

    ahead: list[int] = []  # by treatment: its turns beyond the rounds that are complete
    stratum: int = -1
    size: int = 0


class BetSums(Struct, array_like=True, gc=False, tag=0):
    """Sums over the payoffs x of a unit bet on the first of two treatments. Each is in [−1, 1]."""

    outcomes: float = 0.0  # matched pairs of them
    exposure: float = 0.0  # by counts: the payoffs' expectation is this times the difference
    sum1: float = 0.0
    sum2: float = 0.0
    sum3: float = 0.0
    sum4: float = 0.0
    # Σ x⁴ × the most that the bet could have lost, and the same for the opposite bet.
    tail: float = 0.0
    opposite_tail: float = 0.0
    # By chances: the exposure if every outcome were reported, and each treatment's part of `sum1`.
    chance_exposure: float = 0.0
    first_by_chance: float = 0.0
    second_by_chance: float = 0.0


class WeightedMoments(BaseMoments, array_like=True):
    """Keeps the moments of a sample in which each outcome has a weight of at most 1."""

    count: float = 0.0  # the sum of the weights
    origin: float = 0.0
    sum1: float = 0.0
    sum2: float = 0.0
    sum3: float = 0.0
    sum4: float = 0.0
    squared_weights: float = 0.0

    def add_weighted(self, other: Moments, weight: float) -> None:
        if not other.count:
            return
        if not self.count:
            self.origin = other.origin
        sum1, sum2, sum3, sum4 = other.shifted(other.origin - self.origin)
        self.count += weight * other.count
        self.sum1 += weight * sum1
        self.sum2 += weight * sum2
        self.sum3 += weight * sum3
        self.sum4 += weight * sum4
        self.squared_weights += weight * weight * other.count


class MatchedSamples(Struct, array_like=True, gc=False, tag=1):
    """Two treatments' outcomes, weighted so that each stratum counts equally in both."""

    first: WeightedMoments = field(default_factory=WeightedMoments)
    second: WeightedMoments = field(default_factory=WeightedMoments)

    @property
    def outcomes(self) -> float:
        return min(self.first.count, self.second.count)


class TreatmentRecord(Struct, array_like=True, gc=False):
    """What a bin keeps about one treatment, beside its totals."""

    beaten_by: int | None = None
    has_returned: bool = False  # after what beat it was withdrawn
    clipped: int = 0
    rejected: int = 0
    excluded: int = 0
    cut_short: int = 0
    level: float | None = None  # its recent mean, on the [0, 1] scale
    # Of the subjects who were compared by chances, and of those with an outcome.
    compared_by_chance: int = 0
    reported_by_chance: int = 0
    unrestricted: Moments | None = None  # for the paper's rule: subjects with no `allowed` list


class BinForecast(Struct, array_like=True, gc=False, frozen=True):
    """What a model says of each treatment in one bin, in its own units."""

    model: str
    effects: tuple[int, ...]
    variances: tuple[int, ...]
    odds: tuple[int, ...] = ()  # in millionths: that the model is wrong, and the treatment is best


class LearnerSums(Struct, array_like=True, gc=False):
    """The counted outcomes of one treatment, among subjects who had the same choice."""

    treatment: int
    allowed: tuple[int, ...] | None
    moments: Moments
    batches: int = 0  # the sum of their batches' numbers, which places them in time
    last_batch: int = 0


class Cohort(Struct, array_like=True, gc=False):
    """The outcomes of one treatment in one period, among subjects who had the same choice."""

    treatment: int
    allowed: tuple[int, ...] | None
    moments: Moments
    batches: int  # the sum of their batches' numbers
    first_batch: int
    last_batch: int
    # If it is followed, by band of age: the sum of its outcomes' changes, and of their squares.
    gains: list[tuple[float, float]] | None = None

    @property
    def is_followed(self) -> bool:
        """Whether it holds outcomes as they come, and not only once their batch is counted."""
        return self.gains is not None


class Edition2BinState(BaseBinState, array_like=True, gc=False):
    """A bin in one season. The first four lists and `records` are indexed by treatment."""

    assigned: list[int]
    counted: list[int]
    missing: list[int]
    moments: list[Moments]
    subjects: int = 0
    open_batches: list[int] = field(default_factory=list)
    eliminated: list[int] = field(default_factory=list)  # always empty: see `records`
    remaining: list[int] = field(default_factory=list)
    weights: list[int] | None = None  # under `thompson`, one for each remaining treatment
    served: list[int] = field(default_factory=list)  # always empty, like the next: see `rounds`
    unserved: list[int] = field(default_factory=list)
    changed: bool = False  # since the last boundary
    records: list[TreatmentRecord] = field(default_factory=list)
    # The lower number comes first in a key.
    pairs: dict[tuple[int, int], BetSums | MatchedSamples] = field(default_factory=dict)
    # Among many treatments, the ones that all are compared with.
    references: list[int] = field(default_factory=list)
    recommended: int = 0
    rounds: Rounds = field(default_factory=Rounds)  # of subjects with no terms of their own
    # Under `pooled`.
    forecast: BinForecast | None = None
    sums: list[LearnerSums] = field(default_factory=list)
    cohorts: list[Cohort] | None = None  # under `early` or `forget`

    @classmethod
    def empty(cls, treatments: int) -> Self:
        state = cls([], [], [], [])
        state.widen(treatments)
        return state

    def widen(self, treatments: int) -> None:
        """Make room for treatments that were added."""
        for _ in range(len(self.assigned), treatments):
            for counts in (self.assigned, self.counted, self.missing):
                counts.append(0)
            self.moments.append(Moments())
            self.records.append(TreatmentRecord())
