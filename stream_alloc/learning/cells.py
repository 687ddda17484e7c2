"""Counted outcomes, summed by bin, treatment, `allowed` list and period."""

from collections.abc import Sequence
from math import comb
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_alloc.policy import Moments

Floats = NDArray[np.float64]
Integers = NDArray[np.intp]

MOST_PERIODS = 24  # then neighbours are joined, so memory does not grow with time
MOST_CHOICES = 32


class CellTable(NamedTuple):
    """A snapshot of the counted outcomes to fit a model to, with a row for each cell.

    Nothing in it changes later, so it can be fitted on another thread.
    """

    places: Integers  # by factor: the part's number in `parts`
    treatments: Integers
    choices: Integers  # the `allowed` list's number
    periods: Integers
    sums: Floats  # of the powers 0 to 4 of each outcome's distance from one of them
    parts: list[list[str]]


class CellSums:
    """Adds up outcomes in cells: one for each bin, treatment, `allowed` list and period."""

    def __init__(self, factors: int) -> None:
        self._parts: list[dict[str, int]] = [{} for _ in range(factors)]
        self._choices: dict[tuple[int, ...] | None, int] = {None: 0}
        self._first_batch: int | None = None
        self._origin, self._width, self._merged_rows = 0.0, 1, 0
        self._keys: Integers = np.empty((0, factors + 3), np.intp)
        self._sums: Floats = np.empty((0, 5))
        self._new_keys: list[int] = []
        self._new_sums: list[float] = []

    def add(
        self,
        parts: Sequence[str],
        treatment: int,
        allowed: tuple[int, ...] | None,
        batch: int,
        moments: Moments,
    ) -> bool:
        """Add some outcomes to their cell, and say whether they were taken.

        They are left out if their `allowed` list is one too many.
        """
        if allowed not in self._choices and len(self._choices) == MOST_CHOICES:
            return False
        if self._first_batch is None:
            self._first_batch, self._origin = batch, moments.origin
        numbered = zip(self._parts, parts, strict=True)
        self._new_keys += [known.setdefault(part, len(known)) for known, part in numbered]
        choice = self._choices.setdefault(allowed, len(self._choices))
        self._new_keys += treatment, choice, batch - self._first_batch
        self._new_sums += moments.origin, moments.count, moments.sum1, moments.sum2
        self._new_sums += moments.sum3, moments.sum4
        return True

    def table(self) -> CellTable:
        """Fold in what has been added since the last call, and return a snapshot."""
        keys = np.array(self._new_keys, np.intp).reshape(-1, self._keys.shape[1])
        sums = np.array(self._new_sums).reshape(-1, 6)
        self._new_keys, self._new_sums = [], []
        keys[:, -1] //= self._width
        keys = np.concatenate([self._keys, keys])
        sums = np.concatenate([self._sums, shifted(sums[:, 1:], sums[:, 0] - self._origin)])
        while np.ptp(keys[:, -1]) >= MOST_PERIODS:
            keys[:, -1] //= 2
            self._width *= 2
        if len(keys) > 2 * self._merged_rows:
            keys, sums = _merged(keys, sums)
            self._merged_rows = len(keys)
        self._keys, self._sums = keys, sums
        treatments, choices, periods = keys[:, -3:].T
        parts = list(map(list, self._parts))
        return CellTable(keys[:, :-3], treatments, choices, periods - periods.min(), sums, parts)


def shifted(sums: Floats, by: Floats) -> Floats:
    """Each row's sums of powers of (distance + by)."""
    powers = np.vander(by, sums.shape[1], increasing=True)
    columns = [
        sum(comb(power, k) * sums[:, k] * powers[:, power - k] for k in range(power + 1))
        for power in range(sums.shape[1])
    ]
    return np.column_stack(columns)


def _merged(keys: Integers, sums: Floats) -> tuple[Integers, Floats]:
    """Add together the rows that have the same key."""
    order = np.lexsort(keys.T)
    keys = keys[order]
    starts = np.flatnonzero(np.r_[True, (keys[1:] != keys[:-1]).any(axis=1)])
    return keys[starts], np.add.reduceat(sums[order], starts)
