"""Counts of the subjects who had an `allowed` list, and so did not follow a bin's probabilities."""

from collections.abc import Iterable

from msgspec import Struct

from stream_alloc.engine.edition2.open_batches import REJECTED, Entry
from stream_alloc.engine.edition2.rows import Edition2AllocatorState
from stream_alloc.engine.state import Reads, State
from stream_alloc.events import RestrictedCounts


class _Counts(Struct, array_like=True, gc=False):
    assigned: int = 0
    counted: int = 0
    missing: int = 0


class RestrictedSubjects:
    """By bin and treatment, in the present season. They decide nothing."""

    def __init__(self, state: State, shared: Edition2AllocatorState) -> None:
        self._shared = shared
        self._exist = state.head(b"W", _Counts())  # so that other experiments read no rows
        self._rows = state.table(b"a", dict[int, _Counts])

    def fetch(self, bins: Iterable[int]) -> Reads:
        if self._exist.assigned:
            yield from self._rows.fetch((self._shared.season, bin) for bin in bins)

    def add_assigned(self, bin: int, treatment: int) -> None:
        self._exist.assigned += 1
        self._cell(bin, treatment).assigned += 1

    def add_batch(self, bin: int, entries: Iterable[Entry]) -> None:
        for entry in entries if self._exist.assigned else ():
            if entry.terms and entry.terms.allowed and entry.state < REJECTED:
                cell = self._cell(bin, entry.treatment)
                cell.counted += entry.value is not None
                cell.missing += entry.value is None

    def of(self, bin: int) -> dict[int, RestrictedCounts]:
        row = self._rows[self._shared.season, bin] if self._exist.assigned else None
        return {
            treatment: {"assigned": cell.assigned, "counted": cell.counted, "missing": cell.missing}
            for treatment, cell in (row or {}).items()
        }

    def _cell(self, bin: int, treatment: int) -> _Counts:
        row = self._rows[key := (self._shared.season, bin)]
        if row is None:
            row = self._rows[key] = {}
        return row.setdefault(treatment, _Counts())
