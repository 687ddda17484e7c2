"""The sums of each batch and bin, from which the results are worked out with no pass over subjects.

A batch is summed once, when every bin has counted it. A later correction has its own batch and bin
summed again. Subtracting the old value would be quicker, but one mistyped outcome of 1e9 would then
leave rounding errors in the sums of powers that are larger than all the other outcomes.
"""

import sqlite3
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import groupby
from operator import itemgetter
from typing import Literal, NamedTuple

import msgspec

from stream_alloc.analysis.flow import fates_of
from stream_alloc.analysis.observations import DatedStratum, in_periods, strata_of
from stream_alloc.analysis.strata import Period, Periods, highest_power
from stream_alloc.log.seasons import Season
from stream_alloc.log.subject_table import NumberedSubject, SubjectTable
from stream_alloc.log.subjects import Subject

EXTREMES = 6  # so many outcomes are remembered at each end
_BUFFERED_OUTCOMES = 1000

# The sums as the results count outcomes, with those that came late, or with none clipped.
Counting = Literal["strata", "late", "clipped"]
Fates = dict[int, Counter[str]]  # by treatment

_TABLE = """
    CREATE TABLE sums (
        season, batch, bin, strata, late, clipped, fates, lowest, highest, extremes,
        PRIMARY KEY (season, batch, bin)
    )
"""
_UP_TO_A_BATCH = "FROM sums WHERE season = ? AND batch <= ?"


class Extreme(NamedTuple):
    """One of the highest or lowest outcomes, and where to find its subject."""

    value: float
    subject: str
    batch: int
    bin: int


_encode = msgspec.msgpack.Encoder().encode
_decode_strata = msgspec.msgpack.Decoder(list[DatedStratum]).decode
_decode_fates = msgspec.msgpack.Decoder(dict[int, dict[str, int]]).decode
_decode_extremes = msgspec.msgpack.Decoder(list[tuple[float, str]]).decode


