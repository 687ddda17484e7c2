"""The internal log on Kafka: every partition begins with the same manifest."""

import logging
from collections.abc import Mapping

from msgspec.structs import replace

from stream_alloc.engine.editions import advise_on_edition, edition_of
from stream_alloc.engine.formats import key_beyond, needs_upgrade
from stream_alloc.engine.manifest import Manifest
from stream_alloc.errors import Refusal, UserError
from stream_alloc.experiment import Experiment
from stream_alloc.flow.intake_task import INPUTS
from stream_alloc.flow.output_buffer import BY_BIN, BY_SUBJECT, MANIFEST_KEY, Address, OutputRecord
from stream_alloc.kafka import topics
from stream_alloc.kafka.admin import Admin
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.durability import durability_warnings
from stream_alloc.kafka.offsets import committed
from stream_alloc.kafka.publisher import publish
from stream_alloc.kafka.scan import addresses, extents, scan
from stream_alloc.log.amendments import intakes_over_time

logger = logging.getLogger(__name__)

_FIRST = Address(BY_SUBJECT, 0)


async def open_log(
    broker: Broker,
    experiment: Experiment,
    secret: str,
    partitions: int | None = None,
    replication: int | None = None,
    *,
    may_adopt: bool = True,
) -> Manifest:
    """Create the topics and the log if they are new, and check that they are ours.

    Any number of workers may do this at once: the manifest that the broker appends first wins.
    """
    async with broker.admin() as admin:
        counts = await topics.create_topics(admin, broker, topics.SETTINGS, partitions, replication)
        # Asked before the log is read, so that a faster worker's start is not taken for damage.
        has_run = await _has_run(admin, broker, counts)
        first = (await read_manifests(broker, [_FIRST])).get(_FIRST)
        log = addresses(counts, *topics.LOGS)
        log = [each for each in log if not first or each.partition < first.partitions[each.topic]]
        if not has_run and len(await read_manifests(broker, log)) < len(log):
            await create_log(broker, counts, Manifest.new(experiment, secret, {}))
            logger.warning("note: a new experiment has begun in the topics %s", broker.topic("*"))
            advise_on_edition(experiment)
        manifest = await read_log(broker, experiment, secret)
        await topics.check_settings(admin, broker)
        warnings = await durability_warnings(admin, broker)
    if partitions not in (None, size := manifest.partitions[BY_SUBJECT]):
        raise Refusal(f"the log has {size} partitions, not {partitions}")
    check_growth(broker, manifest, counts, may_adopt=may_adopt)
    warnings += await _unused_partitions(broker, manifest, counts)
    for warning in warnings:
        logger.warning("warning: %s", warning)
    return manifest


def check_growth(
    broker: Broker, manifest: Manifest, counts: Mapping[str, int], *, may_adopt: bool
) -> None:
    """Refuse added input partitions where a worker that knows only format 1 might meet them."""
    if may_adopt or manifest.adopts_partitions:
        return
    for topic in INPUTS:
        if counts[topic] > manifest.partitions[topic]:
            raise Refusal(
                f"{_change(broker, manifest, counts, topic)}. Nothing is lost: to carry on, start "
                "every worker with --adopt-partitions. A release that lacks that option cannot "
                "run this experiment any more"
            )


async def read_log(broker: Broker, experiment: Experiment, secret: str | None) -> Manifest:
    """Check that the log is whole and is this experiment's, and return its first manifest."""
    async with broker.admin() as admin:
        counts = await topics.partition_counts(admin, broker)
    if absent := [topic for topic in topics.PARTITIONED if topic not in counts]:
        raise UserError(f"{broker.topic(absent[-1])} does not exist: has a worker been started?")
    log = addresses(counts, *topics.LOGS)
    # Added partitions are read too: a later release puts a manifest there to stop this one.
    found = await read_manifests(broker, log)
    if manifest := found.get(_FIRST):
        log = addresses(manifest.partitions, *topics.LOGS)
        if manifest.is_copy and found.keys() <= set(log):
            raise Refusal(
                f"{broker.name} is being copied here from a state folder, or that copy was cut "
                "off: run the same `stream-alloc copy` again"
            )
        amended = []
        if experiment != manifest.experiment() and "control" in counts:
            latest = (await intakes_over_time(broker, manifest.first_intake()))[-1]
            amended = latest.definition.later_experiments()
            if experiment.edition == manifest.edition:
                _check_keys(experiment, latest.format)
        manifest.check(experiment, secret, f"its log in {broker.topic(BY_SUBJECT)}", amended)
        for topic, count in manifest.partitions.items():
            if counts[topic] < count:
                raise Refusal(f"{_change(broker, manifest, counts, topic)}: it was recreated")
    for address in log:
        if address not in found or found[address] != manifest:
            raise Refusal(f"{broker.describe(address)} lacks this log's manifest: it was recreated")
    return found[_FIRST]


