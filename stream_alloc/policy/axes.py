"""How one covariate divides subjects: by its level, or by the interval that holds it."""

import json
import re
import sys
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from decimal import ROUND_HALF_EVEN, Context, Decimal
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise

from stream_alloc.experiment.covariates import (
    MAX_NAME_LENGTH,
    MISSING,
    NUMERAL,
    OTHER,
    exact_level_key,
    level_key,
)
from stream_alloc.experiment.reading import shorten

_LARGEST = sys.float_info.max
_MAX_TEXT_LENGTH = 5 * MAX_NAME_LENGTH
_DECIMAL = Context(prec=60, rounding=ROUND_HALF_EVEN, traps=[])


class CovariateError(ValueError):
    """A subject's covariates fit no bin. The message names the field and the cause."""

    def __init__(self, message: str, remedy: str | None = None) -> None:
        super().__init__(message)
        self.remedy = remedy  # the key that would let such a subject in


class Levels:
    """Divides subjects by the level of a discrete covariate, such as sex.

    Each of its parts is one level or a named group of levels.
    """

    def __init__(self, name: str, parts: Mapping[str, Sequence[str]], merges_padded: bool) -> None:
        """With `merges_padded`, the text "1.10" is taken for the level "1.1"."""
        self.name = name
        self.size = len(parts)
        self._names = list(parts)
        self._as_written = {
            level: part for part, levels in enumerate(parts.values()) for level in levels
        }
        self._key_of_text: Callable[[str], str | Decimal] = (
            level_key if merges_padded else exact_level_key
        )
        self._by_text = {self._key_of_text(level): part for level, part in self._as_written.items()}
        # A number has lost its padding, so 1.1 is "1.10" unless "1.1" is listed too.
        by_value = {level_key(level): part for level, part in self._as_written.items()}
        self._by_key = {key: self._by_text.get(key, part) for key, part in by_value.items()}
        added = {name: part for part, (name, levels) in enumerate(parts.items()) if not levels}
        self._missing, self._other = added.get(MISSING), added.get(OTHER)
        # A quick look-up for the usual spellings, which need no normalising.
        self._usual: dict[object, int] = dict(self._as_written.items())
        for key, part in self._by_key.items():
            if not isinstance(key, str) and -1e15 < key < 1e15 and key == int(key):
                self._usual[int(key)] = part

    def locate(self, covariates: Mapping[str, object]) -> int:
        """The number of the part that a subject with these covariates is in."""
        value = covariates.get(self.name)
        try:
            return self._usual[value]
        except (KeyError, TypeError):
            return self._locate_unusual(value)

    def _locate_unusual(self, value: object) -> int:
        if self._missing is not None and is_blank(value):
            return self._missing
        if value is None:
            raise CovariateError(f"covariates.{self.name} is missing", "allow_missing")
        if isinstance(value, list | dict):
            raise CovariateError(
                f"covariates.{self.name}: unknown level {shorten(value)}; "
                f"{'a list' if isinstance(value, list) else 'an object'} is no level, so send "
                f"one value, such as {shorten(next(iter(self._as_written)))}"
            )
        if (
            isinstance(value, float)
            or (isinstance(value, int) and abs(value) < _LARGEST)
            or (isinstance(value, str) and len(value) <= _MAX_TEXT_LENGTH)
        ):
            if isinstance(value, str):
                part = self._by_text.get(self._key_of_text(value))
            else:
                part = self._by_key.get(level_key(value))
            if part is not None:
                return part
            if self._other is not None and not is_blank(value):
                return self._other
        raise CovariateError(
            f"covariates.{self.name}: unknown level {shorten(value)}; "
            f"the levels are {shorten(list(self._as_written))}",
            _remedy(value) or ("allow_other" if self._other is None else None),
        )

    def label(self, part: int) -> str:
        return f"{_quoted(self.name)}={_quoted(self._names[part])}"

    def volume(self, part: int) -> float:
        return 1 / self.size


