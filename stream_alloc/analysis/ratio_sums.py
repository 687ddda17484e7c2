"""The sums of a ratio of two outcomes."""

import sqlite3
from collections.abc import Iterable, Iterator

from stream_alloc.analysis.observations import DatedStratum, strata_of
from stream_alloc.analysis.strata import MEAN_POWERS
from stream_alloc.analysis.sums import BatchSums, Counting
from stream_alloc.log.seasons import Season
from stream_alloc.log.subject_table import NumberedSubject, SubjectTable
from stream_alloc.log.subjects import Subject


class RatioSums(BatchSums):
    """Keeps a ratio's sums: its numerator as the outcome, paired with its denominator.

    A subject counts only if it has a value of both.
    """

    def __init__(
        self, database: sqlite3.Connection, table: SubjectTable, parts: tuple[BatchSums, BatchSums]
    ) -> None:
        super().__init__(database, table, parts[0].outcome)
        self._parts = parts
        self._denominators: dict[str, float] = {}  # of the subjects who are on their way to a sum
        # By season: the last batch that is summed, and the parts' `changes` at the time.
        self._reached: dict[int, tuple[int, list[int]]] = {}

    def update(self, season: Season, last_batch: int) -> None:
        """Follow the two parts, which must have been brought up to date."""
        summed_to, changes = self._reached.get(season.number, (0, [0, 0]))
        stale = {
            place
            for part, since in zip(self._parts, changes, strict=True)
            for place in part.revised_since(season, since)
            if place[0] <= summed_to
        }
        self._advance(season, stale, range(summed_to + 1, last_batch + 1))
        changes = [each.changes for each in self._parts]
        self._reached[season.number] = max(summed_to, last_batch), changes

    def baseline_line(self, season: Season, last_batch: int, counting: Counting = "strata") -> None:
        """A ratio is not adjusted, whatever its parts are."""

    def _strata(self, season: Season, subjects: Iterable[Subject]) -> list[DatedStratum]:
        return strata_of(subjects, MEAN_POWERS, lambda each: self._denominators.pop(each.id))

    def settled(self, season: Season, subjects: Iterable[NumberedSubject]) -> Iterator[Subject]:
        for each in subjects:
            above, below = (next(part.settled(season, [each]), None) for part in self._parts)
            if above and below:
                if below.analysed is None:
                    above.analysed = None
                elif above.analysed is not None:
                    self._denominators[above.id] = below.analysed
                yield above
