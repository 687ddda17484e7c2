"""What every store provides."""

from typing import Protocol

from stream_alloc.engine.state import Shard


class StoreUnavailable(Exception):
    """The store cannot answer for now. Open the shard again later, and carry on from its state."""


class WriteRefused(StoreUnavailable):
    """The store answers, but is full or read-only."""


class Superseded(StoreUnavailable):
    """The shard is no longer as this handle left it.

    Reads fail too: a worker that saw a successor's rows could publish something different.
    """

    def __init__(self, shard: str) -> None:
        super().__init__(f"the store's {shard} was changed by another worker, or lost")


class Store(Protocol):
    """Keeps the checkpoints of many partitions, each in a shard of its own."""

    def shard(self, name: str) -> Shard:
        """Open a shard. The handle works until the shard is written through another one."""

    def check(self) -> None:
        """Raise `StoreUnavailable` unless a write works now."""

    def close(self) -> None: ...
