"""A treatment's figures in a status."""

from collections.abc import Iterable
from typing import Any, cast

from stream_alloc.engine.outputs import UNTRIED
from stream_alloc.events import Status, TreatmentStatus

COUNTS = ("assigned", "counted", "pending", "missing")
LATER_COUNTS = ("rejected", "excluded", "clipped")  # from edition 2 on; clipped is part of counted


def cells_of(status: Status, treatments: Iterable[str]) -> list[TreatmentStatus]:
    """In this order. A status from before an amendment has no figures for what that added."""
    return [status["treatments"].get(name, UNTRIED) for name in treatments]


def count_in(cell: TreatmentStatus, count: str) -> int:
    return int(cast(dict[str, Any], cell).get(count, 0))


def total(status: Status, count: str) -> int:
    return sum(count_in(cell, count) for cell in status["treatments"].values())


def largest(statuses: list[Status], count: int) -> list[Status]:
    """The bins with the most subjects, in their own order."""
    chosen = sorted(range(len(statuses)), key=lambda i: -total(statuses[i], "assigned"))[:count]
    return [statuses[index] for index in sorted(chosen)]


def counts_to_show(statuses: list[Status]) -> list[str]:
    """The later ones only where there are any."""
    later = [count for count in LATER_COUNTS if any(total(each, count) for each in statuses)]
    return [*COUNTS, *later]
