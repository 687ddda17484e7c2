"""Copies W3C trace headers from an arrival to its assignment, and keeps them out of the log.

The stages can pass nothing on except through the log, which is kept for ever. So the worker that
publishes an assignment reads the latest arrivals for itself.
"""

import asyncio
from collections import OrderedDict
from contextlib import suppress

from aiokafka import ConsumerRecord

from stream_alloc.engine.intake import Intake
from stream_alloc.flow.assignment_headers import Headers
from stream_alloc.flow.intake_task import read_input
from stream_alloc.flow.output_buffer import Address, OutputBuffer
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.tail import Tail

_NAMES = ("traceparent", "tracestate")
_MOST_BYTES = 512
_MOST_SUBJECTS = 20_000
_EARLIER_RECORDS = 1000  # of each partition, for arrivals that came while no worker ran
_PATIENCE_SECONDS = 1  # an assignment matters more than its trace


class TraceCopier:
    """Remembers the trace headers of each recent subject's latest arrival.

    Any of the log's intakes will do, since all spell a subject alike.
    """

    def __init__(self, broker: Broker, intake: Intake) -> None:
        self._intake = intake
        self._arrivals = Tail(broker, {"arrivals": _EARLIER_RECORDS}, self._note)
        self._headers: OrderedDict[bytes | None, Headers] = OrderedDict()

    async def run(self) -> None:
        await self._arrivals.run()

    async def add_headers(self, buffer: OutputBuffer) -> None:
        """Give each assignment in the buffer its subject's headers."""
        lanes = [lane for key, lane in buffer.records.items() if key.topic == "assignments"]
        if lanes:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._arrivals.catch_up(), _PATIENCE_SECONDS)
        for lane in lanes:
            for record in lane:
                record.headers = [*record.headers, *self._headers.get(record.key, ())]

    def _note(self, topic: str, record: ConsumerRecord) -> None:
        headers = {
            name: value
            for name, value in record.headers
            if name in _NAMES and value and len(value) <= _MOST_BYTES
        }
        if not (headers or self._headers):
            return
        item, rejection = read_input(self._intake, Address(topic, record.partition), record)
        subject = item.subject if item else rejection and rejection["subject"]
        if not subject:
            return
        self._headers.pop(subject.encode(), None)
        if headers:
            self._headers[subject.encode()] = list(headers.items())
        if len(self._headers) > _MOST_SUBJECTS:
            self._headers.popitem(last=False)
