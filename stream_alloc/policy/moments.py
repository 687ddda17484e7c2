"""Sufficient statistics for the outcomes of one treatment in one bin."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import msgspec


class Summary(NamedTuple):
    """A sample's size, mean and central moments, with divisor `size`."""

    size: float
    mean: float
    variance: float
    third: float
    fourth: float


class BaseMoments(msgspec.Struct, array_like=True):
    """Works out a sample's mean and central moments from sums of powers, weighted or not.

    It has no fields. Each subclass lists all of its own in their stored order, so that a field
    added to one cannot shift another's.
    """

    if TYPE_CHECKING:  # the fields that every subclass has
        count: float = 0.0
        origin: float = 0.0
        sum1: float = 0.0
        sum2: float = 0.0
        sum3: float = 0.0
        sum4: float = 0.0

    def summary(self, low: float = 0.0, width: float = 1.0) -> Summary:
        """The summary of (outcome − low) / width. There must be at least one outcome."""
        count = self.count
        offset = self.sum1 / count
        _, sum2, sum3, sum4 = self.shifted(-offset)
        square = width * width
        return Summary(
            count,
            (self.origin - low + offset) / width,
            max(0.0, sum2 / count / square),
            sum3 / count / (square * width),
            max(0.0, sum4 / count / (square * square)),
        )

    def shifted(self, by: float) -> tuple[float, float, float, float]:
        """The sums of powers of (distance + by), by the binomial theorem."""
        sum1, sum2, sum3, total = self.sum1, self.sum2, self.sum3, self.count * by
        return (
            sum1 + total,
            sum2 + by * (2 * sum1 + total),
            sum3 + by * (3 * sum2 + by * (3 * sum1 + total)),
            self.sum4 + by * (4 * sum3 + by * (6 * sum2 + by * (4 * sum1 + total))),
        )


class Moments(BaseMoments, array_like=True):
    """Keeps a sample's first four moments, without keeping its outcomes.

    It sums the powers of each outcome's distance from the first outcome. Measuring from an outcome,
    and not from zero, keeps the variance of 1e9 ± 1 exact. The fields' order is a stored format.

    >>> moments = Moments()
    >>> moments.add(1e9 - 1); moments.add(1e9 + 1)
    >>> moments.summary().variance
    1.0
    """

    count: int = 0
    origin: float = 0.0
    sum1: float = 0.0
    sum2: float = 0.0
    sum3: float = 0.0
    sum4: float = 0.0

    @classmethod
    def repeated(cls, value: float, count: int) -> "Moments":
        """The moments of `count` outcomes that all equal `value`."""
        return cls(count, float(value)) if count else cls()

    @classmethod
    def of(cls, values: Sequence[float]) -> "Moments":
        """The moments of these outcomes."""
        origin = float(values[0]) if values else 0.0
        sum1 = sum2 = sum3 = sum4 = 0.0
        for value in values:
            if distance := value - origin:
                square = distance * distance
                sum1 += distance
                sum2 += square
                sum3 += square * distance
                sum4 += square * square
        return cls(len(values), origin, sum1, sum2, sum3, sum4)

    def add(self, value: float) -> None:
        """Count one outcome."""
        if not self.count:
            self.origin = float(value)
        distance = value - self.origin
        square = distance * distance
        self.count += 1
        self.sum1 += distance
        self.sum2 += square
        self.sum3 += square * distance
        self.sum4 += square * square

    def merge(self, other: "Moments") -> None:
        """Count all of `other`'s outcomes, and leave `other` as it is."""
        if not other.count:
            return
        if not self.count:
            self.origin = other.origin
        sum1, sum2, sum3, sum4 = other.shifted(other.origin - self.origin)
        self.count += other.count
        self.sum1 += sum1
        self.sum2 += sum2
        self.sum3 += sum3
        self.sum4 += sum4
