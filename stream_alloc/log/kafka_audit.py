"""What an audit reads on Kafka, with the checks that only Kafka's logs need."""

import hashlib
from collections import defaultdict
from collections.abc import AsyncGenerator, Callable, Iterator, Mapping
from typing import Any, NamedTuple

import msgspec

from stream_alloc.engine.state import State
from stream_alloc.experiment import Experiment
from stream_alloc.flow.barriers import SenderChannel
from stream_alloc.flow.output_buffer import (
    BY_BIN,
    BY_SUBJECT,
    DECISIONS,
    MANIFEST_KEY,
    REJECTED,
    STATUS,
    Address,
    decode_envelope,
)
from stream_alloc.flow.stage import AllocatorStage, RegistryStage, StageConfig, route_by_bin
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.offsets import committed
from stream_alloc.kafka.scan import addresses, extents, iterate, scan
from stream_alloc.log.kafka_log import read_log, warn_of_stray_controls
from stream_alloc.log.kafka_replay import replay_stretch, stage_config
from stream_alloc.log.reader import Published
from stream_alloc.log.replay import ReplayedItem
from stream_alloc.log.withdrawals import WithdrawalCheck


class KafkaAudit:
    """Gives an audit the replay of both stages, and what the workers published."""

    def __init__(self, broker: Broker, experiment: Experiment, secret: str) -> None:
        self._broker, self._experiment, self._secret = broker, experiment, secret
        self._outputs: dict[Address, range] = {}

    def verified_history(self, on_fault: Callable[[str], None]) -> Iterator[ReplayedItem]:
        return iterate(self._broker, self._verified_history(on_fault))

    def published(self) -> Iterator[Published]:
        return iterate(self._broker, self._published())

    async def _verified_history(
        self, on_fault: Callable[[str], None]
    ) -> AsyncGenerator[list[ReplayedItem], None]:
        """Replay both stages. Workers may be running, so effects are measured before causes."""
        broker = self._broker
        config = stage_config(await read_log(broker, self._experiment, self._secret), self._secret)
        async with broker.admin() as admin:
            due = await committed(admin, broker, "registry")
            due |= await committed(admin, broker, "allocator")
        await warn_of_stray_controls(broker)
        outputs = [*addresses(config.partitions, "assignments"), DECISIONS, STATUS, REJECTED]
        self._outputs = await extents(broker, outputs)
        by_bin = await extents(broker, addresses(config.partitions, BY_BIN))
        by_subject = await extents(broker, addresses(config.partitions, BY_SUBJECT))
        handovers, withdrawals = _Handovers(len(by_bin)), WithdrawalCheck()
        await handovers.read(broker, by_bin)
        for address, offsets in (by_bin | by_subject).items():
            cut = min(due[address].offset, offsets.stop) if address in due else offsets.stop
            async for chunk in self._replay(config, address, offsets, cut):
                if address.topic == BY_SUBJECT:
                    handovers.add_replayed(address.partition, chunk)
                withdrawals.add(chunk)
                yield chunk
        async for fault in withdrawals.faults(broker):
            on_fault(fault)
        for path in handovers.mismatches():
            place = broker.describe(Address(BY_BIN, path.receiver))
            on_fault(f"{place} differs from the replay of registry partition {path.sender}")

    async def _replay(
        self, config: StageConfig, address: Address, offsets: range, published: int
    ) -> AsyncGenerator[list[ReplayedItem], None]:
        kind = AllocatorStage if address.topic == BY_BIN else RegistryStage
        stage = kind(config, address.partition, State(), 0)
        for stretch, is_published in ((offsets[:published], True), (offsets[published:], False)):
            async for chunk in replay_stretch(
                self._broker, stage, address, stretch, is_published=is_published
            ):
                yield chunk

    async def _published(self) -> AsyncGenerator[list[Published], None]:
        async for address, records in scan(self._broker, self._outputs):
            place = self._broker.describe(address)
            yield [
                Published(each.value or b"", f"{place} offset {each.offset}") for each in records
            ]


class _Path(NamedTuple):
    """The way from one partition of the registry to one of the allocator."""

    sender: int  # a partition of the registry
    receiver: int  # a partition of the allocator's log


class _Digest:
    """A hash of a stream of items, and how many they were."""

    def __init__(self) -> None:
        self.count = 0
        self.hash = hashlib.blake2b()

    def add(self, items: list[Any]) -> None:
        self.count += len(items)
        self.hash.update(b"".join(map(msgspec.msgpack.encode, items)))


class _Handovers:
    """Checks that the allocator's log holds just what a replay of the registry passes on."""

    def __init__(self, partitions: int) -> None:
        self._partitions = partitions
        self._logged: defaultdict[_Path, _Digest] = defaultdict(_Digest)
        self._replayed: defaultdict[_Path, _Digest] = defaultdict(_Digest)

    async def read(self, broker: Broker, by_bin: Mapping[Address, range]) -> None:
        channels: defaultdict[_Path, SenderChannel] = defaultdict(SenderChannel)
        async for address, records in scan(broker, by_bin):
            for record in records:
                if record.key != MANIFEST_KEY:
                    envelope = decode_envelope(record.value)
                    path = _Path(envelope.sender, address.partition)
                    self._logged[path].add(channels[path].admit(envelope.items))

    def add_replayed(self, sender: int, chunk: list[ReplayedItem]) -> None:
        onward = (item for each in chunk for item in each.onward)
        for receiver, items in enumerate(route_by_bin(onward, self._partitions)):
            if items:
                path = _Path(sender, receiver)
                room = max(0, self._logged[path].count - self._replayed[path].count)
                self._replayed[path].add(items if chunk[0].is_published else items[:room])

    def mismatches(self) -> list[_Path]:
        return [
            path
            for path, logged in self._logged.items()
            if logged.hash.digest() != self._replayed[path].hash.digest()
        ]
