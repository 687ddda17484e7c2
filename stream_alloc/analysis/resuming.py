"""Lets a pass over a season's sums carry on from where it stopped at the last look."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import partial
from typing import Any, Generic, TypeVar

Part = TypeVar("Part")
# By what it is for: a pass's work so far, and the last batch that it has read.
KeptWork = dict[Hashable, tuple[Any, int]]


class Resumable(Generic[Part]):
    """Reads the sums up to a batch, as often as it is called.

    `read` takes the batch after which to begin. Whoever revises a sum must empty `kept`.
    """

    def __init__(
        self, read: Callable[[int], Iterator[Part]], last_batch: int, kept: KeptWork
    ) -> None:
        self.read, self.last_batch, self.kept = read, last_batch, kept

    def __call__(self) -> Iterator[Part]:
        return self.read(0)


def resume(
    sums: Callable[[], Iterable[Part]], key: Hashable
) -> tuple[Any, Callable[[], Iterable[Part]]]:
    """Take back the work that was kept, or None if none was, with the sums that it has not read."""
    if isinstance(sums, Resumable) and key in sums.kept:
        work, batch = sums.kept.pop(key)
        if batch <= sums.last_batch:
            return work, partial(sums.read, batch)
    return None, sums


def keep(sums: Callable[[], object], key: Hashable, work: object) -> None:
    """Keep work that has read all these sums, if they can be resumed."""
    if isinstance(sums, Resumable):
        sums.kept[key] = work, sums.last_batch


def remembered(sums: Callable[[], Iterable[Part]]) -> Callable[[], Iterable[Part]]:
    """Decode each sum only once, for a pass that must start afresh at every look."""
    if not isinstance(sums, Resumable):
        return sums
    known, unread = resume(sums, remembered)
    parts = [*(known or ()), *unread()]
    keep(sums, remembered, parts)
    return lambda: parts
