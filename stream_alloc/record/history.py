"""A log replayed through the allocator, one item at a time."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from stream_alloc.engine.allocator import Allocator
from stream_alloc.engine.items import AllocatorItem
from stream_alloc.events import Output, Status


class Step(NamedTuple):
    """The steps of one bin are in order. Those of different bins need not be."""

    allocator: Allocator
    item: AllocatorItem
    events: list[Output]


def replay(allocator: Allocator, items: Iterable[AllocatorItem]) -> Iterator[Step]:
    for item in items:
        events: list[Output] = []
        allocator.apply(item, events)
        yield Step(allocator, item, events)


def final_status(steps: Iterable[Step]) -> list[Status]:
    allocators = dict.fromkeys(step.allocator for step in steps)
    return [status for allocator in allocators for status in allocator.status()]
