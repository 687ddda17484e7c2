"""Numbers for bins that stay the same through amendments."""

from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from itertools import accumulate

from stream_alloc.policy.bins import Bins

NO_BIN = -1  # for a subject outside the experiment, who needs no covariates


class BinNumbers:
    """Gives each bin a number that stays the same when an amendment changes the covariates.

    A bin is known by its label, and keeps the number that it had in the first grid to hold it. Each
    later grid's numbers begin where the one before it ends.
    """

    def __init__(self, grids: Sequence[Bins]) -> None:
        self._grids = grids
        self._starts = list(accumulate(map(len, grids), initial=0))
        self._number = lru_cache(maxsize=65_536)(self._first_number)
        self.parts = lru_cache(maxsize=8192)(self._parts)

    def locator(self, *, merges_padded: bool) -> Callable[[Mapping[str, object]], int]:
        """Make the function that finds a subject's bin, or raises `CovariateError`."""
        locate, number = self.grid.locator(merges_padded=merges_padded), self._number
        return locate if len(self._grids) == 1 else lambda covariates: number(locate(covariates))

    def with_grid(self, grid: Bins) -> "BinNumbers":
        return BinNumbers([*self._grids, grid])

    def label(self, bin: int) -> str:
        if bin == NO_BIN:
            return "(none)"
        grid, place = self._home(bin)
        return grid.label(place)

    @property
    def grid(self) -> Bins:
        """The bins as the latest amendment defines them."""
        return self._grids[-1]

    def place(self, bin: int) -> int | None:
        """The bin's place in the present grid, or None if that has been cut differently."""
        if len(self._grids) == 1 and bin != NO_BIN:
            return bin
        grid, place = self._home(bin)
        return place if grid is self._grids[-1] else self._grids[-1].find(grid.parts(place))

    def _parts(self, bin: int) -> tuple[str, ...]:
        grid, place = self._home(bin)
        return tuple(grid.parts(place))

    def _first_number(self, place: int) -> int:
        """The number of the bin at this place in the present grid."""
        parts = self._grids[-1].parts(place)
        found = zip(self._starts, (grid.find(parts) for grid in self._grids), strict=False)
        return next(start + place for start, place in found if place is not None)

    def _home(self, bin: int) -> tuple[Bins, int]:
        """The grid that gave a bin its number, and the bin's place in that grid."""
        number = bisect_right(self._starts, bin) - 1
        return self._grids[number], bin - self._starts[number]
