"""The sums of each batch and bin, from which the results are worked out with no pass over subjects.

A batch is summed once, when every bin has counted it. A later correction has its own batch and bin
summed again. Subtracting the old value would be quicker, but one mistyped outcome of 1e9 would then
leave rounding errors in the sums of powers that are larger than all the other outcomes.
"""

import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import itemgetter

import msgspec

from stream_alloc.analysis.flow import fates_of
from stream_alloc.analysis.observations import DatedStratum, in_periods, strata_of
from stream_alloc.analysis.strata import Period, highest_power
from stream_alloc.log.seasons import Season
from stream_alloc.log.subject_table import NumberedSubject, SubjectTable
from stream_alloc.log.subjects import Subject

_TABLE = """
    CREATE TABLE sums (season, batch, bin, strata, fates, PRIMARY KEY (season, batch, bin))
"""
_UP_TO_A_BATCH = "FROM sums WHERE season = ? AND batch <= ? ORDER BY batch, bin"
_encode = msgspec.msgpack.Encoder().encode
_decode_strata = msgspec.msgpack.Decoder(list[DatedStratum]).decode
_decode_fates = msgspec.msgpack.Decoder(dict[int, dict[str, int]]).decode


class BatchSums:
    """Keeps the sums beside the table of subjects, since thin bins make them nearly as many."""

    def __init__(self, database: sqlite3.Connection, table: SubjectTable) -> None:
        self._database, self._table = database, table
        self._database.execute(_TABLE)
        self.changes = 0  # rises whenever any sum does

    def update(self, season: Season, last_batch: int) -> None:
        """Bring the season's sums up to date, as far as `last_batch`."""
        for batch, bin in season.out_of_date:
            self._sum(season, self._table.of_batch_and_bin(season.number, batch, bin))
        season.out_of_date.clear()
        if new_batches := range(season.summed_to + 1, last_batch + 1):
            self._sum(season, self._table.of_batches(season.number, new_batches))
            season.summed_to = last_batch

    def periods(self, season: Season, last_batch: int) -> Iterator[Period]:
        query = f"SELECT batch, strata {_UP_TO_A_BATCH}"
        rows = self._database.execute(query, (season.number, last_batch))
        for _, batch in groupby(rows, itemgetter(0)):
            yield from in_periods(each for _, strata in batch for each in _decode_strata(strata))

    def fates(self, season: Season, last_batch: int) -> dict[int, Counter[str]]:
        """Count what became of these batches' subjects, by treatment."""
        totals: defaultdict[int, Counter[str]] = defaultdict(Counter)
        query = f"SELECT fates {_UP_TO_A_BATCH}"
        for (fates,) in self._database.execute(query, (season.number, last_batch)):
            for treatment, counts in _decode_fates(fates).items():
                totals[treatment].update(counts)
        return totals

    def subjects(self, season: Season, last_batch: int) -> Iterator[Subject]:
        """Read the subjects behind the sums, for what cannot be worked out from those."""
        return _observed(season, self._table.of_batches(season.number, range(last_batch + 1)))

    def _sum(self, season: Season, subjects: Iterable[NumberedSubject]) -> None:
        powers = highest_power(season.experiment)
        for (batch, bin), cell in groupby(subjects, lambda each: (each[1].batch, each[0])):
            fates: defaultdict[int, Counter[str]] = defaultdict(Counter)
            strata = strata_of(_counting(_observed(season, cell), fates), powers)
            row = season.number, batch, bin, _encode(strata), _encode(fates)
            self._database.execute("INSERT OR REPLACE INTO sums VALUES (?, ?, ?, ?, ?)", row)
            self.changes += 1


def _observed(season: Season, subjects: Iterable[NumberedSubject]) -> Iterator[Subject]:
    """Pick out, from batches that have been counted, the subjects whom the results rest on."""
    rules = season.experiment.outcome
    for _, subject in subjects:
        if subject.draw is not None:
            subject.settle("counted", rules)
            if subject.state != "excluded":
                yield subject


def _counting(
    subjects: Iterable[Subject], fates: defaultdict[int, Counter[str]]
) -> Iterator[Subject]:
    """Pass subjects on, and count them into `fates` on the way."""
    for subject in subjects:
        counts = fates[subject.treatment]
        for fate in fates_of(subject):
            counts[fate] += 1
        yield subject
