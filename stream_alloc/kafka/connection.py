"""A long-lived connection to topics that someone else creates."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping

from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.retry import retry_with_backoff
from stream_alloc.kafka.topics import partition_counts

_TOPIC_POLL_SECONDS = 0.5


class Connection(ABC):
    """Keeps a connection to some topics open in the background, through any outage.

    It waits for its topics: using one too soon would create it, also under a misspelt name.
    """

    def __init__(self, broker: Broker, suffixes: Collection[str]) -> None:
        self.trouble: str | None = None  # what it is waiting for, in words for the user
        self._broker = broker
        self._suffixes = suffixes
        self._task: asyncio.Task[None] | None = None
        self._opened: asyncio.Future[Exception | None] | None = None
        self._failure: Exception | None = None

    async def run(self) -> None:
        """Serve through every outage. Raises only what waiting will not mend."""
        topics = ", ".join(map(self._broker.topic, self._suffixes))
        with self._broker.outages.in_use():
            await retry_with_backoff(f"the connection to {topics}", self._session)

    async def open(self) -> None:
        """Run in the background, and return once it can be used. After a failure, try afresh."""
        if not self._opened or not self._task or self._task.done():
            self._opened = asyncio.get_running_loop().create_future()
            self._task = asyncio.create_task(self._run_in_background())
        # Shielded, because it is shared with callers that were not cancelled.
        if error := await asyncio.shield(self._opened):
            raise error

    async def close(self) -> None:
        self._fail(RuntimeError("the client was closed"))
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    def _note_outage(self) -> None:
        self.trouble = f"Kafka at {self._broker.address} is not answering"

    async def _run_in_background(self) -> None:
        try:
            await self.run()
        except Exception as error:
            self._fail(error)

    async def _session(self) -> None:
        try:
            self._note_outage()  # until it answers
            await self._serve(await self._wait_for_topics())
        finally:
            self._note_outage()

    async def _wait_for_topics(self) -> dict[str, int]:
        async with self._broker.admin() as admin:
            while True:
                counts = await partition_counts(admin, self._broker, self._suffixes)
                absent = [suffix for suffix in self._suffixes if suffix not in counts]
                if not absent:
                    return {suffix: counts[suffix] for suffix in self._suffixes}
                self.trouble = (
                    f"the topic {self._broker.topic(absent[0])} does not exist, or this user may "
                    "not see it: check the experiment's name, and that a worker has been started"
                )
                await asyncio.sleep(_TOPIC_POLL_SECONDS)

    def _announce_open(self) -> None:
        self.trouble = self._failure = None
        if self._opened and not self._opened.done():
            self._opened.set_result(None)

    def _fail(self, error: Exception) -> None:
        self._failure = error
        if self._opened and not self._opened.done():
            self._opened.set_result(error)

    @abstractmethod
    async def _serve(self, partitions: Mapping[str, int]) -> None:
        """Connect, call `_announce_open`, and carry on until cancelled."""
