"""The model in force under `pooled`, and the sums from which the next one is fitted."""

from collections.abc import Iterable, Sequence
from copy import copy
from math import prod

import msgspec

from stream_alloc.engine.definition import Definition
from stream_alloc.engine.edition2.open_batches import REJECTED, BatchEntry
from stream_alloc.engine.intake import InvalidEvent
from stream_alloc.engine.rows import AllocatorState
from stream_alloc.engine.state import State
from stream_alloc.events import ModelEvent, StatusCohort
from stream_alloc.experiment import Experiment
from stream_alloc.policy import Moments
from stream_alloc.policy.bin_numbers import BinNumbers
from stream_alloc.policy.edition2.cohorts import (
    add_outcomes,
    cohort_of,
    remove_outcomes,
    revise_outcomes,
)
from stream_alloc.policy.edition2.pooled import BATCH_GROWTH, Forecaster, Model, Term
from stream_alloc.policy.edition2.state import Cohort, Edition2BinState, LearnerSums

_GRACE_BATCHES = 3


def model_of(event: ModelEvent, format: int) -> Model:
    """Convert a learner's event to a model. Raises `InvalidEvent` if its tables do not fit."""
    model = msgspec.convert(event, Model)
    if format == 2:  # whose workers pass over the later fields
        model.terms = [Term(each.factors, each.effects, each.errors) for each in model.terms]
        model.changes = None
    sizes = dict(enumerate(map(len, model.factors)))
    for term in model.terms:
        rows = prod(sizes.get(each, 0) for each in term.factors)
        tables = [each for each in (term.effects, term.errors, term.odds) if each is not None]
        widths = {len(row) for table in tables for row in table}
        if set(map(len, tables)) != {rows} or widths != {len(model.treatments)}:
            raise InvalidEvent("terms must have a row for each combination of their factors' parts")
    return model


class _ModelProgress(msgspec.Struct, array_like=True):
    """How far the model in force lags behind the outcomes that have been counted."""

    model_batch: int = 0  # of the model in force, if there is one
    counted_batch: int = 0  # the latest with an outcome that this partition has counted
    counted_bin: int = 0
    stale_at: int | None = None  # the batch by which a newer model should have come
    followed_from: int | None = None  # the first batch whose outcomes enter cohorts as they come


