"""The sums of each batch and bin, from which the results are worked out with no pass over subjects.

A batch is summed once, when every bin has counted it. A later correction has its own batch and bin
summed again. Subtracting the old value would be quicker, but one mistyped outcome of 1e9 would then
leave rounding errors in the sums of powers that are larger than all the other outcomes.
"""

import sqlite3
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from itertools import count, groupby
from operator import itemgetter
from typing import Literal, NamedTuple

import msgspec

from stream_alloc.analysis.flow import fates_of
from stream_alloc.analysis.observations import (
    DatedStratum,
    FoldedBatches,
    FoldedStratum,
    FoldedSums,
    in_periods,
    strata_of,
)
from stream_alloc.analysis.paired import BaselineLine, fit_baseline
from stream_alloc.analysis.resuming import KeptWork, Part, Resumable
from stream_alloc.analysis.strata import Period, Periods, highest_power
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.views import with_primary
from stream_alloc.log.seasons import Season
from stream_alloc.log.subject_table import NumberedSubject, SubjectTable
from stream_alloc.log.subjects import Subject

EXTREMES = 6  # so many outcomes are remembered at each end
_BUFFERED_OUTCOMES = 1000
# Bins times batches times treatments. With more, the work kept between looks takes much memory.
_MOST_RESUMED = 100_000

# The sums as the results count outcomes, with those that came late, or with none clipped.
Counting = Literal["strata", "late", "clipped"]
Fates = dict[int, Counter[str]]  # by treatment
Place = tuple[int, int]  # a batch and a bin

_TABLE = """
    CREATE TABLE {} (
        season, batch, bin, strata, late, clipped, fates, lowest, highest, extremes, folded,
        PRIMARY KEY (season, batch, bin)
    )
"""
_table_numbers = count()


def has_groups(experiment: Experiment) -> bool:
    return any(each.use != "balance" for each in experiment.covariates)


class Extreme(NamedTuple):
    """One of the highest or lowest outcomes, and where to find its subject."""

    value: float
    subject: str
    batch: int
    bin: int


_encode = msgspec.msgpack.Encoder().encode
_decode_strata = msgspec.msgpack.Decoder(list[DatedStratum]).decode
_decode_folded = msgspec.msgpack.Decoder(list[FoldedStratum]).decode
_decode_fates = msgspec.msgpack.Decoder(dict[int, dict[str, int]]).decode
_decode_extremes = msgspec.msgpack.Decoder(list[tuple[float, str]]).decode


