"""Reads one topic for the feeds that share a place in it."""

import asyncio
import hashlib
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from zlib import crc32

import msgspec
from aiokafka import AIOKafkaProducer, ConsumerRecord, TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from stream_alloc.engine.formats import needs_upgrade
from stream_alloc.engine.manifest import Manifest
from stream_alloc.errors import UserError
from stream_alloc.events import Rejection
from stream_alloc.experiment.wiring import Feed
from stream_alloc.flow.feed_mapping import Conversion, Fate
from stream_alloc.flow.output_buffer import BY_SUBJECT, Address, OutputBuffer, OutputRecord
from stream_alloc.inputs.kinds import TOPICS
from stream_alloc.inputs.unmatched import UnmatchedAlarm
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.merging import in_time_order
from stream_alloc.kafka.probe import READABLE_END, OffsetProbe, Offsets
from stream_alloc.kafka.publisher import publish
from stream_alloc.kafka.retry import cause_of, retry_with_backoff
from stream_alloc.kafka.scan import scan
from stream_alloc.log.backlog import Backlog
from stream_alloc.worker.counters import Counters
from stream_alloc.worker.feeds.enrolled import EnrolledSubjects
from stream_alloc.worker.feeds.place import FeedPlace, starting_offsets

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.25
_RETRY_SECONDS = 3
_FETCH_BYTES = 256 * 1024


def group_of(feed: Feed) -> str:
    """Name the consumer group that keeps a feed's place, without the experiment's name.

    A feed begins again only if one of these keys is changed. Under other ids, as a change to its
    `fields` may bring, the records that it has read would be counted twice.
    """
    identity = [feed.topic, feed.type, feed.name, feed.since, feed.fields["subject"]]
    return f"feed-{hashlib.blake2b(msgspec.json.encode(identity), digest_size=5).hexdigest()}"


@dataclass(frozen=True)
class FeedContext:
    """What all of a worker's feeds share."""

    broker: Broker
    manifest: Manifest
    enrolled: EnrolledSubjects
    counters: Counters


