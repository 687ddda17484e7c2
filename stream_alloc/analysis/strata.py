"""What the estimators are given: sums over subjects who were randomised together."""

from collections.abc import Callable, Iterable, Sequence
from operator import mul
from typing import Self

from msgspec import Struct

from stream_alloc.experiment import Experiment

MEAN_POWERS = 4  # the interval of a mean looks at the fourth power


class PowerSums(Struct, array_like=True, omit_defaults=True, gc=False):
    """Sums of the powers of some outcomes: `sums[k]` is Σ (outcome − origin)^k."""

    origin: float
    sums: list[float]
    explained: float = 0.0  # what a baseline has taken off their mean

    @classmethod
    def of(cls, values: Sequence[float], highest_power: int) -> Self:
        origin = values[0]
        sums = [float(len(values))] + [0.0] * highest_power
        powers = distances = [value - origin for value in values if value != origin]
        for power in range(1, highest_power + 1) if distances else ():
            sums[power] = sum(powers)
            powers = [each * distance for each, distance in zip(powers, distances, strict=True)]
        return cls(origin, sums)


class PairedSums(Struct, array_like=True, gc=False):
    """Sums over those of some outcomes y that have a second value x, such as a baseline.

    `sums[j][k]` is Σ (x − origin)^j (y − the outcomes' origin)^k, for j + k up to 4.
    """

    origin: float
    sums: list[list[float]]

    @classmethod
    def of(cls, pairs: Sequence[tuple[float, float]], outcomes_origin: float) -> Self:
        origin = pairs[0][0]
        across = [x - origin for x, _ in pairs]
        along = [y - outcomes_origin for _, y in pairs]
        sums, first_terms = [], [1.0] * len(pairs)
        for power in range(5):
            terms, row = first_terms, [sum(first_terms)]
            for _ in range(4 - power):
                terms = list(map(mul, terms, along))
                row.append(sum(terms))
            sums.append(row)
            first_terms = list(map(mul, first_terms, across))
        return cls(origin, sums)


class StratumSums(Struct, array_like=True, omit_defaults=True, gc=False):
    """The sums of the subjects of one bin and balance group who had the same chances.

    Treatments go by their numbers. `chances` has 0 for a treatment that was eliminated. It leaves
    out one that these subjects could not have had whatever the outcomes: withdrawn, not allowed,
    or not yet added. A rule's withdrawal does depend on outcomes, and `Comparer` allows for that.
    """

    bin: str
    chances: dict[int, float]
    subjects: int
    outcomes: dict[int, PowerSums]  # clipped, and with the stand-in if there is one
    unknown: dict[int, int] = {}  # subjects who have no value in `outcomes`
    allowed: tuple[int, ...] | None = None
    batch: int = 0
    balance: tuple[str, ...] = ()  # their part of each covariate that only balances
    excluded: dict[int, int] = {}  # who are not among `subjects`
    paired: dict[int, PairedSums] = {}


# The strata between two control events, in every bin.
Period = Sequence[StratumSums]
# Gives the periods from the oldest, as often as it is called.
Periods = Callable[[], Iterable[Period]]


def moments_in_welfare(experiment: Experiment) -> int:
    welfare = experiment.welfare
    return len(welfare.lipschitz) if welfare.lipschitz else 1 if welfare.kind == "mean" else 2


def highest_power(experiment: Experiment) -> int:
    """What `PowerSums` must hold: an interval looks at the fourth power of each moment's term."""
    return MEAN_POWERS * moments_in_welfare(experiment)
