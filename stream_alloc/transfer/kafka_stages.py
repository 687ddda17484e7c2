"""Works out what workers would have written to Kafka, had they been sent a folder's log."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, groupby
from operator import attrgetter
from typing import NamedTuple

from msgspec.structs import replace

from stream_alloc.engine.editions import edition_of
from stream_alloc.engine.intake import Invalid
from stream_alloc.engine.items import AllocatorItem, AnyItem, ControlItem, RegistryItem
from stream_alloc.engine.manifest import Manifest
from stream_alloc.engine.state import read_together
from stream_alloc.events import Output
from stream_alloc.flow.intake_task import registry_partition
from stream_alloc.flow.output_buffer import BY_BIN, BY_SUBJECT, Address, OutputBuffer
from stream_alloc.flow.stage import AllocatorStage, route_by_bin
from stream_alloc.log.following import ScratchStates
from stream_alloc.log.kafka_replay import stage_config
from stream_alloc.transfer.passages import Passage, answered_in

# Below any offset, so that the intake's first events follow the copied ones.
_FIRST_POSITION = -(10**12)


class _Handover(NamedTuple):
    """An item on its way from a partition of the registry to one of the allocator."""

    sender: int
    receiver: int
    item: AnyItem


@dataclass
class _UnsentRecord:
    """Stands in for a record that a stage has fetched."""

    offset: int
    value: bytes | None
    key: bytes | None = None
    timestamp: int = 0
    headers: Sequence[tuple[str, bytes]] = ()


class KafkaStages:
    """Runs every partition of the registry and the allocator.

    Workers may interleave two registries' items in any way. Here the folder's order is kept, so
    every subject gets the draw that it had.
    """

    def __init__(self, manifest: Manifest, secret: str, states: ScratchStates) -> None:
        self._partitions, self._states = manifest.partitions, states
        config = stage_config(manifest, secret)
        registry = edition_of(config.experiment).registry
        self._registries = [
            registry(config.experiment, states.new_state(), leader=partition == 0)
            for partition in range(self._partitions[BY_SUBJECT])
        ]
        self._allocators = [
            AllocatorStage(config, partition, states.new_state(), published=0)
            for partition in range(self._partitions[BY_BIN])
        ]
        # In a folder, a model shares the number of its boundary. Kafka would take it for a repeat.
        self._positions = count(_FIRST_POSITION)

    def records_for(self, passage: Passage) -> OutputBuffer:
        """Apply the next passage, and return all that must be published for it."""
        items: list[RegistryItem] = []
        handovers: list[_Handover] = []
        rejections: list[Output] = []
        for item in passage.read:
            if isinstance(item, Invalid):
                rejections.append(item.rejection)
            else:
                items.append(replace(item, position=next(self._positions)))
                handovers += self._register(items[-1], rejections)
        buffer = OutputBuffer(self._partitions)
        buffer.add_events(rejections)
        self._add_by_subject(items, buffer)
        self._add_by_bin(handovers, buffer)
        self._allocate(buffer)
        passage.check(
            answer
            for address, records in buffer.records.items()
            if address.topic == "assignments"
            for answer in answered_in(b"\n".join(record.value for record in records))
        )
        self._states.save_if_full()
        return buffer

    def _register(self, item: RegistryItem, rejections: list[Output]) -> Iterator[_Handover]:
        for sender in self._registries_for(item):
            onward: list[AllocatorItem] = []
            self._registries[sender].apply(item, onward, rejections)
            for receiver, lane in enumerate(route_by_bin(onward, len(self._allocators))):
                yield from (_Handover(sender, receiver, work) for work in lane)

    def _registries_for(self, item: RegistryItem) -> Sequence[int]:
        if isinstance(item, ControlItem):
            return range(len(self._registries))
        return [registry_partition(item.subject, len(self._registries))]

    def _add_by_subject(self, items: list[RegistryItem], buffer: OutputBuffer) -> None:
        """Have the first input partition send every item, and the others only their markers."""
        lanes: list[list[AnyItem]] = [[] for _ in self._registries]
        for item in items:
            for partition in self._registries_for(item):
                lanes[partition].append(item)
        buffer.add_items(BY_SUBJECT, 0, 0, lanes)
        markers: list[AnyItem] = [item for item in items if isinstance(item, ControlItem)]
        for sender in range(1, self._partitions["arrivals"] + self._partitions["outcomes"]):
            buffer.add_items(BY_SUBJECT, sender, 0, [markers] * len(lanes))

    def _add_by_bin(self, handovers: list[_Handover], buffer: OutputBuffer) -> None:
        """Begin a new record whenever the sender changes, which keeps the order."""
        for receiver in range(len(self._allocators)):
            received = (each for each in handovers if each.receiver == receiver)
            for sender, run in groupby(received, attrgetter("sender")):
                lanes: list[list[AnyItem]] = [[] for _ in self._allocators]
                lanes[receiver] = [each.item for each in run]
                buffer.add_items(BY_BIN, sender, 0, lanes)

    def _allocate(self, buffer: OutputBuffer) -> None:
        """Have each allocator read its new records, and add what it publishes."""
        for partition, stage in enumerate(self._allocators):
            records = buffer.records.get(Address(BY_BIN, partition), ())
            numbered = enumerate(records, stage.offset)
            stage.feed(_UnsentRecord(offset, record.value) for offset, record in numbered)
            while stage.has_work:
                read_together(stage.load())
                stage.work(buffer)
