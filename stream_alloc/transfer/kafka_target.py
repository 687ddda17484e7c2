"""Writes the copy of an experiment to Kafka, as if workers had run it from the start."""

import asyncio
from collections.abc import Coroutine
from contextlib import closing
from typing import Any

from msgspec.structs import replace

from stream_alloc.engine.editions import edition_of
from stream_alloc.engine.formats import NEWEST_FORMAT
from stream_alloc.engine.intake import Intake
from stream_alloc.engine.items import ControlItem, UpgradeItem
from stream_alloc.engine.manifest import Manifest
from stream_alloc.errors import Refusal
from stream_alloc.experiment import Experiment
from stream_alloc.flow.commit import Progress
from stream_alloc.flow.output_buffer import BY_BIN, BY_SUBJECT, CONTROL, OutputRecord
from stream_alloc.kafka import topics
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.manifest import find_manifest
from stream_alloc.kafka.offsets import commit_for_idle_group
from stream_alloc.kafka.publisher import publish
from stream_alloc.kafka.retry import user_errors
from stream_alloc.kafka.scan import addresses, extents, scan
from stream_alloc.log.following import ScratchStates
from stream_alloc.log.item_events import control_event
from stream_alloc.log.kafka_log import create_log
from stream_alloc.log.upgrade import fence_log
from stream_alloc.transfer.kafka_stages import KafkaStages
from stream_alloc.transfer.moving import Original

_STAGES = {"registry": BY_SUBJECT, "allocator": BY_BIN}


class KafkaTarget:
    """The `Target` for `--to-broker`. Workers refuse its log until it is released."""

    def __init__(
        self, address: str, experiment: Experiment, partitions: int | None, replication: int | None
    ) -> None:
        self.name = f"Kafka at {address}"
        self._broker = Broker.of(address, experiment)
        self._partitions, self._replication = partitions, replication

    def check(self, original: Original) -> None:
        self._run(self._check(original))

    def write(self, original: Original) -> None:
        self._run(self._write(original))

    def release(self, manifest: Manifest) -> None:
        self._run(self._release(manifest))

    def close(self) -> None:
        """There is nothing to let go of."""

    def _run(self, work: Coroutine[Any, Any, None]) -> None:
        with user_errors(self._broker):
            asyncio.run(work)

    async def _check(self, original: Original) -> None:
        broker = self._broker
        self._for_intake = _events_for_intake(original)
        async with broker.admin() as admin:
            self._counts = await topics.create_topics(
                admin, broker, topics.SETTINGS, self._partitions, self._replication
            )
        found = await find_manifest(broker)
        if found is None or found.log_id != original.manifest.log_id:
            held = await extents(broker, addresses(self._counts, *self._counts))
            if used := [address for address, offsets in held.items() if offsets.stop]:
                raise self._in_use(broker.topic(used[0].topic))

    async def _write(self, original: Original) -> None:
        broker = self._broker
        candidate = replace(original.manifest.upgraded(NEWEST_FORMAT), is_copy=True)
        manifest = await create_log(broker, self._counts, candidate)
        if manifest.log_id != candidate.log_id:  # a worker got there first
            raise self._in_use(broker.topic(BY_SUBJECT))
        unsent = await self._unsent_controls()
        with closing(ScratchStates()) as states:
            stages = KafkaStages(manifest, original.secret, states)
            async with broker.producer() as producer:
                await publish(producer, broker, {CONTROL: unsent})
                for passage in original.passages():
                    await publish(producer, broker, stages.records_for(passage).records)
        # So that workers rebuild their state from the log, and publish nothing of it again.
        for stage, topic in _STAGES.items():
            held = await extents(broker, addresses(manifest.partitions, topic))
            ends = {address: Progress(offsets.stop) for address, offsets in held.items()}
            await commit_for_idle_group(broker, stage, ends)

    async def _unsent_controls(self) -> list[OutputRecord]:
        """Find the intake's events that are still to send. No other event may come before them."""
        held = await extents(self._broker, [CONTROL])
        sent = [each.value async for _, records in scan(self._broker, held) for each in records]
        if any(ours != theirs for ours, theirs in zip(self._for_intake, sent, strict=False)):
            raise self._in_use(self._broker.topic(CONTROL.topic))
        return [OutputRecord(None, event) for event in self._for_intake[len(sent) :]]

    async def _release(self, manifest: Manifest) -> None:
        found = await find_manifest(self._broker)
        if found is None or found.log_id != manifest.log_id:
            raise Refusal(f"the experiment was moved to {self.name}, but is no longer there")
        await fence_log(self._broker, found)

    def _in_use(self, topic: str) -> Refusal:
        return Refusal(
            f"{topic} already holds events, and a copy never replaces anything. If nothing there "
            f"is needed, stop its workers and delete the topics {self._broker.topic('*')}"
        )


def _events_for_intake(original: Original) -> list[bytes]:
    """List the events that the control topic must begin with.

    The intake keeps no state, and learns of amendments and the like only from that topic. The later
    stages have them in their logs, and take these for repeats.
    """
    manifest = original.manifest
    intake, newest = manifest.first_intake(), edition_of(manifest.experiment()).format
    events = [manifest.upgrade_event(newest)] if intake.format < newest else []
    for event in events:
        intake = _after(intake, event)
    for passage in original.passages():
        for item in passage.read:
            if not isinstance(item, ControlItem) or isinstance(item, UpgradeItem):
                continue
            if (wanted := intake.after(item)) is not intake:
                events.append(control_event(item, intake.definition.experiment.treatments))
                before, intake = intake, _after(intake, events[-1])
                if intake is before or intake.definition.experiment != wanted.definition.experiment:
                    raise Refusal(f"workers would not accept the `{item.action}` {item.id!r}")
    return events


def _after(intake: Intake, event: bytes) -> Intake:
    item = intake.read(event, CONTROL.topic, 0, len(intake.definition.positions))
    return intake.after(item) if isinstance(item, ControlItem) else intake
