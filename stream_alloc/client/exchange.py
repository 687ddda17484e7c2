"""The client's connections, and one call's way through them."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import Any, Self

from pydantic_core import to_json

from stream_alloc.client.producer import EventProducer
from stream_alloc.client.replies import Expected, Reply, ReplyListener, rejection_of
from stream_alloc.engine.formats import needs_upgrade
from stream_alloc.errors import UserError
from stream_alloc.events import Source
from stream_alloc.experiment.capabilities import CAPABILITIES, Capabilities
from stream_alloc.flow.output_buffer import BY_BIN
from stream_alloc.inputs.readings import NEWEST_READING, READINGS, InputReading
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.connection import Connection
from stream_alloc.kafka.manifest import find_manifest, visible_topics
from stream_alloc.kafka.topics import INPUTS

# Every experiment rejects it. Edition 1 names no subject, and the others show how they spell one.
_PROBE_SUBJECT = "0000000A-0000-0000-0000-000000000000"
_PROBE = to_json(
    {"payload": {"why": "a client checks the edition", "subject": _PROBE_SUBJECT, "allowed": []}}
)


class _EditionFinder(Connection):
    """Reads the experiment's edition, and how it reads events, from its log, if this user may."""

    def __init__(self, broker: Broker) -> None:
        super().__init__(broker, [])
        self.edition: int | None = None
        self._old_partitions: int | None = None  # of the log, while it is in format 2
        self.reading = NEWEST_READING
        self.asking = asyncio.Lock()

    async def is_in_format_2(self) -> bool:
        """Look again each time, since an upgrade may have added its partition to the log."""
        if self._old_partitions:
            present = await visible_topics(self._broker)
            if present.get(BY_BIN) != self._old_partitions:
                self._old_partitions = None
        return self._old_partitions is not None

    async def _serve(self, partitions: Mapping[str, int]) -> None:
        if manifest := await find_manifest(self._broker):
            self.edition, self.reading = manifest.edition, manifest.reading
            self._old_partitions = manifest.partitions[BY_BIN] if manifest.format == 2 else None
        self._announce_open()
        await asyncio.Event().wait()


class Exchange:
    """Holds a client's connections.

    Each topic is opened when a call needs it, so a role needs access to its own alone.
    """

    def __init__(
        self, broker: Broker, timeout: float, roles: Mapping[str, str] | None = None
    ) -> None:
        """A gateway gives `roles`, which says for each topic whose events go there."""
        self._timeout = timeout
        self.is_closed = False
        self.producers = {
            topic: EventProducer(broker, topic, roles[topic] if roles else None) for topic in INPUTS
        }
        self.listeners = {
            topic: ReplyListener(broker, topic)
            for topic in ("assignments", "decisions", "rejected", "health")
        }
        self.finder = _EditionFinder(broker)

    async def close(self) -> None:
        self.is_closed = True
        connections = [*self.producers.values(), *self.listeners.values(), self.finder]
        await asyncio.gather(*(connection.close() for connection in connections))

    @asynccontextmanager
    async def call(self, timeout: float | None = None) -> AsyncIterator["Call"]:
        """Begin a call, whose time-out will say what was being waited for."""
        seconds, call = self._timeout if timeout is None else timeout, Call(self)
        try:
            async with asyncio.timeout(seconds):
                yield call
        except TimeoutError:
            raise TimeoutError(f"no answer in {seconds:g} s: {call.trouble}") from None


class Call:
    """Sends one event, and waits for what answers it."""

    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self._connections: list[Connection] = []
        self._delay = "no worker has answered"

    @property
    def trouble(self) -> str:
        return next((each.trouble for each in self._connections if each.trouble), self._delay)

    async def listen(self, *topics: str) -> None:
        """Start listening to these topics. Do so before sending, so that no answer is missed."""
        for topic in topics:
            await self._open(self._exchange.listeners[topic])

    async def tell(self, topic: str, key: bytes | None, body: bytes) -> Source:
        await self._open(producer := self._exchange.producers[topic])
        self._delay = "Kafka has not acknowledged the event"
        source = await producer.send(key, body)
        self._delay = "Kafka has the event, but no worker has answered it"
        return source

    async def ask(
        self, topic: str, key: bytes | None, body: bytes, *expected: Expected
    ) -> dict[str, Any]:
        """Send an event, and return the expected answer or the event's rejection."""
        await self._open(self._exchange.producers[topic])
        await self.listen(*[each.topic for each in expected], "rejected")
        with _Answers(self._exchange.listeners) as answers:
            answers.expect(*expected)
            answers.expect(rejection_of(await self.tell(topic, key, body)))
            return await answers.first()

    async def hear(self, *expected: Expected) -> dict[str, Any]:
        """Wait for the first of these answers, on topics that the call listens to."""
        with _Answers(self._exchange.listeners) as answers:
            answers.expect(*expected)
            return await answers.first()

    async def capabilities(self, topic: str) -> Capabilities:
        """Find what the experiment can do, for a call that will write to `topic`.

        One who enrols may not be allowed to read the log, and then asks a worker, once. Where the
        edition cannot be known, it is taken to be the newest, and the workers judge the event.
        """
        finder = self._exchange.finder
        await self._open(self._exchange.producers[topic])
        await self._open(finder)
        if finder.edition is None and topic == "arrivals":
            async with finder.asking:
                if finder.edition is None:
                    subject = (await self.ask(topic, None, _PROBE))["subject"]
                    finder.edition = 2 if subject else 1
                    finder.reading = READINGS[{None: 1, _PROBE_SUBJECT: 2}.get(subject, 3)]
        return CAPABILITIES[finder.edition or max(CAPABILITIES)]

    async def check_format(self, what: str) -> None:
        """Refuse a field that a log of format 2 would pass over. Call `capabilities` first."""
        if await self._exchange.finder.is_in_format_2():
            raise UserError(needs_upgrade(what, 2))

    async def reading(self) -> InputReading:
        """Find how the experiment reads events, for a call that may write arrivals."""
        await self.capabilities("arrivals")
        return self._exchange.finder.reading

    async def _open(self, connection: Connection) -> None:
        if self._exchange.is_closed:
            raise RuntimeError("the client was closed")
        self._connections.append(connection)
        await connection.open()


class _Answers:
    """The answers that would end one wait. They are no longer expected once its block ends."""

    def __init__(self, listeners: Mapping[str, ReplyListener]) -> None:
        self._listeners = listeners
        self._expected: list[Expected] = []
        self._reply: Reply = asyncio.Future()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for each in self._expected:
            self._listeners[each.topic].forget(each, self._reply)

    def expect(self, *expected: Expected) -> None:
        for each in expected:
            self._listeners[each.topic].expect(each, self._reply)
            self._expected.append(each)

    async def first(self) -> dict[str, Any]:
        result: dict[str, Any] | Exception = await self._reply
        if isinstance(result, Exception):
            raise result
        return result
