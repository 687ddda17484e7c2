"""Rejects what is sent to any partition of the control topic but the first."""

from collections import deque
from collections.abc import Sequence

from stream_alloc.engine.rejections import Origin, rejection
from stream_alloc.engine.state import Reads
from stream_alloc.flow.commit import Progress
from stream_alloc.flow.output_buffer import Address, OutputBuffer
from stream_alloc.flow.stage import ROUND_ITEMS, Fetched

_MESSAGE = "control events act only on partition 0, so this one did nothing: send it again there"


class StrayControlTask:
    """Rejects the events of one added partition of the control topic.

    Such an event cannot be given its place: later ones on partition 0 may have acted.
    """

    is_full = False

    def __init__(self, experiment_name: str, address: Address, start: Progress) -> None:
        self._name, self._address = experiment_name, address
        self.offset = self._fetched_to = start.offset
        self._fetched: deque[Fetched] = deque()

    @property
    def has_work(self) -> bool:
        return self.offset < self._fetched_to

    @property
    def progress(self) -> Progress:
        return Progress(self.offset)

    def feed(self, records: Sequence[Fetched], position: int) -> None:
        self._fetched.extend(records)
        self._fetched_to = position

    def load(self) -> Reads:
        return iter(())

    def work(self, buffer: OutputBuffer) -> None:
        for _ in range(min(len(self._fetched), ROUND_ITEMS)):
            record = self._fetched.popleft()
            origin, body = Origin(*self._address, record.offset), record.value or b""
            buffer.add_events([rejection(self._name, origin, "invalid_event", _MESSAGE, body)])
            buffer.handled[self._address.topic] += 1
        self.offset = self._fetched[0].offset if self._fetched else self._fetched_to

    def save(self) -> None:
        """Do nothing, since the broker keeps the progress."""