class BatchSums:
    """Keeps one outcome's sums beside the table of subjects, since they can be nearly as many."""

    def __init__(
        self, database: sqlite3.Connection, table: SubjectTable, outcome: str | None = None
    ) -> None:
        """Sum the primary outcome, unless another is named."""
        self._database, self._table, self.outcome = database, table, outcome
        self._name = f"sums_{next(_table_numbers)}"
        self._up_to_a_batch = f"FROM {self._name} WHERE season = ? AND batch <= ?"
        self._database.execute(_TABLE.format(self._name))
        self.changes = 0  # rises whenever any sum does
        # By season, and then by batch and bin: `changes` just after its latest revision.
        self._revised: defaultdict[int, dict[Place, int]] = defaultdict(dict)
        self._lines: dict[tuple[int, int, Counting], BaselineLine] = {}
        self._viewed: Experiment | None = None
        self._kept: KeptWork = {}
        self._kept_for: tuple[int, Experiment | None] = 0, None  # a season and its definition

    def update(self, season: Season, last_batch: int) -> None:
        """Bring the season's sums up to date, as far as `last_batch`, but for late outcomes."""
        progress = season.progress_of(self.outcome)
        self._advance(season, progress.out_of_date, range(progress.summed_to + 1, last_batch + 1))
        progress.summed_to = max(progress.summed_to, last_batch)

    def revised_since(self, season: Season, changes: int) -> set[Place]:
        """Find the sums that have been corrected since `self.changes` had this value."""
        return {place for place, at in self._revised[season.number].items() if at > changes}

    def take_late_outcomes(self, season: Season) -> None:
        """Sum again the batches that have had late outcomes, which can be all of them."""
        self._sum_again(season, season.progress_of(self.outcome).with_new_late_outcomes)

    def periods(
        self, season: Season, last_batch: int, counting: Counting = "strata"
    ) -> Iterator[Period]:
        """Read the sums for the estimators, less what the outcome's baseline explains."""
        line = self.baseline_line(season, last_batch, counting)
        periods = _periods(self._rows(season, last_batch, counting))
        return line.taken_from(periods) if line else periods

    def resumable_periods(self, season: Season, last_batch: int) -> Periods:
        """Give `periods` so that a later look need only read the new ones, where that can be."""
        if self._experiment(season).outcome.baseline:  # each batch moves the line
            return partial(self.periods, season, last_batch)

        def read(after: int) -> Iterator[Period]:
            return _periods(self._rows(season, last_batch, "strata", after))

        return self._resumable(season, last_batch, read)

    def baseline_line(
        self, season: Season, last_batch: int, counting: Counting = "strata"
    ) -> BaselineLine | None:
        if not self._experiment(season).outcome.baseline:
            return None
        key = season.number, last_batch, counting
        if key not in self._lines:
            self._lines[key] = fit_baseline(_periods(self._rows(season, last_batch, counting)))
        return self._lines[key]

    def of_batch(self, season: Season, batch: int) -> Iterator[Period]:
        """Read one batch's sums, with nothing taken out."""
        query = f"SELECT batch, bin, strata FROM {self._name} WHERE season = ? AND batch = ?"
        return _periods(self._database.execute(f"{query} ORDER BY bin", (season.number, batch)))

    def subjects_of_batch(self, season: Season, batch: int) -> Iterator[Subject]:
        return self.settled(season, self._table.of_batches(season.number, range(batch, batch + 1)))

    def without(self, season: Season, last_batch: int, left_out: Collection[Extreme]) -> Periods:
        """Give the periods as they would be if these subjects had no outcome."""
        ids = {each.subject for each in left_out}

        def value_of(subject: Subject) -> float | None:
            return None if subject.id in ids else subject.analysed

        places = {(each.batch, each.bin) for each in left_out}
        changed = {place: self._counted_otherwise(season, *place, value_of) for place in places}

        def periods() -> Iterator[Period]:
            return _periods(
                (batch, bin, changed.get((batch, bin), strata))
                for batch, bin, strata in self._rows(season, last_batch, "strata")
            )

        if not self._experiment(season).outcome.baseline:
            return periods
        line = fit_baseline(periods())
        return lambda: line.taken_from(periods())

    def fates(self, season: Season, last_batch: int) -> Fates:
        """Count what became of these batches' subjects, by treatment."""
        totals: defaultdict[int, Counter[str]] = defaultdict(Counter)
        query = f"SELECT fates {self._up_to_a_batch}"
        for (fates,) in self._database.execute(query, (season.number, last_batch)):
            for treatment, counts in _decode_fates(fates).items():
                totals[treatment].update(counts)
        return totals

    def extremes(self, season: Season, last_batch: int) -> list[Extreme]:
        """List the lowest outcomes and then the highest, in order."""
        found = set()
        for order in ("lowest", "highest DESC"):
            query = f"""
                SELECT batch, bin, extremes {self._up_to_a_batch} AND lowest NOT NULL
                ORDER BY {order}, batch, bin LIMIT {EXTREMES}
            """
            for batch, bin, body in self._database.execute(query, (season.number, last_batch)):
                found |= {Extreme(*each, batch, bin) for each in _decode_extremes(body)}
        ends = sorted(found)
        del ends[EXTREMES:-EXTREMES]
        return ends

    def folded(self, season: Season, last_batch: int) -> FoldedBatches:
        """Give each batch's sums by fold, which are kept if the experiment has groups."""

        def read(after: int) -> Iterator[list[FoldedStratum]]:
            for _, batch in groupby(self._rows(season, last_batch, "folded", after), itemgetter(0)):
                yield [each for *_, body in batch for each in _decode_folded(body)]

        return self._resumable(season, last_batch, read)

    def _rows(
        self, season: Season, last_batch: int, column: Counting | Literal["folded"], after: int = 0
    ) -> Iterable[tuple[int, int, bytes]]:
        query = f"""
            SELECT batch, bin, coalesce({column}, strata) {self._up_to_a_batch} AND batch > ?
            ORDER BY 1, 2
        """
        return self._database.execute(query, (season.number, last_batch, after))

    def _resumable(
        self, season: Season, last_batch: int, read: Callable[[int], Iterator[Part]]
    ) -> Callable[[], Iterator[Part]]:
        size = len(season.bin_numbers) * len(season.assigned) * len(season.experiment.treatments)
        if size > _MOST_RESUMED:
            self._kept = {}
            return partial(read, 0)
        number, experiment = self._kept_for
        is_same = number == season.number and experiment is season.experiment
        if not is_same:
            self._kept, self._kept_for = {}, (season.number, season.experiment)
        return Resumable(read, last_batch, self._kept)

    def _advance(self, season: Season, out_of_date: set[Place], new_batches: range) -> None:
        if places := list(out_of_date):
            self._kept.clear()
        self._sum_again(season, out_of_date)
        self._revised[season.number] |= dict.fromkeys(places, self.changes)
        if new_batches:
            self._sum(season, self._table.of_batches(season.number, new_batches))

    def _sum_again(self, season: Season, places: set[Place]) -> None:
        for batch, bin in places:
            self._sum(season, self._table.of_batch_and_bin(season.number, batch, bin))
        places.clear()

    def _sum(self, season: Season, subjects: Iterable[NumberedSubject]) -> None:
        self._lines.clear()
        is_folded = self.outcome is None and has_groups(season.experiment)
        for (batch, bin), cell in groupby(subjects, lambda each: (each[1].batch, each[0])):
            census, folds = _Census(), FoldedSums()
            settled = map(census.add, self.settled(season, cell))
            strata = _encode(
                self._strata(season, map(folds.add, settled) if is_folded else settled)
            )
            late, clipped = (
                self._counted_otherwise(season, batch, bin, value_of) if census.has(fate) else None
                for fate, value_of in (("late", _with_late), ("clipped", _unclipped))
            )
            ends = census.extremes()
            lowest, highest = (ends[0][0], ends[-1][0]) if ends else (None, None)
            self._database.execute(
                f"INSERT OR REPLACE INTO {self._name} VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (
                    *(season.number, batch, bin, strata, late, clipped),
                    *(
                        _encode(census.fates),
                        lowest,
                        highest,
                        _encode(ends),
                        _encode(folds.strata()),
                    ),
                ),
            )
            self.changes += 1

    def _counted_otherwise(
        self, season: Season, batch: int, bin: int, value_of: Callable[[Subject], float | None]
    ) -> bytes:
        def recounted(subject: Subject) -> Subject:
            subject.analysed = value_of(subject)
            return subject

        subjects = self.settled(season, self._table.of_batch_and_bin(season.number, batch, bin))
        return _encode(self._strata(season, map(recounted, subjects)))

    def _experiment(self, season: Season) -> Experiment:
        """Give the season's definition, with this outcome as the primary one."""
        if season.experiment is not self._viewed:
            self._viewed = season.experiment
            self._view = with_primary(season.experiment, self.outcome)
        return self._view

    def _strata(self, season: Season, subjects: Iterable[Subject]) -> list[DatedStratum]:
        experiment = self._experiment(season)
        covariate = experiment.outcome.baseline
        baseline = (lambda each: each.baselines.get(covariate)) if covariate else None
        return strata_of(subjects, highest_power(experiment), baseline)

    def settled(self, season: Season, subjects: Iterable[NumberedSubject]) -> Iterator[Subject]:
        """Pick out, from batches that are whole, those randomised while it was being measured."""
        name, rules = self.outcome, self._experiment(season).outcome
        for _, subject in subjects:
            if subject.draw and (own := subject.of_outcome(name) if name else subject):
                own.settle("counted", rules)
                yield own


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


def _with_late(subject: Subject) -> float | None:
    return subject.analysed if subject.with_late is None else subject.with_late


def _unclipped(subject: Subject) -> float | None:
    return subject.outcome if subject.is_clipped else subject.analysed