def _check_keys(experiment: Experiment, format: int) -> None:
    if key := key_beyond(format, edition_of(experiment).definition(experiment)):
        raise Refusal(needs_upgrade(key, format))


async def warn_of_stray_controls(broker: Broker) -> None:
    async with broker.admin() as admin:
        counts = {"control": 0} | await topics.partition_counts(admin, broker, ["control"])
    for address, held in (await extents(broker, addresses(counts, "control")[1:])).items():
        if held:
            message = "warning: %s holds events at offsets %d to %d, and only partition 0 counts"
            logger.warning(message, broker.describe(address), held[0], held[-1])


def _change(broker: Broker, manifest: Manifest, counts: Mapping[str, int], topic: str) -> str:
    began = manifest.partitions.get(topic, 1)
    return f"{broker.topic(topic)} began with {began} partitions and now has {counts[topic]}"


async def _unused_partitions(
    broker: Broker, manifest: Manifest, counts: Mapping[str, int]
) -> list[str]:
    """Warn of added partitions that no stage reads, apart from those that an upgrade added."""
    added = addresses(counts, BY_BIN)[manifest.partitions[BY_BIN] :]
    expected = dict(manifest.partitions)
    if added:
        expected[BY_BIN] += len(await read_manifests(broker, added))
    effects = {"control": "send only to partition 0, since events on the others are rejected"}
    return [
        f"{_change(broker, manifest, counts, topic)}: "
        + effects.get(topic, "the added ones are not used")
        for topic, count in counts.items()
        if topic not in INPUTS and count > expected.get(topic, 1)
    ]


async def _has_run(admin: Admin, broker: Broker, counts: Mapping[str, int]) -> bool:
    assignments = await extents(broker, addresses(counts, "assignments"))
    has_assigned = any(offsets.stop for offsets in assignments.values())
    return has_assigned or bool(await committed(admin, broker, "intake"))


async def read_manifests(broker: Broker, log: list[Address]) -> dict[Address, Manifest]:
    """Read the manifest that opens each of these partitions, where it is not empty."""
    held = await extents(broker, log)
    for address, offsets in held.items():
        if offsets.start:
            raise Refusal(f"{broker.describe(address)} was truncated before offset {offsets.start}")
    return {
        address: Manifest.decode(records[0].value or b"", broker.describe(address))
        async for address, records in scan(broker, {key: each[:1] for key, each in held.items()})
    }


async def create_log(broker: Broker, counts: Mapping[str, int], candidate: Manifest) -> Manifest:
    """Open each empty partition with the log's manifest, which is `candidate` if it has none."""
    found = await read_manifests(broker, [_FIRST])
    if not found and counts["control"] != 1:
        raise Refusal(
            f"{broker.topic('control')} has {counts['control']} partitions, but control "
            "events need one order: create it with one partition"
        )
    async with broker.admin() as admin:
        await topics.adopt_topics(admin, broker)
    async with broker.producer() as producer:
        if not await read_manifests(broker, [_FIRST]):
            sizes = {topic: counts[topic] for topic in topics.PARTITIONED}
            record = OutputRecord(MANIFEST_KEY, replace(candidate, partitions=sizes).encode())
            await publish(producer, broker, {_FIRST: [record]})
        manifest = (await read_manifests(broker, [_FIRST]))[_FIRST]
        log = addresses(manifest.partitions, *topics.LOGS)
        found, record = (
            await read_manifests(broker, log),
            OutputRecord(MANIFEST_KEY, manifest.encode()),
        )
        await publish(producer, broker, {each: [record] for each in log if each not in found})
    return manifest
