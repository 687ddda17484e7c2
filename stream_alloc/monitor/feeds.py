"""Brings the monitor its events and results from Kafka."""

import asyncio
import logging
from typing import Protocol

from aiokafka import ConsumerRecord

from stream_alloc.errors import UserError
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.tail import Tail
from stream_alloc.kafka.topics import RESULTS
from stream_alloc.log.background import REJECTIONS_KEPT
from stream_alloc.monitor.state import MonitorState

logger = logging.getLogger(__name__)

# How many earlier records of each topic to begin with. None means all.
EVENT_HISTORY = {"status": None, "decisions": None, "health": None, "rejected": REJECTIONS_KEPT}
# A publication ends with the two records that matter, but parts of the next may follow them.
_RESULTS_HISTORY = {RESULTS: 16}
_RETRY_SECONDS = 5.0


class MonitorFeed(Protocol):
    """Something that fills the monitor's state, from Kafka or from a state folder."""

    @property
    def has_read_history(self) -> bool: ...

    @property
    def trouble(self) -> str | None:
        """What it is waiting for, in words for the user."""


class EventRecords:
    """Hands the records of the event topics to the monitor's state."""

    def __init__(self, seen: MonitorState) -> None:
        self._seen = seen
        self._next_status_offset = 0

    def handle(self, suffix: str, record: ConsumerRecord) -> None:
        if suffix == "status":
            if record.offset != self._next_status_offset:  # compaction has removed some
                self._seen.balance.note_gap()
            self._next_status_offset = record.offset + 1
        self._seen.take_event(record.value or b"", record.timestamp / 1000, record.offset)


class ResultsFeed:
    """Follows the results topic by itself, so that the rest of the monitor works without it."""

    def __init__(self, broker: Broker, seen: MonitorState) -> None:
        self._broker, self._seen = broker, seen
        self._tail = self._new_tail()

    @property
    def has_read_history(self) -> bool:
        return self._tail.has_read_history

    @property
    def trouble(self) -> str | None:
        if self.has_read_history:
            return None
        return (
            f"The monitor is waiting to read the topic {self._broker.topic(RESULTS)}. If the topic "
            "does not exist, run stream-alloc create-topics. If Kafka has access rules, run "
            "deploy/acls.sh again for the monitor and the workers."
        )

    async def run(self) -> None:
        """Follow the topic. Access that is denied may be granted later, so it keeps trying."""
        last_refusal = None
        while True:
            try:
                await self._tail.run()
            except UserError as error:
                if str(error) != last_refusal:
                    last_refusal = str(error)
                    logger.warning("cannot read the results, and will keep trying: %s", error)
            self._tail = self._new_tail()
            await asyncio.sleep(_RETRY_SECONDS)

    def _new_tail(self) -> Tail:
        return Tail(self._broker, _RESULTS_HISTORY, self._handle)

    def _handle(self, suffix: str, record: ConsumerRecord) -> None:
        self._seen.take_published(record.key or b"", record.value or b"")
