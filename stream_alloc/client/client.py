"""The client for enrolment systems, outcome feeds and operators."""

import asyncio
import json
import uuid
from collections.abc import AsyncIterator, Hashable, Mapping
from contextlib import asynccontextmanager
from typing import Any, Self, cast

from pydantic import TypeAdapter, ValidationError

from stream_alloc.client.producer import EventProducer
from stream_alloc.client.replies import Reply, ReplyListener, control_key, source_key
from stream_alloc.client.sending import CLOCK_TICK_SECONDS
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
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.connection import Connection

# No worker answers these two, so their shape is checked before they are sent.
_OUTCOME, _BOUNDARY = TypeAdapter(OutcomeEvent), TypeAdapter(BoundaryEvent)


class Rejected(UserError):
    """A worker refused an event. The error's text is the worker's message.

    Parameters
    ----------
    rejection
        The event that the worker published. It is kept as `.rejection`, and has the `reason`.

    Examples
    --------
    >>> try:
    ...     run(client.enrol("s-18", {"age": 61}))
    ... except Rejected as error:
    ...     print(error.rejection["reason"])
    invalid_event
    """

    def __init__(self, rejection: Rejection) -> None:
        super().__init__(rejection)
        self.rejection = rejection

    def __str__(self) -> str:
        return self.rejection["message"]