class BatchSums:
    """Keeps the sums beside the table of subjects, since thin bins make them nearly as many."""

    def __init__(self, database: sqlite3.Connection, table: SubjectTable) -> None:
        self._database, self._table = database, table
        self._database.execute(_TABLE)
        self.changes = 0  # rises whenever any sum does

    def update(self, season: Season, last_batch: int) -> None:
        """Bring the season's sums up to date, as far as `last_batch`, but for late outcomes."""
        self._sum_again(season, season.out_of_date)
        if new_batches := range(season.summed_to + 1, last_batch + 1):
            self._sum(season, self._table.of_batches(season.number, new_batches))
            season.summed_to = last_batch

    def take_late_outcomes(self, season: Season) -> None:
        """Sum again the batches that have had late outcomes, which can be all of them."""
        self._sum_again(season, season.with_new_late_outcomes)

    def periods(
        self, season: Season, last_batch: int, counting: Counting = "strata"
    ) -> Iterator[Period]:
        return _periods(self._rows(season, last_batch, counting))

    def without(self, season: Season, last_batch: int, left_out: Collection[Extreme]) -> Periods:
        """Give the periods as they would be if these subjects had no outcome."""
        ids = {each.subject for each in left_out}

        def value_of(subject: Subject) -> float | None:
            return None if subject.id in ids else subject.analysed

        places = {(each.batch, each.bin) for each in left_out}
        changed = {place: self._counted_otherwise(season, *place, value_of) for place in places}
        return lambda: _periods(
            (batch, bin, changed.get((batch, bin), strata))
            for batch, bin, strata in self._rows(season, last_batch, "strata")
        )

    def fates(self, season: Season, last_batch: int) -> Fates:
        """Count what became of these batches' subjects, by treatment."""
        totals: defaultdict[int, Counter[str]] = defaultdict(Counter)
        query = f"SELECT fates {_UP_TO_A_BATCH}"
        for (fates,) in self._database.execute(query, (season.number, last_batch)):
            for treatment, counts in _decode_fates(fates).items():
                totals[treatment].update(counts)
        return totals

    def extremes(self, season: Season, last_batch: int) -> list[Extreme]:
        """List the lowest outcomes and then the highest, in order."""
        found = set()
        for order in ("lowest", "highest DESC"):
            query = f"""
                SELECT batch, bin, extremes {_UP_TO_A_BATCH} AND lowest NOT NULL
                ORDER BY {order}, batch, bin LIMIT {EXTREMES}
            """
            for batch, bin, body in self._database.execute(query, (season.number, last_batch)):
                found |= {Extreme(*each, batch, bin) for each in _decode_extremes(body)}
        ends = sorted(found)
        del ends[EXTREMES:-EXTREMES]
        return ends

    def subjects(self, season: Season, last_batch: int) -> Iterator[Subject]:
        """Read the subjects behind the sums, for what cannot be worked out from those."""
        everyone = self._table.of_batches(season.number, range(last_batch + 1))
        return (each for each in _settled(season, everyone) if each.state != "excluded")

    def _rows(
        self, season: Season, last_batch: int, counting: Counting
    ) -> Iterable[tuple[int, int, bytes]]:
        query = f"SELECT batch, bin, coalesce({counting}, strata) {_UP_TO_A_BATCH} ORDER BY 1, 2"
        return self._database.execute(query, (season.number, last_batch))

    def _sum_again(self, season: Season, places: set[tuple[int, int]]) -> None:
        for batch, bin in places:
            self._sum(season, self._table.of_batch_and_bin(season.number, batch, bin))
        places.clear()

    def _sum(self, season: Season, subjects: Iterable[NumberedSubject]) -> None:
        powers = highest_power(season.experiment)
        for (batch, bin), cell in groupby(subjects, lambda each: (each[1].batch, each[0])):
            census = _Census()
            strata = _encode(strata_of(map(census.add, _settled(season, cell)), powers))
            late, clipped = (
                self._counted_otherwise(season, batch, bin, value_of) if census.has(fate) else None
                for fate, value_of in (("late", _with_late), ("clipped", _unclipped))
            )
            ends = census.extremes()
            lowest, highest = (ends[0][0], ends[-1][0]) if ends else (None, None)
            self._database.execute(
                "INSERT OR REPLACE INTO sums VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (
                    *(season.number, batch, bin, strata, late, clipped),
                    *(_encode(census.fates), lowest, highest, _encode(ends)),
                ),
            )
            self.changes += 1

    def _counted_otherwise(
        self, season: Season, batch: int, bin: int, value_of: Callable[[Subject], float | None]
    ) -> bytes:
        def recounted(subject: Subject) -> Subject:
            subject.analysed = value_of(subject)
            return subject

        subjects = _settled(season, self._table.of_batch_and_bin(season.number, batch, bin))
        return _encode(strata_of(map(recounted, subjects), highest_power(season.experiment)))


class _Census:
    """Counts the fates of the subjects who are passed through it, and notes their extremes."""

    def __init__(self) -> None:
        self.fates: defaultdict[int, Counter[str]] = defaultdict(Counter)
        self._outcomes: list[tuple[float, str]] = []

    def add(self, subject: Subject) -> Subject:
        counts = self.fates[subject.treatment]
        for fate in fates_of(subject):
            counts[fate] += 1
        if subject.analysed is not None:
            self._outcomes.append((subject.analysed, subject.id))
            if len(self._outcomes) >= _BUFFERED_OUTCOMES:
                self.extremes()
        return subject

    def has(self, fate: str) -> bool:
        return any(fate in each for each in self.fates.values())

    def extremes(self) -> list[tuple[float, str]]:
        self._outcomes.sort()
        del self._outcomes[EXTREMES:-EXTREMES]
        return self._outcomes


def _periods(rows: Iterable[tuple[int, int, bytes]]) -> Iterator[Period]:
    for _, batch in groupby(rows, itemgetter(0)):
        yield from in_periods(each for *_, strata in batch for each in _decode_strata(strata))


def _settled(season: Season, subjects: Iterable[NumberedSubject]) -> Iterator[Subject]:
    """Pick out, from batches that have been counted, the subjects who were randomised."""
    rules = season.experiment.outcome
    for _, subject in subjects:
        if subject.draw is not None:
            subject.settle("counted", rules)
            yield subject


def _with_late(subject: Subject) -> float | None:
    return subject.analysed if subject.with_late is None else subject.with_late


def _unclipped(subject: Subject) -> float | None:
    return subject.outcome if subject.is_clipped else subject.analysed