class ModelInForce:
    """Keeps the learner's latest model, and notices when the next one is overdue.

    A late, repeated or misplaced model does nothing, so two learners at once do no harm.
    """

    def __init__(self, state: State) -> None:
        self._progress = state.head(b"M", _ModelProgress())
        self._rows = state.table(b"o", Model)
        model = self._rows[0] if self._progress.model_batch else None
        self._forecaster = Forecaster(model) if model else None
        self.id = model.id if model else None
        self.follows_outcomes = self._keeps_cohorts = False
        self._stand_in: float | None = None

    def define(self, experiment: Experiment, first_empty_batch: int) -> None:
        """Take up a definition. Once `early` has begun, outcomes are followed all season."""
        progress, missing = self._progress, experiment.outcome.missing
        if experiment.allocation.early and progress.followed_from is None:
            progress.followed_from = first_empty_batch
        self.follows_outcomes = progress.followed_from is not None
        self._keeps_cohorts = bool(experiment.allocation.forget) or self.follows_outcomes
        self._stand_in = None if missing == "ignore" else float(missing)

    def accept(self, model: Model, shared: AllocatorState, definition: Definition) -> bool:
        treatments = definition.experiment.treatments
        if (
            model.season != shared.season
            or not self._progress.model_batch < model.batch < shared.batch
            or tuple(model.treatments) != treatments[: len(model.treatments)]
            or len(model.factors) != len(definition.bins.grid.factors)
        ):
            return False
        self._rows[0], self._forecaster, self.id = model, Forecaster(model), model.id
        self._progress.model_batch, self._progress.stale_at = model.batch, None
        return True

    def begin_season(self) -> None:
        self._forecaster = self.id = None
        progress = self._progress
        progress.model_batch, progress.counted_batch, progress.stale_at = 0, 0, None
        progress.followed_from = None

    def inform(self, bins: BinNumbers, bin: int, state: Edition2BinState) -> None:
        if self._forecaster:
            self._forecaster.inform(state, bin, bins.parts)

    def value_of(self, entry: BatchEntry) -> float | None:
        """Give what a subject's outcome would count as now, or None if it would not count."""
        if entry.state >= REJECTED:
            return None
        return self._stand_in if entry.value is None else entry.value

    def follow(
        self, state: Edition2BinState, batch: int, age: int, entry: BatchEntry, before: float | None
    ) -> None:
        """Bring a cohort up to date with a subject who is new, or whose value was `before`."""
        if not self._follows(batch):
            return
        cohort, after = _cohort_for(state, batch, entry, is_followed=True), self.value_of(entry)
        if after == before:
            return
        state.changed = True
        if before is not None and after is not None:
            revise_outcomes(cohort, batch, age, before, Moments.repeated(after, 1))
        elif before is not None:
            remove_outcomes(cohort, batch, before, 1)
        elif after is not None:
            add_outcomes(cohort, batch, Moments.repeated(after, 1))

    def add_batch(
        self, bin: int, state: Edition2BinState, batch: int, entries: Iterable[BatchEntry]
    ) -> None:
        needs_cohorts = self._keeps_cohorts and not self._follows(batch)
        for entry in entries:
            if (value := self.value_of(entry)) is not None:
                if needs_cohorts:
                    cohort = _cohort_for(state, batch, entry, is_followed=False)
                    add_outcomes(cohort, batch, Moments.repeated(value, 1))
                sums = _sums_of(state.sums, entry)
                if sums is None:
                    sums = LearnerSums(entry.treatment, _allowed(entry), Moments())
                    state.sums.append(sums)
                sums.moments.add(value)
                sums.batches += batch
                sums.last_batch = batch
                if batch > self._progress.counted_batch:
                    self._progress.counted_batch, self._progress.counted_bin = batch, bin

    def stale_bin(self, batch: int, deadline: int) -> int | None:
        """Name a bin with outcomes that the model lacks, once for each model that is overdue."""
        progress = self._progress
        if (
            progress.stale_at is None
            and progress.counted_batch > BATCH_GROWTH * progress.model_batch
        ):
            # The learner waits for the whole batch, in every bin.
            progress.stale_at = max(batch, progress.counted_batch + deadline + 1) + _GRACE_BATCHES
        return progress.counted_bin if batch == progress.stale_at else None

    def _follows(self, batch: int) -> bool:
        return self._progress.followed_from is not None and batch >= self._progress.followed_from


def status_cohorts(state: Edition2BinState, names: Sequence[str]) -> list[StatusCohort]:
    """Write a bin's cohorts for its status."""
    return [
        {
            "treatment": names[cohort.treatment],
            "allowed": [names[each] for each in cohort.allowed] if cohort.allowed else None,
            "moments": list(msgspec.structs.astuple(cohort.moments)),
            "batches": cohort.batches,
            "first_batch": cohort.first_batch,
            "last_batch": cohort.last_batch,
            "gains": None if cohort.gains is None else list(map(list, cohort.gains)),
        }
        for cohort in _cohorts(state)
    ]


def _cohorts(state: Edition2BinState) -> list[Cohort]:
    """Give a bin's cohorts. They begin with what it had counted when an amendment set `early`."""
    if state.cohorts is not None:
        return state.cohorts
    return [
        Cohort(each.treatment, each.allowed, copy(each.moments), each.batches, 0, each.last_batch)
        for each in state.sums
    ]


def _cohort_for(
    state: Edition2BinState, batch: int, entry: BatchEntry, *, is_followed: bool
) -> Cohort:
    cohorts = state.cohorts = _cohorts(state)
    return cohort_of(cohorts, entry.treatment, _allowed(entry), batch, is_followed=is_followed)


def _allowed(entry: BatchEntry) -> tuple[int, ...] | None:
    return entry.terms.allowed if entry.terms else None


def _sums_of(rows: Sequence[LearnerSums], entry: BatchEntry) -> LearnerSums | None:
    allowed = _allowed(entry)
    for row in rows:
        if row.treatment == entry.treatment and row.allowed == allowed:
            return row
    return None
