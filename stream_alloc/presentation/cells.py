"""Reads the counts of each treatment out of status events."""

from collections.abc import Iterable
from typing import Any, cast

from stream_alloc.engine.outputs import UNTRIED
from stream_alloc.events import Status, TreatmentStatus
from stream_alloc.experiment import Experiment

COUNTS = ("assigned", "counted", "pending", "missing")
LATER_COUNTS = ("rejected", "excluded", "clipped")  # from edition 2 on; clipped is part of counted


def cells_of(status: Status, treatments: Iterable[str]) -> list[TreatmentStatus]:
    """Return the figures of these treatments in one bin, in the order given.

    A treatment that an amendment added after this status is shown as untried.
    """
    return [status["treatments"].get(name, UNTRIED) for name in treatments]


def count_in(cell: TreatmentStatus, count: str) -> int:
    return int(cast(dict[str, Any], cell).get(count, 0))


def total(status: Status, count: str) -> int:
    return sum(count_in(cell, count) for cell in status["treatments"].values())


def largest(statuses: list[Status], count: int) -> list[Status]:
    """Pick the `count` bins with the most subjects, and keep them in their original order."""
    chosen = sorted(range(len(statuses)), key=lambda i: -total(statuses[i], "assigned"))[:count]
    return [statuses[index] for index in sorted(chosen)]


def name_of(count: str, experiment: Experiment) -> str:
    """Name a count for a reader. An outcome that a number stands in for is not missing."""
    stand_in = experiment.outcome.missing
    return f"taken as {stand_in:g}" if count == "missing" and stand_in != "ignore" else count


def counts_to_show(statuses: list[Status]) -> list[str]:
    """Choose a table's columns: the usual counts, and any other that is not zero everywhere."""
    later = [count for count in LATER_COUNTS if any(total(each, count) for each in statuses)]
    return [*COUNTS, *later]
