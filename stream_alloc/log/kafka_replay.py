"""Replays the allocator's log on Kafka, and can carry on as that grows."""

from collections.abc import AsyncGenerator, Iterator

from stream_alloc.engine.items import Observe
from stream_alloc.engine.manifest import Manifest
from stream_alloc.errors import Refusal
from stream_alloc.experiment import Experiment
from stream_alloc.flow.output_buffer import BY_BIN, BY_SUBJECT, REJECTED, Address
from stream_alloc.flow.stage import AllocatorStage, RegistryStage, StageConfig
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.scan import addresses, extents, iterate, scan
from stream_alloc.log.kafka_log import read_log
from stream_alloc.log.rejections import rejections_among, unmatched_warnings_among
from stream_alloc.log.replay import LogNews, NewState, ReplayedItem, replay


def stage_config(manifest: Manifest, secret: str) -> StageConfig:
    return StageConfig(manifest.experiment(), secret, manifest.partitions)


async def replay_stretch(
    broker: Broker,
    stage: AllocatorStage | RegistryStage,
    address: Address,
    offsets: range,
    *,
    is_published: bool = True,
) -> AsyncGenerator[list[ReplayedItem], None]:
    """Apply these records of one log partition to its stage, a round at a time."""
    machine = stage.allocator if isinstance(stage, AllocatorStage) else stage.registry
    async for _, records in scan(broker, {address: offsets}):
        stage.feed(records)
        while stage.has_work:
            yield list(replay(machine, stage.take().items, is_published=is_published))


class KafkaReplay:
    """Replays every partition in turn. Each call reads on from where the last one ended."""

    def __init__(
        self, broker: Broker, experiment: Experiment, secret: str, new_state: NewState
    ) -> None:
        self._broker, self._experiment, self._secret = broker, experiment, secret
        self._new_state = new_state
        self._log_id: str | None = None
        self._stages: dict[Address, AllocatorStage] = {}
        self._registries: dict[Address, RegistryStage] = {}
        self._has_matched_an_outcome = False
        self._next_rejection = 0

    def items(self) -> Iterator[ReplayedItem]:
        return iterate(self._broker, self._items())

    def items_and_rejections(self) -> Iterator[LogNews]:
        """Read the items, and then the rejections, since an invalid arrival is in no log."""
        for each in self.items():
            if isinstance(each.item, Observe):
                self._has_matched_an_outcome = True
            yield each
        if not self._has_matched_an_outcome:
            yield from iterate(self._broker, self._registered())
        yield from iterate(self._broker, self._rejections())

    async def _items(self) -> AsyncGenerator[list[ReplayedItem], None]:
        if self._stages:
            held = await extents(self._broker, self._stages)
            if all(held[address].stop == stage.offset for address, stage in self._stages.items()):
                return
        await self._check_log()
        for address, offsets in (await extents(self._broker, self._stages)).items():
            stage = self._stages[address]
            unread = range(stage.offset, offsets.stop)
            async for chunk in replay_stretch(self._broker, stage, address, unread):
                yield chunk

    async def _registered(self) -> AsyncGenerator[list[ReplayedItem], None]:
        """Replay the registry too, since outcomes that match no subject get no further."""
        for address, offsets in (await extents(self._broker, self._registries)).items():
            stage = self._registries[address]
            unread = range(stage.offset, offsets.stop)
            async for chunk in replay_stretch(self._broker, stage, address, unread):
                yield chunk

    async def _check_log(self) -> None:
        """Set the stages up at the first call, and later make sure that it is the same log."""
        manifest = await read_log(self._broker, self._experiment, self._secret)
        if self._log_id is None:
            self._log_id, config = manifest.log_id, stage_config(manifest, self._secret)
            for address in addresses(manifest.partitions, BY_BIN):
                self._stages[address] = AllocatorStage(
                    config, address.partition, self._new_state(), 0
                )
            for address in addresses(manifest.partitions, BY_SUBJECT):
                state = self._new_state()
                self._registries[address] = RegistryStage(config, address.partition, state, 0)
        elif manifest.log_id != self._log_id:
            raise Refusal("the log was recreated while it was being read")

    async def _rejections(self) -> AsyncGenerator[list[LogNews], None]:
        held = (await extents(self._broker, [REJECTED]))[REJECTED]
        unread = range(max(held.start, self._next_rejection), held.stop)
        async for _, records in scan(self._broker, {REJECTED: unread}):
            bodies = [each.value or b"" for each in records]
            yield [*rejections_among(bodies), *unmatched_warnings_among(bodies)]
        self._next_rejection = held.stop
