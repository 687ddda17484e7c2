"""Looks up a subject on Kafka, from what has been published. It needs no worker and no secret."""

from collections.abc import Sequence
from typing import cast
from zlib import crc32

import msgspec
from aiokafka import ConsumerRecord

from stream_alloc.engine.giving import Dispenser, SubjectFacts, give_fields
from stream_alloc.errors import UserError
from stream_alloc.events import Enrolment
from stream_alloc.experiment import Experiment
from stream_alloc.flow.assignment_headers import Headers, allowed_in, answer_fields
from stream_alloc.flow.output_buffer import Address
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.manifest import visible_topics
from stream_alloc.kafka.scan import addresses, extents, scan
from stream_alloc.log.background import Background, read_background
from stream_alloc.policy import Bins


class ReturnAnswers:
    """Answers for returning subjects, under the decisions that have been published."""

    def __init__(self, experiment: Experiment, background: Background) -> None:
        self._experiment, self._background = background.amended or experiment, background
        self._bins = Bins(self._experiment)

    def answer(
        self, event: bytes, headers: Headers, allowed: Sequence[str] | None = None
    ) -> Enrolment:
        """Make an answer from a subject's latest record. `allowed` replaces its first list."""
        background, assignment = self._background, msgspec.json.decode(event)
        treatment = assignment["treatment"]
        fields = answer_fields(treatment, headers)
        is_excluded = fields.pop("give_reason", None) == "excluded"
        fields.pop("warnings", None)  # they were for the arrival that this record answered
        bin = self._bins.named(assignment["bin"]) if background.shipment else None
        parts = None if bin is None else self._bins.parts(bin)
        facts = SubjectFacts(treatment, parts, allowed or allowed_in(headers), is_excluded)
        dispenser = Dispenser(self._experiment, background.withdrawn, background.shipment)
        give = give_fields(*dispenser.for_returning_subject(facts))
        return cast(Enrolment, assignment | fields | give)


async def find_assignment(broker: Broker, experiment: Experiment, subject: str) -> Enrolment | None:
    """Scan for one subject's assignment, as a command does. A service keeps an index instead."""
    record = await _latest_record(broker, subject.encode())
    if record is None:
        return None
    background = await read_background(broker, rejections=0)
    return ReturnAnswers(experiment, background).answer(record.value, record.headers)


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
