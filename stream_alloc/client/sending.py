"""Publishing input events so that they keep their order around control events."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from itertools import chain
from typing import NamedTuple
from zlib import crc32

from stream_alloc.flow.output_buffer import CONTROL, Address, OutputRecord
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.publisher import publish
from stream_alloc.kafka.retry import user_errors
from stream_alloc.kafka.topics import create_topics


class InputRecord(NamedTuple):
    """An event on its way to an input topic."""

    topic: str
    subject: str | None
    body: bytes


# Control events are placed by the broker's clock, which counts in milliseconds.
CLOCK_TICK_SECONDS = 0.002


def send_events(
    broker: Broker, topics: Collection[str], chunks: Iterable[list[InputRecord]]
) -> Counter[str]:
    """Create `topics` if need be, publish each chunk, and count what each topic was sent."""
    # A file that cannot be read should fail before anything is created.
    unread = iter(chunks)
    first = next(unread, [])
    with user_errors(broker):
        return asyncio.run(_send(broker, topics, chain([first], unread)))


async def _send(
    broker: Broker, topics: Collection[str], chunks: Iterator[list[InputRecord]]
) -> Counter[str]:
    async with broker.admin() as admin:
        partitions = await create_topics(admin, broker, topics)
    sent: Counter[str] = Counter()
    async with broker.producer() as producer:
        for inputs in chunks:
            records: defaultdict[Address, list[OutputRecord]] = defaultdict(list)
            for topic, subject, body in inputs:
                sent[topic] += 1
                if topic != "control":
                    key = None if subject is None else subject.encode()
                    address = Address(topic, crc32(key or b"") % partitions[topic])
                    records[address].append(OutputRecord(key, body))
                    continue
                for step in (records, {CONTROL: [OutputRecord(None, body)]}):
                    await publish(producer, broker, step)
                    await asyncio.sleep(CLOCK_TICK_SECONDS)
                records.clear()
            await publish(producer, broker, records)
    return sent
