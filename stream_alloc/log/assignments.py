"""Looks up a subject on Kafka, from what has been published. It needs no worker and no secret."""

from typing import cast
from zlib import crc32

import msgspec
from aiokafka import ConsumerRecord

from stream_alloc.engine.giving import Dispenser, SubjectFacts, give_fields
from stream_alloc.errors import UserError
from stream_alloc.events import Enrolment
from stream_alloc.experiment import Experiment
from stream_alloc.flow.assignment_headers import allowed_in, answer_fields
from stream_alloc.flow.output_buffer import Address
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.manifest import visible_topics
from stream_alloc.kafka.scan import addresses, extents, scan
from stream_alloc.log.background import read_background
from stream_alloc.policy import Bins


async def find_assignment(broker: Broker, experiment: Experiment, subject: str) -> Enrolment | None:
    """Find a subject's assignment with what to give it now, or return None if it has none."""
    record = await _latest_record(broker, subject.encode())
    if record is None:
        return None
    assignment = msgspec.json.decode(record.value)
    background = await read_background(broker, rejections=0)
    experiment = background.amended or experiment
    bins, treatment = Bins(experiment), assignment["treatment"]
    bin = bins.named(assignment["bin"])
    facts = SubjectFacts(
        treatment,
        parts=None if bin is None else bins.parts(bin),
        allowed=allowed_in(record.headers),
        is_excluded=answer_fields(treatment, record.headers).get("give_reason") == "excluded",
    )
    dispenser = Dispenser(experiment, background.withdrawn, background.shipment)
    return cast(Enrolment, assignment | give_fields(*dispenser.for_returning_subject(facts)))


async def _latest_record(broker: Broker, key: bytes) -> ConsumerRecord | None:
    """Find the subject's last record, since an exclusion publishes its assignment again."""
    topics = await visible_topics(broker)
    if "assignments" not in topics:
        raise UserError(f"this user may not read {broker.topic('assignments')}")
    held = await extents(broker, addresses(topics, "assignments"))
    # It is in this partition, unless someone has given the topic more.
    likeliest = Address("assignments", crc32(key) % len(held))
    for stretches in ({likeliest: held.pop(likeliest)}, held):
        latest = None
        async for _, records in scan(broker, stretches):
            latest = next((each for each in reversed(records) if each.key == key), latest)
        if latest:
            return latest
    return None
