"""What can be read of an experiment, whether its log is in a state folder or on Kafka."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from stream_alloc.engine.state import State
from stream_alloc.events import Status
from stream_alloc.log.replay import ReplayedItem

NewState = Callable[[], State]


class Published(NamedTuple):
    """An output as it was sent out, and where it was found."""

    body: bytes
    place: str


class LogReader(Protocol):
    """Changes nothing, and may be used while the experiment runs."""

    def status(self, *, now: bool = False) -> list[Status]:
        """Each bin's latest status. With `now` it includes the open batch."""

    def history(self, new_state: NewState = State) -> Iterator[ReplayedItem]:
        """A replay that holds at least every item of the allocator.

        Its stages keep their rows in what `new_state` gives, which may be saved between items.
        """

    def verified_history(self, on_fault: Callable[[str], None]) -> Iterator[ReplayedItem]:
        """A replay of both stages, which reports whatever is stored and disagrees with it."""

    def published(self) -> Iterator[Published]:
        """Every output that had been sent out when `verified_history` began."""
