"""An experiment on Kafka. The gateway keeps nothing, so any number may run."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager
from typing import TypeVar, cast

import msgspec

from stream_alloc.client.exchange import Call, Exchange
from stream_alloc.client.replies import action_for, assignment_for
from stream_alloc.client.sending import CLOCK_TICK_SECONDS
from stream_alloc.engine.intake import Intake, Invalid
from stream_alloc.engine.items import ControlItem, RegistryItem
from stream_alloc.engine.rejections import Origin, rejection
from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.http.backend import Problem
from stream_alloc.http.cluster_watch import ClusterWatch
from stream_alloc.http.limits import Limits
from stream_alloc.http.reading import Reader
from stream_alloc.http.shapes import Event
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
        broker = Broker(address.broker, address.experiment.name, client_id="stream-alloc-gateway")
        self._has_secret = address.secret is not None
        self._exchange = Exchange(broker, limits.answer_seconds)
        self._watch = ClusterWatch(broker, address)
        self._reader = Reader(address, limits.waiting_reads)

    @property
    def experiment(self) -> Experiment:
        return self._watch.intakes[0].definition.experiment

    @property
    def withdrawn(self) -> Collection[str]:
        return self._watch.withdrawn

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
                key, item = None if subject is None else subject.encode(), items[place]
                source = await call.tell("outcomes", key, bodies[place])
                answers[place] = dict(receipt("sent"))
                if isinstance(item, Invalid):
                    origin = Origin("outcomes", source["partition"], source["offset"])
                    cause = (item.rejection["reason"], item.rejection["message"])
                    name = self.experiment.name
                    answers[place] = dict(rejection(name, origin, *cause, bodies[place], subject))

        async with self._call() as call:
            items = [await self._read(call, body, "outcomes") for body in bodies]
            by_subject: defaultdict[str | None, list[int]] = defaultdict(list)
            for place, item in enumerate(items):
                by_subject[_subject_of(item)].append(place)
            await asyncio.gather(*(send_in_order(*each) for each in by_subject.items()))
        return [answers[place] for place in range(len(bodies))]

    async def control(self, body: bytes) -> Event:
        async with self._call() as call:
            item = await self._read(call, body, "control")
            if isinstance(item, ControlItem) and item.action == "boundary":
                await call.tell("control", None, body)
                await asyncio.sleep(CLOCK_TICK_SECONDS)
                return dict(receipt("sent"))
            expected = [] if isinstance(item, Invalid) else [action_for(_plain(body))]
            answer = await call.ask("control", None, body, *expected)
        return answer if answer["type"] == "rejection" else dict(receipt("done", answer["batch"]))

    async def look_up(self, subject: str) -> Event | None:
        async with self._call() as call:
            spelling = await self._as_workers(call, lambda each: each.reading.spelling(subject))
        found = await self._reader.ask(Query("assignment", subject=spelling))
        return cast(Event | None, msgspec.json.decode(found))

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
        return await self._as_workers(call, lambda intake: intake.read(body, topic, None, 0))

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
            raise Problem(503, "the server is stopping: send it again") from None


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
