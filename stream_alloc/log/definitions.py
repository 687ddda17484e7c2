"""The definition in force on Kafka, from whichever topics this user may read."""

import asyncio

from stream_alloc.engine.editions import intake_of
from stream_alloc.experiment import Experiment
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.manifest import find_manifest, visible_topics
from stream_alloc.kafka.retry import user_errors
from stream_alloc.log.amendments import intakes_over_time
from stream_alloc.log.background import read_background


def present_definition(broker: Broker) -> Experiment | None:
    """None if there is no log, or this user may not read it and no amendment has been announced."""
    with user_errors(broker):
        return asyncio.run(_find(broker))


async def _find(broker: Broker) -> Experiment | None:
    if "control" in await visible_topics(broker) and (manifest := await find_manifest(broker)):
        intakes = await intakes_over_time(broker, intake_of(manifest.experiment()))
        return intakes[-1].definition.experiment
    return (await read_background(broker, rejections=0)).amended
