"""Which of a bin's subjects were assigned alike, and with what chances."""

from collections import deque
from typing import NamedTuple

from stream_alloc.engine.outputs import Revision
from stream_alloc.events import Status
from stream_alloc.monitor.e_process import Figures


class Stretch(NamedTuple):
    """A bin's subjects in their order of arrival, up to the next stretch."""

    first: int
    chances: Figures | None = None  # in the long run, if they are known
    is_alike: bool = True


class Stretches(deque[Stretch]):
    def holding(self, first: int, end: int) -> Stretch | None:
        """The one in which these subjects were all assigned alike. Earlier ones are dropped."""
        while len(self) > 1 and self[1].first <= first:
            self.popleft()
        is_within = self[0].first <= first and (len(self) == 1 or end <= self[1].first)
        return self[0] if is_within and self[0].is_alike else None


class QuietBatches:
    """A model comes with no status, but every bin's next one counts it among the interventions."""

    def __init__(self) -> None:
        self._earliest = {0: 0}  # by the number of interventions: a batch whose status had it

    def add(self, status: Status) -> bool:
        """Whether it is certain that no intervention came among this status's new subjects."""
        count, batch = interventions(status), status["batch"]
        self._earliest[count] = min(batch, self._earliest.get(count, batch))
        return self._earliest[count] < batch


def interventions(status: Status) -> int:
    """The control events so far that closed no batch."""
    return Revision.of(status).controls - status["batch"]
