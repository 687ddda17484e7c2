"""Turns the sums of an outcome y and a second value x into the sums of y − slope × (x − centre).

The usual estimator then gives an analysis of covariance where x is a baseline, and the delta method
where y / x is a ratio.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import comb
from typing import NamedTuple

from msgspec.structs import replace

from stream_alloc.analysis.strata import PairedSums, Period, PowerSums, StratumSums

# A slope that rests on fewer degrees of freedom would add more noise than it takes away.
_FEWEST_FOR_A_SLOPE = 10


def residuals(outcomes: PowerSums, paired: PairedSums, slope: float, centre: float) -> PowerSums:
    """Take a line off the outcomes. One that has no second value stays as it is."""
    cross, powers = paired.sums, range(5)
    of_pairs = [
        sum(comb(k, j) * (-slope) ** j * cross[j][k - j] for j in range(k + 1)) for k in powers
    ]
    of_others = [whole - part for whole, part in zip(outcomes.sums, cross[0], strict=True)]
    # Measured from where the line moves the first pair, which keeps large values from cancelling.
    move = slope * (paired.origin - centre)
    sums = [
        of_pairs[k] + sum(comb(k, j) * move**j * of_others[k - j] for j in range(k + 1))
        for k in powers
    ]
    sums[2], sums[4] = max(0.0, sums[2]), max(0.0, sums[4])  # rounding, where the line fits exactly
    return PowerSums(outcomes.origin - move, sums)


def second_values(paired: PairedSums) -> PowerSums:
    return PowerSums(paired.origin, [row[0] for row in paired.sums])


class BaselineLine(NamedTuple):
    """How an outcome rises with its baseline. A subject with none is taken to have the average."""

    slope: float
    centre: float  # the mean baseline
    subjects: int  # who have one

    def taken_from(self, periods: Iterable[Period]) -> Iterator[Period]:
        return ([self._taken_from(each) for each in period] for period in periods)

    def _taken_from(self, stratum: StratumSums) -> StratumSums:
        outcomes = dict(stratum.outcomes)
        for treatment, paired in stratum.paired.items() if self.slope else ():
            left = residuals(outcomes[treatment], paired, self.slope, self.centre)
            excess = paired.sums[1][0] + paired.sums[0][0] * (paired.origin - self.centre)
            left.explained = self.slope * excess / left.sums[0]
            outcomes[treatment] = left
        return replace(stratum, outcomes=outcomes)


@dataclass(slots=True)
class _Comoments:
    """The means of some pairs, and the sums of squares and of products about those means."""

    count: float = 0.0
    x: float = 0.0
    y: float = 0.0
    squares: float = 0.0
    products: float = 0.0

    @classmethod
    def of(cls, outcomes: PowerSums, paired: PairedSums) -> "_Comoments":
        (count, sum_y, *_), (sum_x, products, *_), (squares, *_) = paired.sums[:3]
        x, y = sum_x / count, sum_y / count
        about_means = squares - sum_x * x, products - sum_x * y
        return cls(count, paired.origin + x, outcomes.origin + y, *about_means)

    def merge(self, other: "_Comoments") -> None:
        share = other.count / (self.count + other.count)
        across, along = other.x - self.x, other.y - self.y
        self.squares += other.squares + self.count * share * across * across
        self.products += other.products + self.count * share * across * along
        self.x += share * across
        self.y += share * along
        self.count += other.count


def fit_baseline(periods: Iterable[Period]) -> BaselineLine:
    """Fit one slope for all treatments, by least squares within each stratum and treatment.

    Where strata are so thin that this would waste half the subjects, it is fitted across them.
    """
    by_treatment: defaultdict[int, _Comoments] = defaultdict(_Comoments)
    squares = products = freedom = 0.0
    for stratum in (each for period in periods for each in period):
        for treatment, paired in stratum.paired.items():
            found = _Comoments.of(stratum.outcomes[treatment], paired)
            by_treatment[treatment].merge(found)
            squares += found.squares
            products += found.products
            freedom += found.count - 1
    totals = by_treatment.values()
    if not (subjects := sum(each.count for each in totals)):
        return BaselineLine(0.0, 0.0, 0)
    if 2 * freedom < subjects:
        squares = sum(each.squares for each in totals)
        products = sum(each.products for each in totals)
        freedom = subjects - len(totals)
    slope = products / squares if squares > 0 and freedom >= _FEWEST_FOR_A_SLOPE else 0.0
    centre = sum(each.count * each.x for each in totals) / subjects
    return BaselineLine(slope, centre, round(subjects))
