"""The client's way in to one input topic."""

import asyncio
from collections.abc import Mapping
from typing import Any

from stream_alloc.events import Source
from stream_alloc.inputs.delivery import ROLE_HEADER
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.connection import Connection
from stream_alloc.kafka.publisher import TOO_LARGE, too_large
from stream_alloc.kafka.retry import cause_of, is_outage, lasting_errors

_RETRY_SECONDS = 0.5


class EventProducer(Connection):
    """Sends events to one input topic, through any outage."""

    def __init__(self, broker: Broker, suffix: str, role: str | None = None) -> None:
        """`role` is the one in which a gateway was given the events."""
        super().__init__(broker, [suffix])
        self._headers = [(ROLE_HEADER, role.encode())] if role else None
        self._topic = broker.topic(suffix)
        # Control events have one order, even if someone gives their topic more partitions.
        self._partition = 0 if suffix == "control" else None
        self._producer: Any = None

    async def send(self, key: bytes | None, body: bytes) -> Source:
        """Try until the broker has it. Workers drop the repeats that this can cause."""
        await self.open()
        while self._producer:
            try:
                with lasting_errors():
                    sent = await self._producer.send_and_wait(
                        self._topic, body, key, self._partition, headers=self._headers
                    )
            except TOO_LARGE:
                raise too_large(self._topic, len(body)) from None
            except Exception as error:
                if not is_outage(error):
                    raise
                self.trouble = cause_of(error)
                await asyncio.sleep(_RETRY_SECONDS)
            else:
                self.trouble = None
                return {"topic": self._topic, "partition": sent.partition, "offset": sent.offset}
        raise RuntimeError("the client was closed")

    async def _serve(self, partitions: Mapping[str, int]) -> None:
        async with self._broker.producer() as self._producer:
            try:
                self._announce_open()
                await asyncio.Event().wait()  # the producer reconnects by itself
            finally:
                self._producer = None
