"""The model in force under `pooled`, and the sums from which the next one is fitted."""

from collections.abc import Iterable, Sequence
from math import prod

import msgspec

from stream_alloc.engine.definition import Definition
from stream_alloc.engine.edition2.open_batches import REJECTED, BatchEntry
from stream_alloc.engine.intake import InvalidEvent
from stream_alloc.engine.rows import AllocatorState
from stream_alloc.engine.state import State
from stream_alloc.events import ModelEvent
from stream_alloc.policy import Moments
from stream_alloc.policy.bin_numbers import BinNumbers
from stream_alloc.policy.edition2.pooled import BATCH_GROWTH, Forecaster, Model
from stream_alloc.policy.edition2.state import Edition2BinState, LearnerSums

_GRACE_BATCHES = 3


def model_of(event: ModelEvent) -> Model:
    """Convert a learner's event to a model. Raises `InvalidEvent` if its tables do not fit."""
    model = msgspec.convert(event, Model)
    sizes = dict(enumerate(map(len, model.factors)))
    for term in model.terms:
        rows = prod(sizes.get(each, 0) for each in term.factors)
        widths = set(map(len, term.effects + term.errors))
        if not rows == len(term.effects) == len(term.errors) or widths != {len(model.treatments)}:
            raise InvalidEvent("terms must have a row for each combination of their factors' parts")
    return model


class _ModelProgress(msgspec.Struct, array_like=True):
    """How far the model in force lags behind the outcomes that have been counted."""

    model_batch: int = 0  # of the model in force, if there is one
    counted_batch: int = 0  # the latest with an outcome that this partition has counted
    counted_bin: int = 0
    stale_at: int | None = None  # the batch by which a newer model should have come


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

    def forget(self) -> None:
        self._forecaster = self.id = None
        progress = self._progress
        progress.model_batch, progress.counted_batch, progress.stale_at = 0, 0, None

    def inform(self, bins: BinNumbers, bin: int, state: Edition2BinState) -> None:
        if self._forecaster:
            self._forecaster.inform(state, bin, bins.parts)

    def add_batch(
        self,
        bin: int,
        state: Edition2BinState,
        batch: int,
        entries: Iterable[BatchEntry],
        stand_in: float | None,
    ) -> None:
        for entry in entries:
            value = stand_in if entry.value is None else entry.value
            if entry.state < REJECTED and value is not None:
                sums = _sums_of(state.sums, entry)
                if sums is None:
                    allowed = entry.terms.allowed if entry.terms else None
                    sums = LearnerSums(entry.treatment, allowed, Moments())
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


def _sums_of(rows: Sequence[LearnerSums], entry: BatchEntry) -> LearnerSums | None:
    allowed = entry.terms.allowed if entry.terms else None
    for row in rows:
        if row.treatment == entry.treatment and row.allowed == allowed:
            return row
    return None
