"""Sends one event to Kafka, and waits for whatever answer this user's role may read."""

import asyncio
import json
from contextlib import suppress
from typing import Any, cast

from aiokafka.errors import TopicAuthorizationFailedError

from stream_alloc.client.encoding import encode
from stream_alloc.client.exchange import Call, Exchange
from stream_alloc.client.replies import Expected, action_for, heartbeat_after, rejection_of
from stream_alloc.client.sending import CLOCK_TICK_SECONDS
from stream_alloc.events import Rejection
from stream_alloc.flow.output_buffer import CONTROL
from stream_alloc.inputs.kinds import TOPICS
from stream_alloc.inputs.readings import NEWEST_READING
from stream_alloc.inputs.wrappers import parse_object
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.scan import scan
from stream_alloc.kafka.topics import create_topics
from stream_alloc.record.receipts import Receipt, receipt

_SENDING_SECONDS = 60
_LOOK_BACK = 100_000  # control events, among which a repeat is recognised
_REFUSAL_SECONDS = 2  # for an event that is answered only if it is refused


async def send_and_wait(
    broker: Broker, event: dict[str, Any], wait: float
) -> Receipt | Rejection | None:
    """Send a valid event. The answer is None if no worker gives one within `wait` seconds."""
    topic, body = TOPICS[event["type"]], encode(event)
    async with broker.admin() as admin:
        visible = await create_topics(admin, broker, [topic])
    # A boundary is not announced, so a heartbeat tells that it has been passed.
    answers = "health" if event["type"] == "boundary" else "decisions"
    heard = ({"rejected", answers} if topic == "control" else {"rejected"}) & visible.keys()
    exchange = Exchange(broker, _SENDING_SECONDS)
    try:
        async with exchange.call() as call:
            await call.listen(*heard)
            key = NEWEST_READING.spelling(event["subject"]).encode() if "subject" in event else None
            source = await call.tell(topic, key, body)
        await asyncio.sleep(CLOCK_TICK_SECONDS)
        expected = [rejection_of(source)] if "rejected" in heard else []
        if topic != "control":
            rejection = await _hear(call, expected, min(wait, _REFUSAL_SECONDS))
            return cast(Rejection, rejection) if rejection else receipt("sent")
        time, is_repeat = await _look_back(broker, event, source["offset"])
        if event["type"] == "boundary" and is_repeat:
            return receipt("repeat")
        if "decisions" in heard:
            expected.append(action_for(body))
        elif "health" in heard and time:
            expected.append(heartbeat_after(time))
        answer = await _hear(call, expected, wait)
    finally:
        await exchange.close()
    if answer is None or answer["type"] == "rejection":
        return cast(Rejection | None, answer)
    return receipt("repeat" if is_repeat else "done", answer["batch"])


async def _look_back(
    broker: Broker, event: dict[str, Any], offset: int
) -> tuple[float | None, bool]:
    """Find when the broker took the control event at `offset`, and whether it had it before."""
    time, is_repeat = None, False
    with suppress(TopicAuthorizationFailedError):
        async for _, records in scan(broker, {CONTROL: range(offset + 1)[-_LOOK_BACK:]}):
            for record in records:
                time = record.timestamp / 1000
                earlier = parse_object(record.value or b"") if record.offset < offset else None
                if earlier and _identity(earlier) == _identity(event):
                    is_repeat = True
    return time, is_repeat


def _identity(event: dict[str, Any]) -> tuple[object, str, str]:
    """Say what makes two control events the same. A refused amendment leaves its id free."""
    return event.get("type"), str(event.get("id")), json.dumps(event.get("experiment"))


async def _hear(call: Call, expected: list[Expected], wait: float) -> dict[str, Any] | None:
    with suppress(TimeoutError):
        async with asyncio.timeout(wait if expected else 0):
            return await call.hear(*expected)
    return None
