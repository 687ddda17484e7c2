"""The one loop that applies a log again. Audits, exports and statuses all read what it yields."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from msgspec import Struct

from stream_alloc.engine.allocator import Allocator
from stream_alloc.engine.chain import Chain
from stream_alloc.engine.items import (
    AllocatorItem,
    AnyItem,
    Enrol,
    Observe,
    RegistryItem,
    ReviseFurther,
)
from stream_alloc.engine.registry import Registry
from stream_alloc.engine.rows import AssignmentRow
from stream_alloc.engine.state import State, read_together
from stream_alloc.events import Output, Rejection, Status, WarningEvent
from stream_alloc.experiment import Experiment
from stream_alloc.log.draws import Draw, draw_of


class ReplayedItem(Struct, gc=False):
    """An item, and what it caused. One bin's items are in order, but two bins' need not be."""

    stage: Registry | Allocator[Any, Any]
    item: AnyItem
    events: list[Output]
    onward: list[AllocatorItem]  # what the registry passed to the allocator
    is_published: bool  # False if a worker may not have got this far
    # The stage may have gone on by the time that this is read, so the rest is noted at once.
    experiment_before: Experiment
    season: int = 0  # of the allocator, after the item
    draw: Draw | None = None  # of a subject who was randomised
    given: AssignmentRow | None = None  # of a report: what its subject was given
    is_late: bool = False  # of a report: the subject's batch had been counted


# Makes the state in which a replayed stage keeps its rows. It may be saved between two items.
NewState = Callable[[], State]
# A replayed item, or what was published of the events that no log holds.
LogNews = ReplayedItem | Rejection | WarningEvent
# Each call gives what has been logged or published since the last.
NextStretch = Callable[[], Iterator[LogNews]]


def replay(
    stage: Registry | Allocator[Any, Any], items: Iterable[Any], *, is_published: bool = True
) -> Iterator[ReplayedItem]:
    """Apply logged items to one stage, and yield each with what it caused."""
    for item in items:
        replayed = ReplayedItem(stage, item, [], [], is_published, stage.definition.experiment)
        if isinstance(stage, Registry):
            stage.apply(item, replayed.onward, replayed.events)
        else:
            stage.apply(item, replayed.events)
            replayed.season = stage.shared.season
            if isinstance(item, Observe):
                replayed.given = stage.given_to(item.outcome.subject)
                replayed.is_late = not stage.is_pending(item.outcome.subject, item.bin)
            elif isinstance(item, ReviseFurther):
                replayed.given = stage.given_to(item.outcome.subject)
            elif isinstance(item, Enrol) and not item.is_repeat:
                is_randomised = "outside" not in replayed.events[0]
                replayed.draw = draw_of(stage, item) if is_randomised else None
        yield replayed


def replay_chain(chain: Chain, items: Sequence[RegistryItem]) -> Iterator[ReplayedItem]:
    read_together(chain.registry.fetch(items))
    for registered in replay(chain.registry, items):
        yield registered
        yield from replay(chain.allocator, registered.onward)


def statuses_in(history: Iterable[ReplayedItem]) -> Iterator[Status]:
    return (event for each in history for event in each.events if event["type"] == "status")


def final_status(history: Iterable[ReplayedItem]) -> list[Status]:
    """Run a replay to its end, and return each bin's status then, with the open batch."""
    stages = dict.fromkeys(each.stage for each in history)
    return [status for stage in stages if isinstance(stage, Allocator) for status in stage.status()]
