"""An open batch as each subject's entry, so that an outcome can be revised until it is counted."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby, islice
from operator import attrgetter
from typing import Literal, cast

from msgspec import Struct

from stream_alloc.engine.items import Terms
from stream_alloc.engine.rows import BatchKey
from stream_alloc.engine.state import Reads, State
from stream_alloc.policy import Moments, Stratum

# A page is the unit that is read and written, so an outcome costs the same in a batch of any size.
PAGE = 32
_PAGES_A_READ = 1000  # beyond these, batches are so large that a read for each costs little

EntryState = Literal[0, 1, 2, 3, 4]
AWAITED: EntryState = 0
REPORTED: EntryState = 1
CLIPPED: EntryState = 2
REJECTED: EntryState = 3
EXCLUDED: EntryState = 4


class BatchEntry(Struct, array_like=True, gc=False):
    """One subject of an open batch. Equal `stratum` and `terms` mean randomised together."""

    treatment: int
    stratum: int
    terms: Terms | None = None
    chances: dict[int, float] | None = None  # kept only for a stratum's first few subjects
    state: EntryState = AWAITED
    value: float | None = None


class BatchHead(Struct, array_like=True, gc=False):
    """The size of one bin's open batch, and how much of it is complete."""

    size: int = 0
    settled: int = 0  # subjects who are awaited no longer

    @property
    def pages(self) -> range:
        return range((self.size + PAGE - 1) // PAGE)

    def is_ready(self, batch: int, due: int) -> bool:
        return self.settled >= self.size or batch <= due


class BatchPages:
    """Stores the entries of every open batch, a page at a time."""

    def __init__(self, state: State) -> None:
        self.heads = state.table(b"t", BatchHead)
        self.pages = state.table(b"p", list[BatchEntry])

    def fetch(self, keys: Iterable[BatchKey]) -> Reads:
        return self.heads.fetch(keys)

    def fetch_to_count(self, keys: Sequence[BatchKey], due: int) -> Reads:
        """Load these batches' heads, and the pages of those that are ready to count."""
        yield from self.heads.fetch(keys)
        pages = (
            (*key, page)
            for key in keys
            if (head := self.heads[key]) and head.is_ready(key.batch, due)
            for page in head.pages
        )
        yield from self.pages.fetch(islice(pages, _PAGES_A_READ))

    def open(self, bin: int, batch: int, treatments: int) -> None:
        self.heads[bin, batch] = BatchHead()

    def is_open(self, bin: int, batch: int) -> bool:
        return self.heads[bin, batch] is not None

    def add(self, bin: int, batch: int, entry: BatchEntry) -> int:
        """Add a subject's entry to its batch, and return its slot."""
        head = self.heads[bin, batch]
        assert head
        slot = head.size
        head.size += 1
        if slot % PAGE:
            page = self.pages[bin, batch, slot // PAGE]
            assert page
            page.append(entry)
        else:
            self.pages[bin, batch, slot // PAGE] = [entry]
        return slot

    def entry(self, bin: int, batch: int, slot: int) -> BatchEntry:
        page = self.pages[bin, batch, slot // PAGE]
        assert page
        return page[slot % PAGE]

    def take_if_ready(self, bin: int, due: int, number: int) -> list[BatchEntry] | None:
        """Remove the batch if it is complete, or is no later than the batch `due`."""
        head = self.heads[bin, number]
        assert head
        if not head.is_ready(number, due):
            return None
        keys = [(bin, number, page) for page in head.pages]
        self.pages.prefetch(keys)
        entries: list[BatchEntry] = []
        for key in keys:
            entries += self.pages[key] or ()
            self.pages.discard(key)
        self.heads.discard((bin, number))
        return entries


def strata_of(entries: Sequence[BatchEntry]) -> list[Stratum]:
    """Group a batch's entries into strata, for the policy to count.

    A small stratum comes a subject at a time, with the chances that each had.
    """
    if len(entries) == 1 and entries[0].chances:  # as in most thin bins
        return [_by_chances(entries[0])]
    groups: defaultdict[tuple[int, Terms | None], list[BatchEntry]] = defaultdict(list)
    for key, neighbours in groupby(entries, attrgetter("stratum", "terms")):
        groups[key] += neighbours
    strata: list[Stratum] = []
    for group in groups.values():
        if group[-1].chances:
            strata += map(_by_chances, group)
        else:
            strata.append(_by_counts(group))
    return strata


def _by_chances(entry: BatchEntry) -> Stratum:
    treatment, value, is_in = entry.treatment, entry.value, entry.state < REJECTED
    outcome = Moments(1, float(value)) if is_in and value is not None else Moments()
    return Stratum(
        {treatment: 1 if is_in else 0}, {treatment: outcome}, entry.chances, _is_restricted(entry)
    )


def _by_counts(entries: list[BatchEntry]) -> Stratum:
    values: defaultdict[int, list[float | None]] = defaultdict(list)
    for entry in entries:
        if entry.state < REJECTED:
            values[entry.treatment].append(entry.value)
    assigned = {treatment: len(found) for treatment, found in values.items()}
    outcomes = {treatment: Moments.of(_known(found)) for treatment, found in values.items()}
    return Stratum(assigned, outcomes, None, _is_restricted(entries[0]))


def _is_restricted(entry: BatchEntry) -> bool:
    return bool(entry.terms and entry.terms.allowed)


def _known(values: list[float | None]) -> list[float]:
    if None in values:
        return [value for value in values if value is not None]
    return cast(list[float], values)
