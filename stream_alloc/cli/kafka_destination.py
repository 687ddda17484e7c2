"""A `Destination` on Kafka. It waits only for what this user's role may read."""

import asyncio
import json
from collections import Counter
from collections.abc import AsyncGenerator, Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from aiokafka.errors import TopicAuthorizationFailedError

from stream_alloc.cli.destination import Receipt
from stream_alloc.client.encoding import encode
from stream_alloc.client.exchange import Call, Exchange
from stream_alloc.client.replies import Expected, action_for, heartbeat_after, rejection_of
from stream_alloc.client.sending import CLOCK_TICK_SECONDS, InputRecord, send_events
from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.flow.output_buffer import CONTROL
from stream_alloc.inputs.kinds import TOPICS
from stream_alloc.inputs.subject_ids import tidy_subject
from stream_alloc.inputs.wrappers import parse_object
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.manifest import visible_topics
from stream_alloc.kafka.retry import user_errors
from stream_alloc.kafka.scan import addresses, extents, iterate, scan
from stream_alloc.kafka.topics import create_topics
from stream_alloc.log.definitions import present_definition

_SENDING_SECONDS = 60
_LOOK_BACK = 100_000  # control events, among which a repeat is recognised
_REFUSAL_SECONDS = 2  # for an event that is answered only if it is refused


class KafkaDestination:
    def __init__(self, broker: Broker) -> None:
        self._broker = broker

    def definition(self) -> Experiment | None:
        return present_definition(self._broker)

    def send(self, event: dict[str, Any], wait: float) -> Receipt:
        with user_errors(self._broker):
            return asyncio.run(self._send(event, wait))

    def publish(
        self,
        topics: Collection[str],
        chunks: Iterable[list[InputRecord]],
        on_rejection: Callable[[dict[str, Any]], None],
    ) -> Counter[str]:
        return send_events(self._broker, topics, chunks)

    def past_reports(self) -> Iterator[tuple[int, bytes]] | None:
        with user_errors(self._broker):
            visible = asyncio.run(visible_topics(self._broker))
        if "outcomes" not in visible:
            return iter(())
        # A role that may only write to the topic can see it all the same.
        with suppress(UserError):
            next(iterate(self._broker, self._reports(visible)), None)
            return iterate(self._broker, self._reports(visible))
        return None

    async def _reports(
        self, partitions: Mapping[str, int]
    ) -> AsyncGenerator[list[tuple[int, bytes]], None]:
        held = await extents(self._broker, addresses(partitions, "outcomes"))
        async for _, records in scan(self._broker, held):
            yield [(record.timestamp, record.value or b"") for record in records]

    async def _send(self, event: dict[str, Any], wait: float) -> Receipt:
        topic, body = TOPICS[event["type"]], encode(event)
        async with self._broker.admin() as admin:
            visible = await create_topics(admin, self._broker, [topic])
        answers = "health" if event["type"] == "boundary" else "decisions"
        heard = {"rejected", *([answers] if topic == "control" else [])} & visible.keys()
        exchange = Exchange(self._broker, _SENDING_SECONDS)
        try:
            async with exchange.call() as call:
                await call.listen(*heard)
                key = tidy_subject(event["subject"]).encode() if "subject" in event else None
                source = await call.tell(topic, key, body)
            await asyncio.sleep(CLOCK_TICK_SECONDS)
            expected = [each for each in [rejection_of(source)] if each.topic in heard]
            if topic != "control":
                answer = await _hear(call, expected, min(wait, _REFUSAL_SECONDS))
                return Receipt("refused", message=answer["message"]) if answer else Receipt("sent")
            time, is_repeat = await self._look_back(event, source["offset"])
            if event["type"] == "boundary" and is_repeat:
                return Receipt("repeat")
            if answers in heard and answers == "decisions":
                expected.append(action_for(body))
            elif answers in heard and time:
                expected.append(heartbeat_after(time))
            return _receipt(await _hear(call, expected, wait), is_repeat)
        finally:
            await exchange.close()

    async def _look_back(self, event: dict[str, Any], offset: int) -> tuple[float | None, bool]:
        """When the broker took the control event at `offset`, and whether it had it before."""
        time, is_repeat = None, False
        with suppress(TopicAuthorizationFailedError):
            async for _, records in scan(self._broker, {CONTROL: range(offset + 1)[-_LOOK_BACK:]}):
                for record in records:
                    time = record.timestamp / 1000
                    earlier = parse_object(record.value or b"") if record.offset < offset else None
                    is_repeat |= bool(earlier) and _identity(earlier) == _identity(event)
        return time, is_repeat


def _identity(event: Any) -> tuple[object, str, str]:
    """An amendment that was refused leaves its id free."""
    return event.get("type"), str(event.get("id")), json.dumps(event.get("experiment"))


async def _hear(call: Call, expected: list[Expected], wait: float) -> dict[str, Any] | None:
    with suppress(TimeoutError):
        async with asyncio.timeout(wait if expected else 0):
            return await call.hear(*expected)
    return None


def _receipt(answer: dict[str, Any] | None, is_repeat: bool) -> Receipt:
    if answer is None:
        return Receipt("unanswered")
    if answer["type"] == "rejection":
        return Receipt("refused", message=answer["message"])
    return Receipt("repeat" if is_repeat else "done", answer["batch"])
