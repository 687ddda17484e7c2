"""Moves an experiment on Kafka to its edition's newest format, so that no older worker runs it."""

import asyncio

from aiokafka.admin import NewPartitions

from stream_alloc.engine.editions import edition_of
from stream_alloc.engine.manifest import FormatChange, Manifest
from stream_alloc.errors import Refusal, UserError
from stream_alloc.flow.output_buffer import BY_BIN, CONTROL, MANIFEST_KEY, Address, OutputRecord
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.groups import fence_intake_group, members_older_than
from stream_alloc.kafka.manifest import find_manifest
from stream_alloc.kafka.publisher import publish
from stream_alloc.kafka.scan import addresses
from stream_alloc.kafka.topics import partition_counts
from stream_alloc.log.amendments import intakes_over_time
from stream_alloc.log.kafka_log import read_log, read_manifests


async def upgrade_log(broker: Broker) -> FormatChange:
    """Fence out older workers, and only then log the place from which the new format applies.

    Every step can be made twice, so a run that was cut off is finished by the next one.
    """
    manifest = await find_manifest(broker)
    if manifest is None:
        raise UserError(f"{broker.name} has not begun, or this user may not read its log")
    experiment = manifest.experiment()
    await read_log(broker, experiment, None)  # this refuses a log that is not whole
    present = (await intakes_over_time(broker, manifest.first_intake()))[-1].format
    newest = edition_of(experiment).format
    if present == newest:
        return FormatChange(present, present)
    # 1. Change nothing while an older worker runs.
    await _refuse_older_workers(broker, newest)
    # 2. Stop older workers from starting.
    await fence_log(broker, manifest.upgraded(newest))
    # 3. Stop one that has already started, or is frozen, from taking partitions.
    await fence_intake_group(broker, newest)
    # 4. One may have taken some before that.
    await _refuse_older_workers(broker, newest)
    # 5. Every intake that can pass this event knows the new format.
    async with broker.producer() as producer:
        event = OutputRecord(None, manifest.upgrade_event(newest))
        await publish(producer, broker, {CONTROL: [event]})
    return FormatChange(present, newest)


async def _refuse_older_workers(broker: Broker, format: int) -> None:
    if older := await members_older_than(broker, format):
        raise Refusal(
            f"{broker.name} was not upgraded, since an older worker is running it: "
            f"{', '.join(older)}. Replace each one with this release, and run this again. A worker "
            "that was killed stays in its groups until its session times out"
        )


async def fence_log(broker: Broker, fence: Manifest) -> None:
    """Open an added partition of the log with a manifest that older releases refuse.

    Every release reads the first record of each partition of its log before it does anything else.
    """
    added = await _added_partitions(broker, fence)
    found = await read_manifests(broker, added)
    if fence in found.values():
        return
    empty = [address for address in added if address not in found]
    if empty:
        place = empty[0]
    else:
        place = Address(BY_BIN, fence.partitions[BY_BIN] + len(added))
        async with broker.admin() as admin:
            grown = NewPartitions(total_count=place.partition + 1)
            await admin.create_partitions({broker.topic(BY_BIN): grown})
        # Brokers learn of a partition a moment after it is acknowledged.
        async with asyncio.timeout(30):
            while place not in await _added_partitions(broker, fence):
                await asyncio.sleep(0.05)
    async with broker.producer() as producer:
        await publish(producer, broker, {place: [OutputRecord(MANIFEST_KEY, fence.encode())]})


async def _added_partitions(broker: Broker, manifest: Manifest) -> list[Address]:
    async with broker.admin() as admin:
        counts = await partition_counts(admin, broker, [BY_BIN])
    return addresses(counts, BY_BIN)[manifest.partitions[BY_BIN] :]
