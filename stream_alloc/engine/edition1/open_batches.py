"""Where a bin's batch keeps its outcomes until it is counted."""

from collections.abc import Iterable, Sequence

from msgspec import Struct

from stream_alloc.engine.rows import AssignmentRow, BatchKey
from stream_alloc.engine.state import Reads, State
from stream_alloc.policy import Moments, Stratum


class OpenBatch(Struct, array_like=True, gc=False):
    """The totals of one open batch, by treatment. The order of the fields is a stored format."""

    assigned: list[int]
    moments: list[Moments]
    awaited: int = 0


class BatchTotals:
    """Adds each outcome to its treatment's moments as it comes."""

    def __init__(self, state: State) -> None:
        self._batches = state.table(b"t", OpenBatch)

    def fetch(self, keys: Iterable[BatchKey]) -> Reads:
        return self._batches.fetch(keys)

    def fetch_to_count(self, keys: Sequence[BatchKey], due: int) -> Reads:
        return self.fetch(keys)

    def open(self, bin: int, batch: int, treatments: int) -> None:
        self._batches[bin, batch] = OpenBatch(
            [0] * treatments, [Moments() for _ in range(treatments)]
        )

    def is_open(self, bin: int, batch: int) -> bool:
        return self._batches[bin, batch] is not None

    def enrol(self, bin: int, given: AssignmentRow) -> None:
        batch = self._batches[bin, given.batch]
        assert batch
        batch.assigned[given.treatment] += 1
        batch.awaited += 1

    def observe(self, bin: int, given: AssignmentRow, value: float | None) -> bool:
        """Take a subject's outcome, and say whether the batch is now complete."""
        batch = self._batches[bin, given.batch]
        assert batch
        if value is not None:
            batch.moments[given.treatment].add(value)
        batch.awaited -= 1
        return not batch.awaited

    def take_if_ready(self, bin: int, due: int, number: int) -> list[Stratum] | None:
        """Remove the batch if it is complete, or is no later than the batch `due`."""
        batch = self._batches[bin, number]
        assert batch
        if batch.awaited and number > due:
            return None
        self._batches.discard((bin, number))
        return [Stratum(dict(enumerate(batch.assigned)), dict(enumerate(batch.moments)))]
