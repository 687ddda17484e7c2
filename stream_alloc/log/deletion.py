"""Finds and removes a finished experiment's topics and consumer groups."""

import asyncio
from typing import NamedTuple

from stream_alloc.engine.manifest import Manifest
from stream_alloc.errors import UserError
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.flow.output_buffer import BY_SUBJECT, DECISIONS
from stream_alloc.inputs.kinds import KINDS
from stream_alloc.kafka import groups, topics
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.manifest import find_manifest
from stream_alloc.log.background import read_background

_SUFFIXES = (*topics.SETTINGS, topics.RESULTS)  # a user's own topic may begin with the same name


class OnKafka(NamedTuple):
    """What a cluster holds of an experiment. Topics and groups are named by their suffixes."""

    topics: list[str]
    groups: list[str]
    log: Manifest | None


async def find_deletable(broker: Broker) -> OnKafka:
    """List what is there. It refuses an experiment that is not finished, or that a worker runs."""
    async with broker.admin() as admin:
        present = await topics.partition_counts(admin, broker, _SUFFIXES)
    log = await find_manifest(broker)
    can_finish = log is None or capabilities_of(log.experiment()).takes_amendments
    # Kafka may have made a few topics again, for a client that outlived a deletion.
    if can_finish and (log or BY_SUBJECT in present):
        actions = (await read_background(broker, rejections=0)).actions.values()
        ending = [name for name, kind in KINDS.items() if kind.ends_enrolment]
        if not any(each["action"] in ending for each in actions):
            raise UserError(
                f"{broker.name} has not finished: run `stream-alloc finish` while a worker runs it"
            )
    stages = await groups.stage_groups(broker)
    if members := sorted({str(member) for each in stages.values() for member in each}):
        raise UserError(
            f"stop the workers of {broker.name} first, or they would begin it again: "
            f"{', '.join(members)}. One that was killed counts until its session times out"
        )
    all_groups = [*stages, *await groups.feed_groups(broker)]
    return OnKafka([each for each in _SUFFIXES if each in present], all_groups, log)


async def delete_from_kafka(broker: Broker, found: OnKafka) -> None:
    """Delete it all. If this is cut short, it can be run again."""
    await groups.delete_groups(broker, found.groups)  # Kafka refuses if a worker has joined since
    last = [each for each in found.topics if each == DECISIONS.topic]  # it proves the finish
    async with broker.admin() as admin, asyncio.timeout(60):
        for some in ([each for each in found.topics if each not in last], last):
            await topics.delete_topics(admin, broker, some)
