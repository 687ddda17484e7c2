"""What an audit reads of an experiment, whether its log is in a state folder or on Kafka."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from stream_alloc.log.replay import ReplayedItem


class Published(NamedTuple):
    """An output as it was sent out, and where it was found."""

    body: bytes
    place: str


class AuditedLog(Protocol):
    """The two sides that an audit compares. Reading them changes nothing."""

    def verified_history(self, on_fault: Callable[[str], None]) -> Iterator[ReplayedItem]:
        """Replay both stages, and report whatever is stored and disagrees with that."""

    def published(self) -> Iterator[Published]:
        """Read every output that had been sent out when `verified_history` began."""
