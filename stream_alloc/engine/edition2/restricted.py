"""Counts of the subjects who had an `allowed` list, and so did not follow a bin's probabilities."""

from collections.abc import Iterable

from msgspec import Struct

from stream_alloc.engine.edition2.open_batches import REJECTED, BatchEntry
from stream_alloc.engine.edition2.rows import Edition2AllocatorState
from stream_alloc.engine.state import Reads, State
from stream_alloc.events import RestrictedCounts


class _RestrictedCell(Struct, array_like=True, gc=False):
    """The counts of restricted subjects with one treatment in one bin."""

    assigned: int = 0
    counted: int = 0
    missing: int = 0


class RestrictedSubjects:
    """Counts this season's restricted subjects by bin and treatment, for the statuses alone."""

    def __init__(self, state: State, shared: Edition2AllocatorState) -> None:
        self._shared = shared
        self._total = state.head(b"W", _RestrictedCell())  # so that other experiments read no rows
        self._rows = state.table(b"a", dict[int, _RestrictedCell])

    def fetch(self, bins: Iterable[int]) -> Reads:
        if self._total.assigned:
            yield from self._rows.fetch((self._shared.season, bin) for bin in bins)

    def add_assigned(self, bin: int, treatment: int) -> None:
        self._total.assigned += 1
        self._cell(bin, treatment).assigned += 1

    def add_batch(self, bin: int, entries: Iterable[BatchEntry]) -> None:
        if not self._total.assigned:
            return
        for entry in entries:
            if entry.terms and entry.terms.allowed and entry.state < REJECTED:
                cell = self._cell(bin, entry.treatment)
                if entry.value is None:
                    cell.missing += 1
                else:
                    cell.counted += 1

    def has_any(self, season: int, bin: int) -> bool:
        return bool(self._total.assigned and self._rows[season, bin])

    def of(self, bin: int) -> dict[int, RestrictedCounts]:
        row = self._rows[self._shared.season, bin] if self._total.assigned else None
        return {
            treatment: {"assigned": cell.assigned, "counted": cell.counted, "missing": cell.missing}
            for treatment, cell in (row or {}).items()
        }

    def _cell(self, bin: int, treatment: int) -> _RestrictedCell:
        key = (self._shared.season, bin)
        row = self._rows[key]
        if row is None:
            row = self._rows[key] = {}
        return row.setdefault(treatment, _RestrictedCell())