class Intervals:
    """Divides subjects by the interval that holds a number. A value on a cut goes up."""

    def __init__(self, name: str, cuts: Sequence[float], ends: tuple[float, float] | None) -> None:
        self.name = name
        self.size = len(cuts) + 1
        self._cuts = list(cuts)
        self._ends = ends
        self._low, self._high = ends or (-_LARGEST, _LARGEST)

    def locate(self, covariates: Mapping[str, object]) -> int:
        value = covariates.get(self.name)
        if (type(value) is float or type(value) is int) and self._low <= value <= self._high:
            return bisect_right(self._cuts, value)
        return self.place(read_number(self.name, value))

    def place(self, number: float) -> int:
        """The interval that holds `number`."""
        if not self._low <= number <= self._high:
            raise CovariateError(
                f"covariates.{self.name}: {_plain(number)} is outside the range "
                f"{_plain(self._low)} to {_plain(self._high)}"
            )
        return bisect_right(self._cuts, number)

    def label(self, part: int) -> str:
        name, last = _quoted(self.name), self.size - 1
        if last == 0:
            return f"any {name}"
        if part == last:
            return f"{name}>={_plain(self._cuts[-1])}"
        below = f"{name}<{_plain(self._cuts[part])}"
        return below if part == 0 else f"{_plain(self._cuts[part - 1])}<={below}"

    def volume(self, part: int) -> float:
        """The share of the range that a part covers. With no range, all parts are equal."""
        if self._ends is None:
            return 1 / self.size
        low = self._cuts[part - 1] if part else self._low
        high = self._cuts[part] if part < self.size - 1 else self._high
        return (high / 2 - low / 2) / (self._high / 2 - self._low / 2)  # halves cannot overflow


class Score(Intervals):
    """Divides subjects by the interval that holds a weighted sum of their covariates."""

    def __init__(
        self,
        name: str,
        cuts: Sequence[float],
        ends: tuple[float, float] | None,
        weights: Mapping[str, float],
        intercept: float,
    ) -> None:
        super().__init__(name, cuts, ends)
        self._weights = [(field, Decimal(repr(weights[field]))) for field in sorted(weights)]
        self._intercept = Decimal(repr(intercept))

    def locate(self, covariates: Mapping[str, object]) -> int:
        # In decimal, so that 0.7 + 0.1 is on a cut at 0.8 and not just below it.
        score = self._intercept
        for field, weight in self._weights:
            value = Decimal(repr(read_number(field, covariates.get(field))))
            score = _DECIMAL.fma(weight, value, score)
        return self.place(float(score))


class OrMissing:
    """Adds one part to a number's intervals, for subjects who lack any of its `fields`."""

    def __init__(self, intervals: Intervals, fields: Sequence[str]) -> None:
        self._intervals, self._fields = intervals, fields
        self.size = intervals.size + 1

    def locate(self, covariates: Mapping[str, object]) -> int:
        for field in self._fields:
            if is_blank(covariates.get(field)):
                return self._intervals.size
        return self._intervals.locate(covariates)

    def label(self, part: int) -> str:
        if part == self._intervals.size:
            return f"{_quoted(self._intervals.name)}={MISSING}"
        return self._intervals.label(part)

    def volume(self, part: int) -> float:
        if part == self._intervals.size:
            return 1 / self.size
        return self._intervals.volume(part) * (1 - 1 / self.size)


def is_blank(value: object) -> bool:
    """Whether a value stands for no value.

    NaN does, since that is how a data frame writes an empty cell.
    """
    is_nan = value != value
    return value is None or is_nan or (isinstance(value, str) and not value.strip())


def _remedy(value: object) -> str | None:
    return "allow_missing" if is_blank(value) else None


@lru_cache(maxsize=64)  # every partition builds the bins, and many splits take a while
def equal_cuts(ends: tuple[float, float], splits: int) -> tuple[float, ...] | None:
    """The cuts that split a range equally, or None if floats cannot tell them apart.

    They are worked out in decimal, so that the sixth of ten is the float that "0.6" is read as.
    """
    low, high = (Fraction(repr(end)) for end in ends)
    step = (high - low) / splits
    cuts = tuple(float(low + step * index) for index in range(1, splits))
    distinct = all(a < b for a, b in pairwise([ends[0], *cuts, ends[1]]))
    return cuts if distinct else None


def read_number(name: str, value: object) -> float:
    """The finite number that a JSON value holds, also if it is written as text."""
    if value is None:
        raise CovariateError(f"covariates.{name} is missing", "allow_missing")
    number = value
    if isinstance(value, str) and len(value) <= _MAX_TEXT_LENGTH:
        number = float(value) if NUMERAL.fullmatch(value.strip()) else value
    if isinstance(number, bool) or not isinstance(number, int | float):
        raise CovariateError(f"covariates.{name}: {shorten(value)} is not a number", _remedy(value))
    if not -_LARGEST <= number <= _LARGEST:
        raise CovariateError(
            f"covariates.{name}: {shorten(value)} is not a finite number", _remedy(value)
        )
    return float(number)


def _plain(number: float) -> str:
    return repr(number + 0.0).removesuffix(".0")  # adding zero turns −0.0 into 0.0


def _quoted(name: str) -> str:
    """Quote a name that holds a label's own punctuation, so that no two bins share a label."""
    return json.dumps(name, ensure_ascii=False) if re.search(r'[,="]', name) else name
