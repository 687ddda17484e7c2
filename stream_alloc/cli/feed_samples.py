"""What `check` says of a file's feeds: what the latest records of their topics would become."""

import asyncio
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
from aiokafka import ConsumerRecord, TopicPartition

from stream_alloc.engine.editions import intake_of
from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.wiring import Feed
from stream_alloc.flow.feed_mapping import FeedMapper
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.merging import in_time_order
from stream_alloc.kafka.probe import READABLE_END, START
from stream_alloc.kafka.retry import user_errors
from stream_alloc.presentation.words import plural

_SAMPLE_RECORDS = 200
_EXAMPLES = 3


class FeedSample(NamedTuple):
    """What one feed would make of some records. Without them, `problem` says why."""

    topic: str
    type: str
    problem: str | None = None
    fates: Mapping[str, int] = {}
    events: Sequence[dict[str, Any]] = ()
    rejections: Sequence[dict[str, Any]] = ()

    def lines(self) -> list[str]:
        heading = f"{'Feed:':<13}{self.type}s from {self.topic}"
        if self.problem:
            return [heading, f"  No sample: {self.problem}"]
        fates = Counter(self.fates)
        condition = ", for subjects who are enrolled" if self.type == "outcome" else ""
        lines = [
            heading,
            f"  Of the latest {plural(fates.total(), 'record')}, {fates['sent']:,} would be "
            f"sent{condition}. For example:".removesuffix("" if self.events else " For example:"),
            *(f"    {msgspec.json.encode(event).decode()}" for event in self.events),
        ]
        outside = "name nobody" if self.type == "outcome" else "name nobody who may enrol"
        others = {
            "skipped": "would be skipped, by `where` or `since` or as deletions.",
            "stranger": f"{outside}, and would be dropped.",
            "rejected": "would be rejected. For example:",
        }
        lines += [f"  {fates[fate]:,} {words}" for fate, words in others.items() if fates[fate]]
        template = "    partition {partition}, offset {offset}: {message}"
        return lines + [template.format(**each) for each in self.rejections]


def sample_feeds(experiment: Experiment, address: str | None) -> list[FeedSample]:
    """Try each feed on its topic, if Kafka's address is given. Nothing is written or committed."""
    return [_sample(experiment, feed, address) for feed in experiment.feeds or ()]


def _sample(experiment: Experiment, feed: Feed, address: str | None) -> FeedSample:
    sample = FeedSample(feed.topic, feed.type)
    if address is None:
        return sample._replace(problem="give --broker to see what its records would become.")
    broker = Broker.of(address, experiment)
    try:
        with user_errors(broker):
            records = asyncio.run(_latest_records(broker, feed.topic))
    except UserError as error:
        return sample._replace(problem=f"{error}.")
    # As if everyone had always been enrolled, since the experiment need not have begun.
    enrolled_at = 0 if feed.type == "outcome" else None
    mapper = FeedMapper(feed, intake_of(experiment), lambda subject: enrolled_at)
    conversions = list(map(mapper.convert, records))
    events = [msgspec.json.decode(each.event) for each in conversions if each.event]
    rejections = {
        each.message: {"partition": record.partition, "offset": record.offset}
        for record, each in zip(records, conversions, strict=True)
        if each.fate == "rejected"
    }
    return sample._replace(
        fates=dict(Counter(each.fate for each in conversions)),
        events=events[-_EXAMPLES:],
        rejections=[place | {"message": why} for why, place in rejections.items()][:_EXAMPLES],
    )


async def _latest_records(broker: Broker, topic: str) -> list[ConsumerRecord]:
    async with broker.probe() as probe:
        count = (await probe.partition_counts([topic]))[topic]
        if not count:
            raise UserError("the topic does not exist")
        partitions = [TopicPartition(topic, number) for number in range(count)]
        starts, ends = [await probe.offsets(partitions, mark) for mark in (START, READABLE_END)]
    share = max(2, _SAMPLE_RECORDS // count)  # a transaction's marker takes an offset too
    stretches = {each: range(starts[each], ends[each])[-share:] for each in partitions}
    async with broker.consumer(fetch_max_wait_ms=10) as consumer:
        consumer.assign([each for each in partitions if stretches[each]])
        records = [each async for some, _ in in_time_order(consumer, stretches) for each in some]
    if not records:
        raise UserError("the topic is empty")
    return records
