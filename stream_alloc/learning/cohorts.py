"""Every bin's latest cohorts, as arrays."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_alloc.learning.cells import MOST_CHOICES, CellTable, Floats, Integers
from stream_alloc.policy.edition2.cohorts import period_of
from stream_alloc.policy.edition2.state import Cohort

Mask = NDArray[np.bool_]


class CohortTable(NamedTuple):
    """A snapshot with a row for each cohort. Nothing in it changes later."""

    bins: Integers
    places: Integers  # by factor: the part's number
    treatments: Integers
    choices: Integers  # the `allowed` list's number
    first_batches: Integers
    last_batches: Integers
    mean_batches: Floats
    origins: Floats
    sums: Floats  # of the powers 0 to 4 of each outcome's distance from the origin
    is_followed: Mask
    gains: Floats  # by band of age: the sum of the outcomes' changes, and of their squares

    def where(self, is_kept: Mask) -> "CohortTable":
        return CohortTable._make(column[is_kept] for column in self)

    def cells(self, sums: Floats, parts: list[list[str]]) -> tuple[CellTable, Integers]:
        """Make the table to fit, with these sums, and give the first batch of each period."""
        batches, rows = np.unique(self.mean_batches.astype(np.intp), return_inverse=True)
        now = int(batches[-1])
        starts = np.array([period_of(batch, now) for batch in batches.tolist()])
        starts, periods = np.unique(starts, return_inverse=True)
        table = CellTable(self.places, self.treatments, self.choices, periods[rows], sums, parts)
        return table, starts


class LatestCohorts:
    """Keeps the cohorts that each bin last reported."""

    def __init__(self, factors: int) -> None:
        self._parts: list[dict[str, int]] = [{} for _ in range(factors)]
        self._choices: dict[tuple[int, ...] | None, int] = {None: 0}
        self._bins: dict[tuple[str, ...], int] = {}
        self._fresh: dict[tuple[str, ...], Iterable[Cohort]] = {}
        self._rows = self._tabulate()

    @property
    def parts(self) -> list[list[str]]:
        """Each factor's parts, in the order that the rows number them."""
        return list(map(list, self._parts))

    def replace(self, parts: Sequence[str], cohorts: Iterable[Cohort]) -> None:
        """Take a bin's cohorts in place of its earlier ones. They are read at the next `rows`."""
        self._fresh[tuple(parts)] = cohorts

    def rows(self) -> CohortTable:
        replaced = [self._bins.setdefault(parts, len(self._bins)) for parts in self._fresh]
        old, new = self._rows.where(~np.isin(self._rows.bins, replaced)), self._tabulate()
        bands = max(old.gains.shape[1], new.gains.shape[1])
        old, new = (each._replace(gains=in_bands(each.gains, bands)) for each in (old, new))
        self._rows = CohortTable._make(map(np.concatenate, zip(old, new, strict=True)))
        self._fresh = {}
        return self._rows

    def _tabulate(self) -> CohortTable:
        keys: list[int] = []
        numbers: list[float] = []
        places, gains = [], []
        for parts, cohorts in self._fresh.items():
            numbered = zip(self._parts, parts, strict=True)
            place = [known.setdefault(part, len(known)) for known, part in numbered]
            for cohort in cohorts:
                moments, choice = cohort.moments, self._choice(cohort.allowed)
                if not moments.count or choice is None:
                    continue
                places.append(place)
                keys += self._bins[parts], cohort.treatment, choice
                keys += cohort.first_batch, cohort.last_batch
                numbers += cohort.batches / moments.count, moments.origin, moments.count
                numbers += moments.sum1, moments.sum2, moments.sum3, moments.sum4
                gains.append(cohort.gains)
        bins, treatments, choices, first, last = np.array(keys, np.intp).reshape(-1, 5).T
        figures = np.array(numbers).reshape(-1, 7)
        by_band = np.zeros((len(gains), max(map(len, filter(None, gains)), default=0), 2))
        for row, each in enumerate(gains):
            if each:
                by_band[row, : len(each)] = each
        return CohortTable(
            bins=bins,
            places=np.array(places, np.intp).reshape(len(gains), len(self._parts)),
            treatments=treatments,
            choices=choices,
            first_batches=first,
            last_batches=last,
            mean_batches=figures[:, 0],
            origins=figures[:, 1],
            sums=figures[:, 2:],
            is_followed=np.array([each is not None for each in gains], bool),
            gains=by_band,
        )

    def _choice(self, allowed: tuple[int, ...] | None) -> int | None:
        """Number an `allowed` list, unless it is one too many."""
        if len(self._choices) < MOST_CHOICES:
            self._choices.setdefault(allowed, len(self._choices))
        return self._choices.get(allowed)


def in_bands(gains: Floats, bands: int) -> Floats:
    """Give gains exactly so many bands. The last takes in any beyond it."""
    if gains.shape[1] <= bands:
        return np.pad(gains, ((0, 0), (0, bands - gains.shape[1]), (0, 0)))
    return np.add.reduceat(gains, np.arange(bands), axis=1)
