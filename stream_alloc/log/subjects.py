"""One row for each subject, from a replay of the log."""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

from stream_alloc.engine.allocator import Allocator
from stream_alloc.engine.items import Enrol, Observe
from stream_alloc.log.replay import ReplayedItem

State = Literal["counted", "pending", "missing", "late"]


class Subject(NamedTuple):
    """As in `status`, an outcome that has come is pending until its batch is counted."""

    subject: str
    bin: str
    batch: int
    treatment: str
    probability: float
    outcome: float | None
    state: State
    season: int


COLUMNS = dict(zip(Subject._fields, (str, str, int, str, float, float, str, int), strict=True))


def subjects(history: Iterable[ReplayedItem]) -> list[Subject]:
    """In order of batch, then of bin, then of assignment."""
    rows: dict[str, Subject] = {}
    homes: dict[str, tuple[int, Allocator[Any, Any]]] = {}
    for allocator, item, events, *_ in history:
        if not isinstance(allocator, Allocator):
            continue
        if isinstance(item, Enrol) and not item.is_repeat:
            [given] = events
            assert given["type"] == "assignment"
            homes.setdefault(given["bin"], (item.bin, allocator))
            rows[item.subject] = Subject(
                *(item.subject, given["bin"], given["batch"], given["treatment"]),
                *(given["probability"], None, "pending", allocator.shared.season),
            )
        elif isinstance(item, Observe):
            name = item.outcome.subject
            late = any(e["type"] == "rejection" and e["reason"] == "late_outcome" for e in events)
            state: State = "late" if late else "pending"
            rows[name] = rows[name]._replace(outcome=item.outcome.value, state=state)
    settled = (_settle(row, *homes[row.bin]) for row in rows.values())
    return sorted(settled, key=lambda row: (row.batch, homes[row.bin][0]))


def _settle(row: Subject, bin: int, allocator: Allocator[Any, Any]) -> Subject:
    if row.state == "late" or allocator.is_pending(row.subject, bin):
        return row
    return row._replace(state="missing" if row.outcome is None else "counted")
