"""Runs the registry or the allocator, with their checkpoints in a store."""

import logging
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack

from stream_alloc.engine.state import State
from stream_alloc.errors import Refusal
from stream_alloc.flow.intake_task import sender_address
from stream_alloc.flow.output_buffer import BY_SUBJECT, Address, OutputBuffer
from stream_alloc.flow.stage import AllocatorStage, RegistryStage, Stage
from stream_alloc.kafka.consumer import Fetch
from stream_alloc.kafka.offsets import committed
from stream_alloc.kafka.scan import extents
from stream_alloc.stores import Store
from stream_alloc.stores.owner import claim
from stream_alloc.worker.runner import Runner, RunnerContext
from stream_alloc.worker.snapshots import Snapshots
from stream_alloc.worker.waits import Wait

logger = logging.getLogger(__name__)

_REPORT_SECONDS = 2.0


class StageRunner(Runner[Stage]):
    """Runs one stage on the partitions of its log that the group gives this worker."""

    def __init__(
        self,
        context: RunnerContext,
        name: str,
        kind: type[RegistryStage | AllocatorStage],
        store: Store,
        snapshots: Snapshots | None = None,
    ) -> None:
        super().__init__(context, name, (kind.topic,))
        self._kind = kind
        self._store, self._snapshots = store, snapshots
        self._rebuilding = False
        self._next_report = 0.0

    @property
    def is_ready(self) -> bool:
        return super().is_ready and not self._rebuilding

    @property
    def held(self) -> int:
        return sum(stage.aligner.held for stage in self.tasks.values())

    @property
    def shards(self) -> list[str]:
        return [self._shard_name(address) for address in self.tasks]

    def waits(self) -> Iterator[Wait]:
        """Name the partitions that have yet to pass a control event, which others have passed."""
        partitions = self._context.config.partitions
        for stage in self.tasks.values():
            for sender, offset in stage.aligner.awaited.items():
                if self._kind is RegistryStage:
                    address = sender_address(partitions, sender)
                else:
                    address = Address(BY_SUBJECT, sender)
                cause = (
                    f"{self._broker.describe(address)} to pass a control event: arrivals wait "
                    "meanwhile. Its worker may be down or behind, or its log may name a cause"
                )
                yield Wait(self.name, address, offset, True, cause)

    async def publish(self, buffer: OutputBuffer) -> None:
        if traces := self._context.traces:
            await traces.add_headers(buffer)
        await super().publish(buffer)
        if self._rebuilding:
            self._report_rebuild()
            return
        counters = self._context.counters
        for stage in self.tasks.values():
            if isinstance(stage, AllocatorStage):
                shared = stage.allocator.shared
                counters.batch = shared.batch
                milliseconds = shared.last_boundary
                counters.last_boundary = None if milliseconds is None else milliseconds / 1000
                break

    async def _connect(self, stack: AsyncExitStack) -> None:
        # A stage that could publish but not save would publish the same again at each retry.
        self._store.check()
        claim(self._store, self._context.manifest)

    def _runs(self, address: Address) -> bool:
        """Pass over partitions that were added to a log, since no item is sent to them."""
        return address.partition < self._context.config.partitions[address.topic]

    async def _open(self, wanted: list[Address]) -> dict[Address, Stage]:
        if self._snapshots:
            await self._snapshots.restore(list(map(self._shard_name, wanted)), self._note_progress)
        async with self._broker.admin() as admin:
            published = await committed(admin, self._broker, self.name)
        stages: dict[Address, Stage] = {}
        for address in wanted:
            shard = self._store.shard(self._shard_name(address))
            offset = published[address].offset if address in published else 0
            stages[address] = self._kind(
                self._context.config, address.partition, State(shard), offset
            )
        for address, held in (await extents(self._broker, wanted)).items():
            reached = max(stages[address].offset, stages[address].published)
            if reached > held.stop:
                raise Refusal(
                    f"{self._broker.describe(address)} ends at offset {held.stop}, but the "
                    f"{self.name} had reached {reached}: the log was truncated"
                )
        self._rebuilding = any(stage.offset < stage.published for stage in stages.values())
        self._next_report = 0.0
        return stages

    async def _feed(self, fetched: Fetch) -> None:
        for partition, records in fetched.items():
            if stage := self.tasks.get(self._broker.address_of(partition)):
                stage.feed(records)

    def _shard_name(self, address: Address) -> str:
        return f"{self._context.manifest.log_id}:{self.name}:{address.partition}"

    def _report_rebuild(self) -> None:
        done = sum(min(stage.offset, stage.published) for stage in self.tasks.values())
        total = sum(stage.published for stage in self.tasks.values())
        self._rebuilding = done < total
        if total and (done == total or time.monotonic() >= self._next_report):
            self._next_report = time.monotonic() + _REPORT_SECONDS
            message = "rebuilding the %s from its log: %d%% (%d of %d records)"
            logger.info(message, self.name, 100 * done // total, done, total)
