"""The one loop that applies a log again. Audits, exports and statuses all read what it yields."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from stream_alloc.engine.allocator import Allocator
from stream_alloc.engine.embedded import Chain
from stream_alloc.engine.items import AllocatorItem, AnyItem, RegistryItem
from stream_alloc.engine.registry import Registry
from stream_alloc.events import Output, Status


class ReplayedItem(NamedTuple):
    """An item, and what it caused. One bin's items are in order, but two bins' need not be."""

    stage: Registry | Allocator[Any, Any]
    item: AnyItem
    events: list[Output]
    onward: list[AllocatorItem]  # what the registry passed to the allocator
    is_published: bool  # False if a worker may not have got this far


def replay(
    stage: Registry | Allocator[Any, Any], items: Iterable[Any], *, is_published: bool = True
) -> Iterator[ReplayedItem]:
    for item in items:
        replayed = ReplayedItem(stage, item, [], [], is_published)
        if isinstance(stage, Registry):
            stage.apply(item, replayed.onward, replayed.events)
        else:
            stage.apply(item, replayed.events)
        yield replayed


def replay_chain(chain: Chain, items: Sequence[RegistryItem]) -> Iterator[ReplayedItem]:
    chain.registry.prefetch(items)
    for registered in replay(chain.registry, items):
        yield registered
        yield from replay(chain.allocator, registered.onward)


def final_status(history: Iterable[ReplayedItem]) -> list[Status]:
    stages = dict.fromkeys(each.stage for each in history)
    return [status for stage in stages if isinstance(stage, Allocator) for status in stage.status()]
