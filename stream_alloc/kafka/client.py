"""The client for enrolment systems, outcome feeds and operators."""

import asyncio
import json
import uuid
from collections.abc import AsyncIterator, Hashable, Mapping
from contextlib import asynccontextmanager
from typing import Any, Self, cast

from pydantic import TypeAdapter, ValidationError

from stream_alloc.engine.embedded import to_body
from stream_alloc.errors import UserError
from stream_alloc.events import (
    MAX_EVENT_BYTES,
    Assignment,
    BoundaryEvent,
    ControlAction,
    OutcomeEvent,
    Rejection,
)
from stream_alloc.kafka.answers import Answer, Answers, control_key, source_key
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.link import Link
from stream_alloc.kafka.outlet import Outlet
from stream_alloc.kafka.sending import CLOCK_TICK_SECONDS

# No worker answers these two, so their shape is checked before they are sent.
_OUTCOME, _BOUNDARY = TypeAdapter(OutcomeEvent), TypeAdapter(BoundaryEvent)


class Rejected(UserError):
    """A worker refused the event. `rejection` is what it published, and has the `reason`."""

    def __init__(self, rejection: Rejection) -> None:
        super().__init__(rejection)
        self.rejection = rejection

    def __str__(self) -> str:
        return self.rejection["message"]


class Client:
    """Talks to the workers of the experiment `name` through the Kafka at `broker`.

        async with Client("127.0.0.1:9092", "blood-pressure") as client:
            assignment = await client.enrol("s-17", {"age": 54, "sex": "female"})
            await client.report_outcome("s-17", 131)

    Share one client within an event loop. It connects on first use, and waits out an outage for
    `timeout` seconds. After a `TimeoutError` or a cancellation the event may still take effect,
    and making the same call again is always safe. TLS and SASL come from `STREAM_ALLOC_*`.
    """

    def __init__(self, broker: str, name: str, *, timeout: float = 30) -> None:
        cluster = Broker(broker, name, client_id="stream-alloc-client")
        self._timeout = timeout
        self._is_closed = False
        # Each topic is opened when a call needs it, so a role needs access to its own alone.
        self._outlets = {to: Outlet(cluster, to) for to in ("arrivals", "outcomes", "control")}
        self._assignments = Answers(cluster, "assignments")
        self._decisions = Answers(cluster, "decisions")
        self._rejected = Answers(cluster, "rejected")

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Release the connections. Calls that are still waiting raise `RuntimeError`."""
        self._is_closed = True
        links = [*self._outlets.values(), self._assignments, self._decisions, self._rejected]
        await asyncio.gather(*(link.close() for link in links))

    async def enrol(
        self,
        subject: str | int,
        covariates: Mapping[str, Any] | None = None,
        *,
        timeout: float | None = None,
    ) -> Assignment:
        """The subject's one treatment. Raises `Rejected` if the arrival is invalid.

        A subject who was enrolled before gets the first assignment, even from another bin.
        """
        body = _encode({"type": "arrival", "subject": subject, "covariates": covariates})
        key = _spelling(subject).encode()
        answer = await self._ask("arrivals", key, body, self._assignments, key, timeout)
        return cast(Assignment, answer)

    async def report_outcome(self, subject: str | int, value: float | None) -> None:
        """Return once Kafka has it. None says that the outcome will never be known.

        A worker may reject it much later, so that is told only on the rejected topic.
        """
        body = _encode({"type": "outcome", "subject": subject, "value": value}, _OUTCOME)
        await self._tell("outcomes", _spelling(subject).encode(), body)

    async def close_batch(self, id: str | int) -> None:
        """Send a boundary, and return once Kafka has it. An `id` closes one batch, once."""
        await self._tell("control", None, _encode({"type": "boundary", "id": id}, _BOUNDARY))
        await asyncio.sleep(CLOCK_TICK_SECONDS)

    async def withdraw(
        self, treatment: str, *, reason: str | None = None, id: str | int | None = None
    ) -> ControlAction:
        """Stop a treatment in every bin. Returns when a worker confirms, or raises `Rejected`."""
        return await self._intervene("withdraw", id, reason, treatment)

    async def reinstate(
        self, treatment: str, *, reason: str | None = None, id: str | int | None = None
    ) -> ControlAction:
        """Bring back a withdrawn treatment. Returns when a worker confirms."""
        return await self._intervene("reinstate", id, reason, treatment)

    async def restart(self, id: str | int, *, reason: str | None = None) -> ControlAction:
        """Begin learning afresh, once for each `id`. Returns when a worker confirms."""
        return await self._intervene("restart", id, reason, None)

    async def _intervene(
        self, action: str, id: str | int | None, reason: str | None, treatment: str | None
    ) -> ControlAction:
        id = str(uuid.uuid4()) if id is None else id
        event = {"type": action, "id": id, "treatment": treatment, "reason": reason}
        body = _encode({field: value for field, value in event.items() if value is not None})
        wanted = control_key(action, _spelling(id), treatment and _spelling(treatment))
        return cast(ControlAction, await self._ask("control", None, body, self._decisions, wanted))

    async def _tell(self, topic: str, key: bytes | None, body: bytes) -> None:
        outlet = self._outlets[topic]
        async with self._call([outlet]):
            await outlet.send(key, body)

    async def _ask(
        self,
        topic: str,
        key: bytes | None,
        body: bytes,
        answers: Answers,
        wanted: Hashable,
        timeout: float | None = None,
    ) -> object:
        outlet = self._outlets[topic]
        answer: Answer = asyncio.get_running_loop().create_future()
        async with self._call([outlet, answers, self._rejected], timeout) as call:
            with answers.expecting(wanted, answer):
                source = await outlet.send(key, body)
                call.delay = "Kafka has the event, but no worker has answered it"
                # By source, since another call for the same subject may be the one at fault.
                with self._rejected.expecting(source_key(source), answer):
                    result = await answer
        if isinstance(result, Exception):
            raise result
        if result["type"] == "rejection":
            raise Rejected(result)
        return result

    @asynccontextmanager
    async def _call(
        self, links: list[Link], timeout: float | None = None
    ) -> AsyncIterator["_Call"]:
        """Listen before anything is sent, so that no answer is missed, and explain a time-out."""
        seconds, call = self._timeout if timeout is None else timeout, _Call()
        try:
            async with asyncio.timeout(seconds):
                for link in links:
                    if self._is_closed:
                        raise RuntimeError("the client was closed")
                    await link.open()
                yield call
        except TimeoutError:
            cause = next((link.trouble for link in links if link.trouble), call.delay)
            raise TimeoutError(f"no answer in {seconds:g} s: {cause}") from None


class _Call:
    delay = "Kafka has not acknowledged the event"


def _encode(event: dict[str, Any], shape: TypeAdapter[Any] | None = None) -> bytes:
    try:
        body = to_body(event)
    except ValueError:
        raise UserError("the event cannot be written as JSON") from None
    if len(body) > MAX_EVENT_BYTES:
        raise UserError(f"the event is over the limit of {MAX_EVENT_BYTES:,} bytes")
    try:
        if shape:
            shape.validate_json(body)
    except ValidationError as error:
        first = error.errors()[0]
        raise UserError(f"{first['loc'][0]}: {first['msg']}") from None
    return body


def _spelling(identifier: object) -> str:
    """As workers will write it: 42, 42.0 and "42" are one subject."""
    plain = identifier if type(identifier) is str else json.loads(to_body({"": identifier}))[""]
    return str(int(plain) if isinstance(plain, float) and plain.is_integer() else plain)
