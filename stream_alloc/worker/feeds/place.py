"""A feed's place in its topic, which Kafka keeps as a consumer group's offsets."""

import logging
import time
from collections.abc import Collection

from aiokafka import TopicPartition

from stream_alloc.kafka.admin import Admin
from stream_alloc.kafka.consumer import Consumer
from stream_alloc.kafka.offsets import ask_coordinator
from stream_alloc.kafka.probe import START, Mark, OffsetProbe, Offsets

logger = logging.getLogger(__name__)

_COMMIT_SECONDS = 1
_REFRESH_SECONDS = 3600  # Kafka forgets offsets that have not been committed for some days


class FeedPlace:
    """The next offset of each partition. All that earlier records cause has been published."""

    def __init__(self, consumer: Consumer, offsets: Offsets) -> None:
        self.offsets = offsets
        self._consumer = consumer
        self._committed: Offsets = {}
        self._committed_at = 0.0

    async def commit(self, *, if_due: bool = False) -> None:
        """Tell Kafka of any progress. With `if_due`, do so at most once a second."""
        age = time.monotonic() - self._committed_at
        if if_due and age < _COMMIT_SECONDS:
            return
        if self.offsets != self._committed or age > _REFRESH_SECONDS:
            offsets = dict(self.offsets)
            await self._consumer.commit(offsets)
            self._committed, self._committed_at = offsets, time.monotonic()


async def starting_offsets(
    admin: Admin, probe: OffsetProbe, group: str, ends: Offsets, since: int
) -> Offsets:
    """Find where a feed left off, or else the first record that is no older than `since`."""
    partitions: Collection[TopicPartition] = ends.keys()
    stored = await ask_coordinator(lambda: admin.list_consumer_group_offsets(group))
    starts = await probe.offsets(partitions, START)
    first_since = await probe.offsets(partitions, Mark(max(0, since)))
    offsets = {}
    for partition, end in ends.items():
        offset = stored[partition].offset if partition in stored else -1
        if not 0 <= offset <= end:  # it is new, or the topic was made again
            offset = min(first_since[partition], end) if first_since[partition] >= 0 else end
        elif offset < starts[partition]:
            logger.error(
                "%s partition %d deleted offsets %d to %d before the feed had read them: their "
                "events are lost, so give that topic a longer retention",
                *(*partition, offset, starts[partition] - 1),
            )
        offsets[partition] = max(offset, starts[partition])
    return offsets
