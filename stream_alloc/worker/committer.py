"""Commits a stage's progress to its consumer group, for one session."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress

from aiokafka import AIOKafkaConsumer
from aiokafka.errors import CommitFailedError, IllegalStateError

from stream_alloc.flow.commit import Progress
from stream_alloc.flow.output_buffer import Address
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.offsets import to_offset

_LAST_CHANCE_SECONDS = 1


class Committer:
    """Sends commits in the background. Progress is true whenever it lands, so no round waits."""

    def __init__(self, broker: Broker, consumer: AIOKafkaConsumer) -> None:
        self._broker, self._consumer = broker, consumer
        self._committed: Mapping[Address, Progress] = {}
        self._sending: asyncio.Task[None] | None = None

    async def begin(self, progress: Mapping[Address, Progress]) -> None:
        await self.finish()
        if progress and progress != self._committed:
            self._sending = asyncio.create_task(self._send(progress))

    async def finish(self) -> None:
        sending, self._sending = self._sending, None
        if sending:
            await sending

    async def reset(self) -> None:
        """Start afresh once the tasks are dropped.

        The last commit gets a moment to land, since it spares repeats.
        """
        with suppress(Exception):
            await asyncio.wait_for(self.finish(), _LAST_CHANCE_SECONDS)
        self._committed = {}

    async def _send(self, progress: Mapping[Address, Progress]) -> None:
        # These mean a rebalance. The next owner then repeats a little more, which is safe.
        with suppress(CommitFailedError, IllegalStateError):
            await self._consumer.commit(
                {self._broker.partition(key): to_offset(at) for key, at in progress.items()}
            )
            self._committed = progress
