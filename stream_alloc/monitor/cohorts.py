"""Tells the balance checks which of a bin's subjects were assigned with the same chances."""

from collections import deque
from typing import NamedTuple

from stream_alloc.engine.outputs import Revision
from stream_alloc.events import Status
from stream_alloc.monitor.e_process import FloatArray


class ChanceCohort(NamedTuple):
    """A run of a bin's subjects, in order of arrival, which lasts until the next cohort."""

    first: int
    chances: FloatArray | None = None  # in the long run, if they are known
    is_alike: bool = True  # False if the chances may have changed within it


class ChanceCohorts(deque[ChanceCohort]):
    """A bin's cohorts that have not all been counted, oldest first."""

    def holding(self, first: int, end: int) -> ChanceCohort | None:
        """Find the cohort in which all these subjects were assigned alike. Drop earlier ones."""
        while len(self) > 1 and self[1].first <= first:
            self.popleft()
        is_within = self[0].first <= first and (len(self) == 1 or end <= self[1].first)
        return self[0] if is_within and self[0].is_alike else None


class QuietBatches:
    """Finds the batches in which no intervention, such as a new model, changed the chances.

    A model comes with no status, but every bin's next status counts it among the interventions.
    """

    def __init__(self) -> None:
        self._earliest = {0: 0}  # by the number of interventions: a batch whose status had it

    def add(self, status: Status) -> bool:
        """Take a status, and say whether surely no intervention came among its new subjects."""
        count, batch = _interventions(status), status["batch"]
        self._earliest[count] = min(batch, self._earliest.get(count, batch))
        return self._earliest[count] < batch


def _interventions(status: Status) -> int:
    """Count the control events so far that closed no batch."""
    return Revision.of(status).controls - status["batch"]
