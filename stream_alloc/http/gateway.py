"""An experiment on Kafka. The gateway keeps only a disposable index, so any number may run."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Collection, Sequence
from contextlib import asynccontextmanager, suppress
from typing import TypeVar, cast

import msgspec

from stream_alloc.client.exchange import Call, Exchange
from stream_alloc.client.producer import EventProducer
from stream_alloc.client.replies import action_for, assignment_for, rejection_of
from stream_alloc.client.sending import CLOCK_TICK_SECONDS
from stream_alloc.engine.intake import Intake, Invalid
from stream_alloc.engine.items import ControlItem, RegistryItem
from stream_alloc.engine.rejections import Origin, rejection
from stream_alloc.errors import UserError
from stream_alloc.events import Source, WarningEvent
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.names import full_name
from stream_alloc.http.backend import Problem
from stream_alloc.http.cluster_watch import ClusterWatch
from stream_alloc.http.limits import Limits
from stream_alloc.http.reading import Reader
from stream_alloc.http.shapes import ROLE_OF_TOPIC, Event
from stream_alloc.inputs.enrolment import EnrolmentState
from stream_alloc.inputs.traffic import is_in_traffic
from stream_alloc.inputs.wrappers import NoEvent, unwrapped
from stream_alloc.kafka.broker import Broker
from stream_alloc.record.address import RecordAddress
from stream_alloc.record.receipts import receipt
from stream_alloc.reporter.messages import Query

logger = logging.getLogger(__name__)

T = TypeVar("T")


class GatewayBackend:
    """The `Backend` in front of the workers. It sends invalid events too, for their record."""

    def __init__(self, address: RecordAddress, limits: Limits) -> None:
        broker = Broker.of(address.broker, address.experiment, client_id="stream-alloc-gateway")
        self._has_secret = address.secret is not None
        self._exchange = Exchange(broker, limits.answer_seconds, ROLE_OF_TOPIC)
        self._exchange.producers["rejected"] = EventProducer(broker, "rejected")
        self._watch = ClusterWatch(broker, address)
        self._exchange.listeners["assignments"] = self._watch.answers
        self._index = self._watch.index
        self._reader = Reader(address, limits.waiting_reads)
        self._refusal_seconds = limits.refusal_seconds

    @property
    def experiment(self) -> Experiment:
        return self._index.experiment

    @property
    def withdrawn(self) -> Collection[str]:
        return self._index.background.withdrawn

    @property
    def enrolment(self) -> EnrolmentState:
        return self._index.background.enrolment

    @property
    def has_arrivals(self) -> bool:
        return not self._index.is_empty

    @property
    def is_starting(self) -> bool:
        return not self._watch.has_begun.is_set() and not self._watch.outage

    @property
    def is_ready(self) -> bool:
        return self._watch.has_begun.is_set() and not self._watch.outage

    async def run(self) -> None:
        try:
            await self._watch.run()
        finally:
            await self._exchange.close()
            await self._reader.aclose()

    async def enrol(self, body: bytes) -> Event:
        async with self._call() as call:
            subject = _subject_of(await self._read(call, body, "arrivals"))
            if subject is None:
                return await call.ask("arrivals", None, body)
            return await call.ask("arrivals", subject.encode(), body, assignment_for(subject))

    async def report(self, bodies: list[bytes]) -> list[Event]:
        answers: dict[int, Event] = {}

        async def send_in_order(subject: str | None, places: list[int]) -> None:
            for place in places:
                source = await call.tell("outcomes", _key_of(subject), bodies[place])
                answers[place] = self._answer_to(items[place], source, bodies[place])

        async with self._call() as call:
            items = [await self._read(call, body, "outcomes") for body in bodies]
            by_subject: defaultdict[str | None, list[int]] = defaultdict(list)
            for place, item in enumerate(items):
                by_subject[_subject_of(item)].append(place)
            await asyncio.gather(*(send_in_order(*each) for each in by_subject.items()))
        return [answers[place] for place in range(len(bodies))]

    async def report_one(self, body: bytes) -> Event:
        async with self._call() as call:
            await call.listen("rejected")
            item = await self._read(call, body, "outcomes")
            source = await call.tell("outcomes", _key_of(_subject_of(item)), body)
        answer = self._answer_to(item, source, body)
        if answer["type"] == "receipt":
            with suppress(TimeoutError, UserError):  # Kafka has the outcome, whatever comes of this
                return await asyncio.wait_for(
                    call.hear(rejection_of(source)), self._refusal_seconds
                )
        return answer

    async def control(self, body: bytes) -> Event:
        async with self._call() as call:
            item = await self._read(call, body, "control")
            if isinstance(item, ControlItem) and item.action == "boundary":
                await call.tell("control", None, body)
                await asyncio.sleep(CLOCK_TICK_SECONDS)
                return dict(receipt("sent"))
            expected = [] if isinstance(item, Invalid) else [action_for(_plain(body))]
            answer = await call.ask("control", None, body, *expected)
            await self._index.catch_up()  # so that the caller's next evaluation obeys it
        return answer if answer["type"] == "rejection" else dict(receipt("done", answer["batch"]))

    async def warn(self, warning: WarningEvent) -> None:
        async with self._call() as call:
            await call.tell("rejected", None, msgspec.json.encode(warning))

    async def look_up(self, subject: str) -> Event | None:
        await self._catch_up()
        return await self.recall(subject, None)

    async def recall(self, subject: str, allowed: Sequence[str] | None) -> Event | None:
        subject = await self._spelling(subject)
        return cast(Event | None, self._index.look_up(subject, allowed))

    async def admits(self, subject: str) -> bool:
        subject = await self._spelling(subject)
        return self._watch.has_shipped or is_in_traffic(self.experiment, subject)

    async def enrolled_among(self, subjects: Collection[str]) -> set[str]:
        if self._watch.lacks_topics:
            return set()
        spelt = {each: await self._spelling(each) for each in subjects if await self.admits(each)}
        if not all(each in self._index for each in spelt.values()):
            await self._catch_up()
        return {each for each, spelling in spelt.items() if spelling in self._index}

    async def status(self) -> bytes:
        return await self._ask(Query("status"))

    async def results(self, season: int | None, confidence: float) -> bytes:
        if not self._has_secret:
            raise Problem(409, "results replay the log, so this gateway needs STREAM_ALLOC_SECRET")
        return await self._ask(Query("results", season, confidence))

    async def _ask(self, query: Query) -> bytes:
        async with self._call():
            pass
        return await self._reader.ask(query)

    async def _read(self, call: Call, body: bytes, topic: str) -> RegistryItem | Invalid:
        now = time.time_ns() // 1_000_000
        return await self._as_workers(call, lambda intake: intake.read(body, topic, None, 0, now))

    async def _spelling(self, subject: str) -> str:
        """Spell an id as the workers do. That needs Kafka only at first, and only for some ids."""
        spellings = {each.reading.spelling(subject) for each in self._watch.intakes}
        if len(spellings) == 1 and self._watch.has_begun.is_set():
            return spellings.pop()
        async with self._call() as call:
            return await self._as_workers(call, lambda each: each.reading.spelling(subject))

    async def _catch_up(self) -> None:
        async with self._call():
            await self._index.catch_up()

    def _answer_to(self, item: RegistryItem | Invalid, source: Source, body: bytes) -> Event:
        """Make the rejection that a worker will publish, or else the receipt."""
        if not isinstance(item, Invalid) or item.is_dropped:
            return dict(receipt("sent"))
        origin, found = Origin("outcomes", source["partition"], source["offset"]), item.rejection
        cause = (found["reason"], found["message"])
        return dict(rejection(full_name(self.experiment), origin, *cause, body, found["subject"]))

    async def _as_workers(self, call: Call, read: Callable[[Intake], T]) -> T:
        """Read something as the workers do.

        A gateway that may not read the log asks a worker how that is, once it makes a difference.
        """
        first, *others = map(read, self._watch.intakes)
        if all(other == first for other in others):
            return first
        self._watch.settle(await call.reading())
        return read(self._watch.intakes[0])

    @asynccontextmanager
    async def _call(self) -> AsyncIterator[Call]:
        if outage := self._watch.outage:
            raise Problem(503, f"nothing was sent: {outage}")
        try:
            async with self._exchange.call() as call:
                await self._watch.has_begun.wait()
                yield call
        except (TimeoutError, UserError) as error:
            if isinstance(error, UserError):  # such as a missing ACL, which needs a person
                logger.error("%s: %s", self.experiment.name, error)
            raise Problem(503, f"{error}. It may yet take effect: send it again") from None
        except RuntimeError:
            if not self._exchange.is_closed:
                raise
            raise Problem(503, "the experiment is stopping: send it again") from None


def _key_of(subject: str | None) -> bytes | None:
    return None if subject is None else subject.encode()


def _subject_of(item: RegistryItem | Invalid) -> str | None:
    if isinstance(item, Invalid):
        return item.rejection["subject"]
    return None if isinstance(item, ControlItem) else item.subject


def _plain(body: bytes) -> bytes:
    """Unwrap a valid event. One that is valid as it stands is left so, whatever it holds."""
    try:
        return unwrapped(body, "control")
    except NoEvent:
        return body
