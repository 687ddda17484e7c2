"""The definition in force on Kafka, from whichever topics this user may read."""

import asyncio
from contextlib import suppress

import msgspec

from stream_alloc.engine.editions import intake_of
from stream_alloc.events import ControlAction
from stream_alloc.experiment import Experiment
from stream_alloc.flow.output_buffer import DECISIONS
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.manifest import find_manifest, visible_topics
from stream_alloc.kafka.retry import user_errors
from stream_alloc.kafka.scan import extents, scan
from stream_alloc.log.amendments import intakes_over_time


def present_definition(broker: Broker) -> Experiment | None:
    """None if there is no log, or this user may not read it and no amendment has been announced."""
    with user_errors(broker):
        return asyncio.run(_find(broker))


async def _find(broker: Broker) -> Experiment | None:
    visible = await visible_topics(broker)
    if "control" in visible and (manifest := await find_manifest(broker)):
        intakes = await intakes_over_time(broker, intake_of(manifest.experiment()))
        return intakes[-1].definition.experiment
    announced: dict[str, Experiment] = {}  # by id, since an old one can be published again
    if "decisions" in visible:
        async for _, records in scan(broker, await extents(broker, [DECISIONS])):
            for record in records:
                with suppress(ValueError, KeyError):
                    action = msgspec.json.decode(record.value or b"", type=ControlAction)
                    announced[action["id"]] = Experiment.model_validate(action["experiment"])
    return next(reversed(announced.values()), None)