class FeedReader:
    """Sends a topic's records on as events, in rounds, and then commits its place.

    A round takes the topic's end first, and only then finds out who is enrolled. So whoever arrived
    before a record of that round was written is known, however far behind the workers are.
    """

    def __init__(
        self, context: FeedContext, feeds: Sequence[Feed], waits_for: Sequence["FeedReader"] = ()
    ) -> None:
        """`waits_for` are the readers of arrivals, which an outcome must not overtake."""
        self.feed = feeds[0]  # the others differ from it only in `where` and `fields`
        self.fates: Counter[Fate] = Counter()
        self.lag = 0  # in offsets
        self.is_up = False  # it has found its topic, and has not failed since
        self.fault: str | None = None  # why it cannot run, if waiting alone will not mend that
        self._context, self._feeds, self._waits_for = context, feeds, waits_for
        self._broker, self._group = context.broker, context.broker.topic(group_of(self.feed))
        self._title = f"the feed of {self.feed.topic}"
        self._sent_all_before = 0.0  # on the monotonic clock
        self._skips_to_warn_of = 50
        self._alarm = UnmatchedAlarm(context.broker.name, self.feed.topic)

    async def run(self) -> None:
        """Read until cancelled. No failure here stops the stages, or another feed."""
        while True:
            try:
                await retry_with_backoff(self._title, self._session)
            except Exception as error:
                if (fault := cause_of(error)) != self.fault:
                    is_expected = isinstance(error, UserError)
                    logger.error("%s is waiting: %s", self._title, fault, exc_info=not is_expected)
                self.fault = fault
                await asyncio.sleep(_RETRY_SECONDS)

    async def has_sent_all_before(self, moment: float) -> None:
        """Wait until what the topic held at that moment has been sent, unless it cannot be."""
        while self._sent_all_before < moment and not self.fault:
            await asyncio.sleep(_POLL_SECONDS / 2)

    async def _session(self) -> None:
        """Run rounds until the topic's partitions are no longer those that it began with."""
        context, broker = self._context, self._broker
        await context.enrolled.catch_up()
        if (format := context.enrolled.intake.format) < 3:
            raise UserError(needs_upgrade("[[feeds]]", format))
        async with AsyncExitStack() as stack:
            probe = await stack.enter_async_context(broker.probe())
            ends = await self._ends(probe)
            admin = await stack.enter_async_context(broker.admin())
            offsets = await starting_offsets(admin, probe, self._group, ends, await self._since())
            producer = await stack.enter_async_context(broker.producer())
            consumer = await stack.enter_async_context(
                broker.consumer(
                    group_id=self._group,
                    fetch_max_wait_ms=10,
                    max_partition_fetch_bytes=_FETCH_BYTES,
                )
            )
            consumer.assign(list(offsets))
            for partition, offset in offsets.items():
                consumer.seek(partition, offset)
            consumer.pause(*offsets)
            place = FeedPlace(consumer, offsets)
            self.is_up = True
            stack.callback(setattr, self, "is_up", False)
            backlog = Backlog(broker, context.manifest, admin, probe)
            while True:
                began, ends = time.monotonic(), await self._ends(probe)
                if ends.keys() != offsets.keys() or any(ends[p] < offsets[p] for p in ends):
                    return
                stretches = {each: range(offsets[each], ends[each]) for each in ends}
                self.lag = sum(map(len, stretches.values()))
                if self.lag:
                    await self._learn_who_is_enrolled(backlog)
                    try:
                        async for records, reached in in_time_order(consumer, stretches):
                            await self._send(producer, records)
                            offsets |= reached
                            self.lag = sum(ends.values()) - sum(offsets.values())
                            await place.commit(if_due=True)
                    except OffsetOutOfRangeError:  # retention has overtaken the feed
                        await place.commit()
                        return
                    self._warn_if_all_skipped()
                    await self._warn_if_unmatched(producer)
                await place.commit()
                self._note_success(began)
                await asyncio.sleep(began + _POLL_SECONDS - time.monotonic())

    def _note_success(self, began: float) -> None:
        if self.fault or not self._sent_all_before:
            logger.info("%s is running, as the group %s", self._title, self._group)
        self.fault, self._sent_all_before = None, began

    async def _ends(self, probe: OffsetProbe) -> Offsets:
        """Find the end of each partition, short of any transaction that is still open."""
        topic = self.feed.topic
        count = (await probe.partition_counts([topic]))[topic]
        if not count:
            raise UserError(f"the topic {topic} does not exist")
        return await probe.offsets([TopicPartition(topic, n) for n in range(count)], READABLE_END)

    async def _since(self) -> int:
        """Give the time from which to read. By default it is that of the log's manifest."""
        if self.feed.since:
            return round(self.feed.since.timestamp() * 1000)
        chunks = scan(self._broker, {Address(BY_SUBJECT, 0): range(1)})
        return min([int(each.timestamp) async for _, records in chunks for each in records])

    async def _learn_who_is_enrolled(self, backlog: Backlog) -> None:
        enrolled, now = self._context.enrolled, time.monotonic()
        if self.feed.type == "arrival":
            await enrolled.catch_up()
            if enrolled.is_enrolling:  # or else a `resume` may be on its way
                return
        for reader in self._waits_for:
            await reader.has_sent_all_before(now)
        await enrolled.catch_up(backlog)

    async def _send(self, producer: AIOKafkaProducer, records: list[ConsumerRecord]) -> None:
        partitions, topic = self._context.manifest.partitions, TOPICS[self.feed.type]
        buffer, fates = OutputBuffer(partitions), Counter[Fate]()
        lanes: defaultdict[int, list[OutputRecord]] = defaultdict(list)
        mappers = list(map(self._context.enrolled.mapper, self._feeds))
        for record in records:
            for mapper in mappers:
                conversion = mapper.convert(record)
                fates[conversion.fate] += 1
                if conversion.event and conversion.subject:
                    key = conversion.subject.encode()
                    lanes[crc32(key) % partitions[topic]].append(
                        OutputRecord(key, conversion.event)
                    )
                elif conversion.fate == "rejected":
                    buffer.add_events([self._rejection(record, conversion, mappers.index(mapper))])
        buffer.records.update({Address(topic, number): lane for number, lane in lanes.items()})
        await publish(producer, self._broker, buffer.records)
        self.fates += fates
        self._context.counters.rejections += buffer.rejections
        await asyncio.sleep(0)  # a backlog of strangers awaits nothing else, and stages must go on

    def _rejection(self, record: ConsumerRecord, conversion: Conversion, feed: int) -> Rejection:
        """Reject a record by its place alone, since its text may be about a stranger."""
        topic, partition, offset = record.topic, record.partition, record.offset
        where = f"{group_of(self.feed)}.{feed}:{partition}:{offset}"
        return {
            "type": "rejection",
            "id": f"{self._broker.name}:rejection:{where}",
            "reason": "invalid_event",
            "message": conversion.message,
            "subject": conversion.subject,
            "source": {"topic": topic, "partition": partition, "offset": offset},
            "event": "",
        }

    def _warn_if_all_skipped(self) -> None:
        skipped = self.fates["skipped"]
        if skipped == self.fates.total() and skipped >= self._skips_to_warn_of:
            logger.warning("%s has skipped all %d records: check its `where`", self._title, skipped)
            self._skips_to_warn_of = 10 * skipped

    async def _warn_if_unmatched(self, producer: AIOKafkaProducer) -> None:
        enrolled, fates = self._context.enrolled, self.fates
        if self.feed.type == "arrival" or enrolled.is_empty:
            return
        matched = fates["sent"] + fates["too_early"]
        experiment = enrolled.intake.definition.experiment
        if warning := self._alarm.check(experiment, self.feed.name, matched, fates["stranger"]):
            logger.warning("%s", warning["message"])
            buffer = OutputBuffer(self._context.manifest.partitions)
            buffer.add_events([warning])
            await publish(producer, self._broker, buffer.records)