class Client:
    """Sends an experiment's events to its workers through Kafka, and waits for their replies.

    Share one client within an event loop, and use it with `async with`. It connects on first use.
    After a `TimeoutError` or a cancellation the event may still take effect, and making the same
    call again is always safe. TLS and SASL come from the `STREAM_ALLOC_*` variables.

    Parameters
    ----------
    broker
        Kafka's HOST:PORT, or several with commas between.
    name
        The `name` in the experiment file.
    timeout
        The seconds for which a call waits, through any outage.

    Examples
    --------
    These need a worker of the file that `stream-alloc init` writes. In the methods' examples,
    `client` is open, and `run` runs a coroutine.

    >>> async def main():
    ...     async with Client(broker, name) as client:
    ...         assignment = await client.enrol("s-17", {"age": 54, "sex": "female"})
    ...         await client.report_outcome("s-17", 131)
    ...     return assignment["bin"]
    >>> asyncio.run(main())
    '40<=age<65, sex=female'
    """

    def __init__(self, broker: str, name: str, *, timeout: float = 30) -> None:
        cluster = Broker(broker, name, client_id="stream-alloc-client")
        self._timeout = timeout
        self._is_closed = False
        # Each topic is opened when a call needs it, so a role needs access to its own alone.
        self._producers = {
            to: EventProducer(cluster, to) for to in ("arrivals", "outcomes", "control")
        }
        self._assignments = ReplyListener(cluster, "assignments")
        self._decisions = ReplyListener(cluster, "decisions")
        self._rejected = ReplyListener(cluster, "rejected")

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Release the connections. Calls that are still waiting raise `RuntimeError`.

        Examples
        --------
        >>> run(Client(broker, name).close())
        """
        self._is_closed = True
        connections = [
            *self._producers.values(),
            self._assignments,
            self._decisions,
            self._rejected,
        ]
        await asyncio.gather(*(connection.close() for connection in connections))

    async def enrol(
        self,
        subject: str | int,
        covariates: Mapping[str, Any] | None = None,
        *,
        timeout: float | None = None,
    ) -> Assignment:
        """Get a subject's one treatment. Raises `Rejected` if the arrival is invalid.

        Parameters
        ----------
        subject
            Its id. One that was enrolled before gets the first assignment, even from another bin.
        covariates
            The fields that the experiment's bins are made from.
        timeout
            Seconds, in place of the client's own.

        Examples
        --------
        >>> first = run(client.enrol("s-19", {"age": 30, "sex": "male"}))
        >>> run(client.enrol("s-19", {"age": 30, "sex": "male"})) == first
        True
        """
        body = _encode({"type": "arrival", "subject": subject, "covariates": covariates})
        key = _spelling(subject).encode()
        reply = await self._ask("arrivals", key, body, self._assignments, key, timeout)
        return cast(Assignment, reply)

    async def report_outcome(self, subject: str | int, value: float | None) -> None:
        """Send a subject's outcome, and return once Kafka has it.

        A worker may reject it much later, so that is told only on the rejected topic.

        Parameters
        ----------
        subject
            The id that it was enrolled with.
        value
            In the outcome's own units. None says that it will never be known.

        Examples
        --------
        >>> run(client.report_outcome("s-19", 128))
        """
        body = _encode({"type": "outcome", "subject": subject, "value": value}, _OUTCOME)
        await self._tell("outcomes", _spelling(subject).encode(), body)

    async def close_batch(self, id: str | int) -> None:
        """End the open batch, so that outcomes are counted. Returns once Kafka has the event.

        Parameters
        ----------
        id
            Names this boundary. The same one again does nothing.

        Examples
        --------
        >>> run(client.close_batch("week 1"))
        """
        await self._tell("control", None, _encode({"type": "boundary", "id": id}, _BOUNDARY))
        await asyncio.sleep(CLOCK_TICK_SECONDS)

    async def withdraw(
        self, treatment: str, *, reason: str | None = None, id: str | int | None = None
    ) -> ControlAction:
        """Stop a treatment in every bin. Returns when a worker confirms, or raises `Rejected`.

        Parameters
        ----------
        treatment
            Its name.
        reason
            Why, for the record.
        id
            Give one to make a retry safe. The default is a new one.

        Examples
        --------
        >>> run(client.withdraw("drug b", reason="safety"))["action"]
        'withdraw'
        """
        return await self._intervene("withdraw", id, reason, treatment)

    async def reinstate(
        self, treatment: str, *, reason: str | None = None, id: str | int | None = None
    ) -> ControlAction:
        """Bring back a withdrawn treatment. Returns when a worker confirms.

        Parameters
        ----------
        treatment
            Its name.
        reason
            Why, for the record.
        id
            Give one to make a retry safe. The default is a new one.

        Examples
        --------
        >>> _ = run(client.withdraw("drug a"))
        >>> run(client.reinstate("drug a"))["treatment"]
        'drug a'
        """
        return await self._intervene("reinstate", id, reason, treatment)

    async def restart(self, id: str | int, *, reason: str | None = None) -> ControlAction:
        """Begin learning afresh, in a new season. Returns when a worker confirms.

        Parameters
        ----------
        id
            Names this restart. The same one again does nothing.
        reason
            Why, for the record.

        Examples
        --------
        >>> run(client.restart("season 2"))["control_id"]
        'season 2'
        """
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
        producer = self._producers[topic]
        async with self._call([producer]):
            await producer.send(key, body)

    async def _ask(
        self,
        topic: str,
        key: bytes | None,
        body: bytes,
        replies: ReplyListener,
        wanted: Hashable,
        timeout: float | None = None,
    ) -> object:
        producer = self._producers[topic]
        reply: Reply = asyncio.get_running_loop().create_future()
        async with self._call([producer, replies, self._rejected], timeout) as call:
            with replies.expecting(wanted, reply):
                source = await producer.send(key, body)
                call.delay = "Kafka has the event, but no worker has answered it"
                # By source, since another call for the same subject may be the one at fault.
                with self._rejected.expecting(source_key(source), reply):
                    result = await reply
        if isinstance(result, Exception):
            raise result
        if result["type"] == "rejection":
            raise Rejected(result)
        return result

    @asynccontextmanager
    async def _call(
        self, connections: list[Connection], timeout: float | None = None
    ) -> AsyncIterator["_Call"]:
        """Listen before anything is sent, so that no answer is missed, and explain a time-out."""
        seconds, call = self._timeout if timeout is None else timeout, _Call()
        try:
            async with asyncio.timeout(seconds):
                for connection in connections:
                    if self._is_closed:
                        raise RuntimeError("the client was closed")
                    await connection.open()
                yield call
        except TimeoutError:
            cause = next(
                (connection.trouble for connection in connections if connection.trouble), call.delay
            )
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
