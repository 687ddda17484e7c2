"""The internal log on Kafka: every partition begins with the same manifest."""

from collections.abc import Mapping

from aiokafka.admin import AIOKafkaAdminClient

from stream_alloc.engine.editions import advise_on_edition, intake_of
from stream_alloc.engine.manifest import Manifest
from stream_alloc.errors import Refusal, UserError
from stream_alloc.experiment import Experiment
from stream_alloc.flow.output_buffer import BY_SUBJECT, MANIFEST_KEY, Address, OutputRecord
from stream_alloc.kafka import topics
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.offsets import committed
from stream_alloc.kafka.publisher import publish
from stream_alloc.kafka.scan import addresses, extents, scan
from stream_alloc.log.amendments import intakes_over_time

_FIRST = Address(BY_SUBJECT, 0)


async def open_log(
    broker: Broker,
    experiment: Experiment,
    secret: str,
    partitions: int | None = None,
    replication: int | None = None,
) -> Manifest:
    """Create the topics and the log if they are new, and check that they are ours.

    Any number of workers may do this at once: the manifest that the broker appends first wins.
    """
    async with broker.admin() as admin:
        counts = await topics.create_topics(admin, broker, topics.SETTINGS, partitions, replication)
        # Asked before the log is read, so that a faster worker's start is not taken for damage.
        has_run = await _has_run(admin, broker, counts)
        log = addresses(counts, *topics.LOGS)
        if not has_run and len(await _manifests(broker, log)) < len(log):
            await topics.adopt_topics(admin, broker)
            sizes = {topic: counts[topic] for topic in topics.PARTITIONED}
            await _write_manifests(broker, log, Manifest.new(experiment, secret, sizes))
            advise_on_edition(experiment)
        manifest = await read_log(broker, experiment, secret)
        await topics.check_settings(admin, broker)
    if partitions not in (None, counts[BY_SUBJECT]):
        raise Refusal(f"the log has {counts[BY_SUBJECT]} partitions, not {partitions}")
    return manifest


async def read_log(broker: Broker, experiment: Experiment, secret: str | None) -> Manifest:
    """The manifest of a log that is whole and is this experiment's. It changes nothing."""
    async with broker.admin() as admin:
        counts = await topics.partition_counts(admin, broker)
    if absent := [topic for topic in topics.PARTITIONED if topic not in counts]:
        raise UserError(f"{broker.topic(absent[-1])} does not exist: has a worker been started?")
    log = addresses(counts, *topics.LOGS)
    found = await _manifests(broker, log)
    if manifest := found.get(_FIRST):
        amended = []
        if experiment != (first := manifest.experiment()) and "control" in counts:
            intakes = await intakes_over_time(broker, intake_of(first))
            amended = intakes[-1].definition.later_experiments()
        manifest.check(experiment, secret, f"its log in {broker.topic(BY_SUBJECT)}", amended)
        for topic, count in manifest.partitions.items():
            if counts[topic] != count:
                raise Refusal(
                    f"{broker.topic(topic)} began with {count} partitions and now has "
                    f"{counts[topic]}: a partition count cannot change"
                )
    for address in log:
        if address not in found or found[address] != manifest:
            raise Refusal(f"{broker.describe(address)} lacks this log's manifest: it was recreated")
    return found[_FIRST]


async def _has_run(admin: AIOKafkaAdminClient, broker: Broker, counts: Mapping[str, int]) -> bool:
    assignments = await extents(broker, addresses(counts, "assignments"))
    has_assigned = any(offsets.stop for offsets in assignments.values())
    return has_assigned or bool(await committed(admin, broker, "intake"))


async def _manifests(broker: Broker, log: list[Address]) -> dict[Address, Manifest]:
    """The first record of each partition that is not empty."""
    held = await extents(broker, log)
    for address, offsets in held.items():
        if offsets.start:
            raise Refusal(f"{broker.describe(address)} was truncated before offset {offsets.start}")
    return {
        address: Manifest.decode(records[0].value or b"", broker.describe(address))
        async for address, records in scan(broker, {key: each[:1] for key, each in held.items()})
    }


async def _write_manifests(broker: Broker, log: list[Address], candidate: Manifest) -> None:
    async with broker.producer() as producer:
        if not await _manifests(broker, [_FIRST]):
            await publish(
                producer, broker, {_FIRST: [OutputRecord(MANIFEST_KEY, candidate.encode())]}
            )
        found = await _manifests(broker, log)
        record = OutputRecord(MANIFEST_KEY, found[_FIRST].encode())
        await publish(producer, broker, {each: [record] for each in log if each not in found})
