"""Holds each batch of a simulated run until every bin has counted it."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from stream_alloc.policy import Stratum


class BinBatch(NamedTuple):
    """One bin's part of a batch. The bin has the experiment's own number."""

    batch: int
    ready_at: int
    bin: int
    strata: Sequence[Stratum]


class HeldBatches:
    """Gives out whole batches in order, for the learner and for `drop_losers`."""

    def __init__(self) -> None:
        self._held: deque[list[BinBatch]] = deque()

    def hold(self, part: BinBatch) -> None:
        if not self._held or self._held[-1][0].batch != part.batch:
            self._held.append([])
        self._held[-1].append(part)

    def release(self, now: int) -> Iterator[list[BinBatch]]:
        """Take out those that are whole once the batch `now` has closed."""
        while self._held and all(each.ready_at <= now for each in self._held[0]):
            yield self._held.popleft()

    def clear(self) -> None:
        self._held.clear()
