"""Checks the log's order by the brokers' clocks: no arrival may pass a withdrawal or pause."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import AsyncIterator, Iterable, Sequence
from typing import NamedTuple

from stream_alloc.engine.allocator import Allocator
from stream_alloc.engine.items import ArrivalItem, ControlItem, Enrol
from stream_alloc.flow.intake_task import CLOCK_SKEW_MS
from stream_alloc.flow.output_buffer import Address
from stream_alloc.inputs.kinds import KINDS
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.scan import extents, scan
from stream_alloc.log.replay import ReplayedItem

_BROKER_TIME = 1


class _Given(NamedTuple):
    """A treatment that was given, and the next event in the log that stopped it."""

    subject: str
    treatment: str
    stop: ControlItem


class WithdrawalCheck:
    """Finds arrivals that were given a treatment after its withdrawal, or a pause, was taken.

    Give it the replay of every allocator, then of each registry, and then read its `faults`.
    """

    def __init__(self) -> None:
        self._treatments: dict[str, str] = {}  # by subject
        self._stops: dict[int, ControlItem] = {}  # each withdrawal and pause, by its offset
        self._stopped_at: defaultdict[str, list[int]] = defaultdict(list)  # offsets, by treatment
        self._last_control: dict[object, int] = {}  # by registry
        self._given: defaultdict[Address, dict[int, _Given]] = defaultdict(dict)  # by offset

    def add(self, chunk: Iterable[ReplayedItem]) -> None:
        for each in chunk:
            if isinstance(each.stage, Allocator):
                self._add_from_allocator(each)
            elif isinstance(each.item, ControlItem):
                self._last_control[each.stage] = each.item.position
            elif isinstance(each.item, ArrivalItem) and _enrols(each):
                self._add_arrival(each.item, self._last_control.get(each.stage, -1))

    async def faults(self, broker: Broker) -> AsyncIterator[str]:
        """Describe each such arrival. Those that retention has deleted are passed over."""
        stretches = {}
        for address, held in (await extents(broker, self._given)).items():
            offsets = self._given[address]
            stretches[address] = range(
                max(held.start, min(offsets)), min(held.stop, max(offsets) + 1)
            )
        async for address, records in scan(broker, stretches):
            for record in records:
                given = self._given[address].get(record.offset)
                late = record.timestamp - (given.stop.time or 0) if given else 0
                if given and late > CLOCK_SKEW_MS and record.timestamp_type == _BROKER_TIME:
                    is_pause = given.stop.treatment is None
                    what = "enrolment was paused" if is_pause else "it was withdrawn"
                    yield (
                        f"{given.subject!r} was given {given.treatment!r}, but arrived "
                        f"{late / 1000:.1f} s after {what} "
                        f"({broker.describe(address)} offset {record.offset})"
                    )

    def _add_from_allocator(self, each: ReplayedItem) -> None:
        item = each.item
        if isinstance(item, Enrol) and not item.is_repeat:
            for event in each.events:
                if event["type"] == "assignment":
                    self._treatments[item.subject] = event["treatment"]
        elif isinstance(item, ControlItem) and KINDS[item.action].has_strict_cut:
            self._add_stop(item, each.experiment_before.treatments)

    def _add_stop(self, stop: ControlItem, treatments: Sequence[str]) -> None:
        """Note an event that stops one treatment, or all of them if it names none."""
        if stop.position not in self._stops and not stop.is_copied:
            self._stops[stop.position] = stop
            for name in treatments if stop.treatment is None else [treatments[stop.treatment]]:
                self._stopped_at[name].append(stop.position)

    def _add_arrival(self, arrival: ArrivalItem, last_control: int) -> None:
        treatment = self._treatments.pop(arrival.subject, "")
        offsets = self._stopped_at.get(treatment, [])
        index = bisect_right(offsets, last_control)
        if index < len(offsets) and not arrival.is_copied:
            given = _Given(arrival.subject, treatment, self._stops[offsets[index]])
            self._given[Address("arrivals", arrival.partition or 0)][arrival.position] = given


def _enrols(replayed: ReplayedItem) -> bool:
    return any(isinstance(item, Enrol) and not item.is_repeat for item in replayed.onward)
