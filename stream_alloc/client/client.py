"""The client for enrolment systems, outcome feeds and operators."""

import asyncio
import uuid
from collections.abc import Mapping, Sequence
from datetime import datetime
from os import PathLike
from types import EllipsisType
from typing import Any, Self, cast

from stream_alloc.client.encoding import encode, spelling
from stream_alloc.client.enrolments import enrolment_from
from stream_alloc.client.exchange import Exchange
from stream_alloc.client.replies import action_for, assignment_for
from stream_alloc.client.sending import CLOCK_TICK_SECONDS
from stream_alloc.errors import UserError
from stream_alloc.events import ControlAction, Enrolment, Rejection
from stream_alloc.experiment import Experiment
from stream_alloc.inputs.readings import NEWEST_READING
from stream_alloc.kafka.broker import Broker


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
    call again, with the same `id`, is safe. TLS and SASL come from the `STREAM_ALLOC_*` variables.

    Parameters
    ----------
    broker
        Kafka's HOST:PORT, or several with commas between.
    name
        The `name` in the experiment file.
    prefix
        The `prefix` in the experiment file, if it has one.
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

    def __init__(
        self, broker: str, name: str, *, prefix: str | None = None, timeout: float = 30
    ) -> None:
        self._name = (prefix or "") + name
        cluster = Broker(broker, self._name, client_id="stream-alloc-client")
        self._exchange = Exchange(cluster, timeout)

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
        await self._exchange.close()

    async def enrol(
        self,
        subject: str | int,
        covariates: Mapping[str, Any] | None = None,
        *,
        allowed: Sequence[str] | None = None,
        forced: str | None = None,
        timeout: float | None = None,
        time: datetime | str | float | None = None,
        by: str | None = None,
    ) -> Enrolment:
        """Get a subject's one treatment. Raises `Rejected` if the arrival is refused.

        Treat the subject with the answer's `give`. That is the assignment's `treatment`, unless
        another was shipped to everyone, or the subject was excluded, or the treatment is withdrawn
        or not `allowed`. It may then be None. Any `warnings` in the answer are also logged.

        Parameters
        ----------
        subject
            Its id. One that was enrolled before gets the first assignment, even from another bin.
        covariates
            The fields that the experiment's bins are made from, and any `baseline`.
        allowed
            The treatments that it may have, if not all.
        forced
            A treatment to give it outside the statistics, as for a tester.
        timeout
            Seconds, in place of the client's own.
        time
            When it happened: a `datetime`, ISO 8601 or Unix time. With no offset, it is in UTC.
        by
            Who is sending it, for the record.

        Examples
        --------
        >>> first = run(client.enrol("s-19", {"age": 30, "sex": "male"}))
        >>> run(client.enrol("s-19", {"age": 30, "sex": "male"})) == first
        True
        >>> only = run(client.enrol("s-21", {"age": 30, "sex": "male"}, allowed=["usual care"]))
        >>> only["give"]
        'usual care'
        """
        if isinstance(allowed, str):
            raise UserError("allowed must be a list of treatments, and not one name")
        allowed = None if allowed is None else list(allowed)
        terms = _given(allowed=allowed, forced=forced)
        event = {"type": "arrival", "subject": subject, "covariates": covariates}
        body = encode(event | terms | _given(time=time, by=by))
        name = spelling(subject)
        async with self._exchange.call(timeout) as call:
            if terms and not (await call.capabilities("arrivals")).takes_terms:
                raise self._too_new(f"`{next(iter(terms))}`")
            if NEWEST_READING.spelling(name) != name:
                name = (await call.reading()).spelling(name)
            answer = await call.ask("arrivals", name.encode(), body, assignment_for(name))
        return enrolment_from(_accepted(answer), allowed, forced)

    async def report_outcome(
        self,
        subject: str | int,
        value: float | None,
        *,
        id: str | int | None = None,
        name: str | None = None,
        time: datetime | str | float | None = None,
        by: str | None = None,
    ) -> None:
        """Send a subject's outcome, and return once Kafka has it.

        A worker may reject it much later, so that is told only on the rejected topic.

        Parameters
        ----------
        subject
            The id that it was enrolled with.
        value
            In the outcome's own units. None says that it will never be known.
        id
            Tells it from the subject's other outcomes, as an order's number does. Every `combine`
            but "first" needs one.
        name
            Which outcome, unless it is the primary one.
        time
            When it happened: a `datetime`, ISO 8601 or Unix time. With no offset, it is in UTC.
        by
            Who is sending it, for the record.

        Examples
        --------
        >>> run(client.report_outcome("s-19", 128))
        """
        new = _given(id=id, name=name)
        event = {"type": "outcome", "subject": subject, "value": value} | new
        what = f"an outcome's `{next(iter(new))}`" if new else None
        await self._report(event | _given(time=time, by=by), what)

    async def correct(
        self,
        subject: str | int,
        value: float | EllipsisType | None = ...,
        *,
        reason: str | None = None,
        id: str | int | None = None,
        name: str | None = None,
        covariates: Mapping[str, Any] | None = None,
        time: datetime | str | float | None = None,
        by: str | None = None,
    ) -> None:
        """Replace a subject's outcome, and return once Kafka has the correction.

        Parameters
        ----------
        subject
            The id that it was enrolled with.
        value
            Its whole outcome so far, or None if that is not known after all. Leave it out to
            correct only the covariates.
        reason
            Why, for the record.
        id
            Give one to make a retry safe. The default is a new one.
        name
            Which outcome, unless it is the primary one.
        covariates
            The right ones, for the record. The subject keeps its treatment and its bin.
        time
            When it happened: a `datetime`, ISO 8601 or Unix time. With no offset, it is in UTC.
        by
            Who is sending it, for the record.

        Examples
        --------
        >>> run(client.correct("s-19", 182, reason="typed wrongly"))
        """
        id = str(uuid.uuid4()) if id is None else id
        event: dict[str, Any] = {"type": "correction", "subject": subject, "id": id}
        if value is not ...:
            event["value"] = value
        event |= _given(reason=reason, name=name, covariates=covariates, time=time, by=by)
        await self._report(event, "a correction")

    async def exclude(
        self,
        subject: str | int,
        *,
        reason: str | None = None,
        time: datetime | str | float | None = None,
        by: str | None = None,
    ) -> None:
        """Take a subject out of the statistics, and return once Kafka has the event.

        Parameters
        ----------
        subject
            The id that it was enrolled with.
        reason
            Why, for the record.
        time
            When it happened: a `datetime`, ISO 8601 or Unix time. With no offset, it is in UTC.
        by
            Who is sending it, for the record.

        Examples
        --------
        >>> run(client.exclude("s-21", reason="a test patient"))
        """
        event = {"type": "exclude", "subject": subject} | _given(reason=reason, time=time, by=by)
        await self._report(event, "an exclusion")

    async def include(
        self,
        subject: str | int,
        *,
        reason: str | None = None,
        id: str | int | None = None,
        time: datetime | str | float | None = None,
        by: str | None = None,
    ) -> None:
        """Undo a subject's exclusion, and return once Kafka has the event.

        Parameters
        ----------
        subject
            The id that it was enrolled with.
        reason
            Why, for the record.
        id
            Give one to make a retry safe. The default is a new one.
        time
            When it happened: a `datetime`, ISO 8601 or Unix time. With no offset, it is in UTC.
        by
            Who is sending it, for the record.

        Examples
        --------
        >>> run(client.include("s-21", reason="excluded by mistake"))
        """
        id = str(uuid.uuid4()) if id is None else id
        event = {"type": "include", "subject": subject, "id": id}
        await self._report(event | _given(reason=reason, time=time, by=by), "an inclusion")

    async def close_batch(self, id: str | int, *, by: str | None = None) -> None:
        """End the open batch, so that outcomes are counted. Returns once Kafka has the event.

        Parameters
        ----------
        id
            Names this boundary. The same one again does nothing.
        by
            Who is sending it, for the record.

        Examples
        --------
        >>> run(client.close_batch("week 1"))
        """
        body = encode({"type": "boundary", "id": id} | _given(by=by))
        async with self._exchange.call() as call:
            await call.tell("control", None, body)
        await asyncio.sleep(CLOCK_TICK_SECONDS)

    async def withdraw(
        self,
        treatment: str,
        *,
        reason: str | None = None,
        id: str | int | None = None,
        by: str | None = None,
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
        by
            Who is sending it, for the record.

        Examples
        --------
        >>> run(client.withdraw("drug b", reason="safety"))["action"]
        'withdraw'
        """
        return await self._intervene("withdraw", id, reason, by=by, treatment=treatment)

    async def reinstate(
        self,
        treatment: str,
        *,
        reason: str | None = None,
        id: str | int | None = None,
        by: str | None = None,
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
        by
            Who is sending it, for the record.

        Examples
        --------
        >>> _ = run(client.withdraw("drug a"))
        >>> run(client.reinstate("drug a"))["treatment"]
        'drug a'
        """
        return await self._intervene("reinstate", id, reason, by=by, treatment=treatment)

    async def restart(
        self, id: str | int, *, reason: str | None = None, by: str | None = None
    ) -> ControlAction:
        """Begin learning afresh, in a new season. Returns when a worker confirms.

        Parameters
        ----------
        id
            Names this restart. The same one again does nothing.
        reason
            Why, for the record.
        by
            Who is sending it, for the record.

        Examples
        --------
        >>> run(client.restart("season 2"))["control_id"]
        'season 2'
        """
        return await self._intervene("restart", id, reason, by=by)

    async def pause(
        self, *, reason: str | None = None, id: str | int | None = None, by: str | None = None
    ) -> ControlAction:
        """Turn new subjects away until `resume`. Returns when a worker confirms.

        Returning subjects and outcomes go on. It raises `Rejected` in edition 1, and in an
        experiment that still needs `stream-alloc upgrade`.

        Parameters
        ----------
        reason
            Why, for the record.
        id
            Give one to make a retry safe. The default is a new one.
        by
            Who is sending it, for the record.

        Examples
        --------
        >>> run(client.pause(reason="no stock"))["action"]
        'pause'
        >>> _ = run(client.resume())
        """
        return await self._intervene("pause", id, reason, by=by)

    async def resume(
        self, *, reason: str | None = None, id: str | int | None = None, by: str | None = None
    ) -> ControlAction:
        """End a pause, so that new subjects are enrolled again. Returns when a worker confirms.

        Parameters
        ----------
        reason
            Why, for the record.
        id
            Give one to make a retry safe. The default is a new one.
        by
            Who is sending it, for the record.

        Examples
        --------
        >>> run(client.resume(reason="stock has come"))["action"]
        'resume'
        """
        return await self._intervene("resume", id, reason, by=by)

    async def amend(
        self,
        experiment: Experiment | Mapping[str, Any] | str | PathLike[str],
        *,
        restart: bool = False,
        reason: str | None = None,
        id: str | int | None = None,
        by: str | None = None,
    ) -> ControlAction:
        """Put a new definition in force. Returns when a worker confirms, or raises `Rejected`.

        Parameters
        ----------
        experiment
            The whole definition: an `Experiment`, its table, or the path of its file.
        restart
            Also begin a new season, which a change to the measure, the rule or the cuts needs.
        reason
            Why, for the record.
        id
            Give one to make a retry safe. The default is a new one.
        by
            Who is sending it, for the record.

        Examples
        --------
        >>> table = Experiment.load("experiment.toml").model_dump(exclude_none=True)
        >>> table |= {"name": name, "treatments": [*table["treatments"], "drug c"]}
        >>> run(client.amend(table, reason="a third drug"))["experiment"]["treatments"]
        ['usual care', 'drug a', 'drug b', 'drug c']
        """
        if isinstance(experiment, str | PathLike):
            experiment = Experiment.load(experiment)
        if isinstance(experiment, Experiment):
            experiment = experiment.model_dump(mode="json", exclude_none=True)
        return await self._intervene(
            "amend", id, reason, by=by, experiment=experiment, restart=restart
        )

    async def finish(
        self,
        id: str | int | None = None,
        *,
        roll_out: bool = False,
        reason: str | None = None,
        by: str | None = None,
    ) -> ControlAction:
        """End enrolment, and close the open batch. Returns when a worker confirms.

        Parameters
        ----------
        id
            Give one to make a retry safe. The default is a new one.
        roll_out
            Give new subjects their bin's recommended treatment, where otherwise they are rejected.
        reason
            Why, for the record.
        by
            Who is sending it, for the record.

        Examples
        --------
        >>> _ = run(client.finish(roll_out=True))
        >>> run(client.enrol("s-20", {"age": 70, "sex": "male"}))["outside"]
        'roll_out'
        """
        return await self._intervene("finish", id, reason, by=by, roll_out=roll_out)

    async def ship(
        self,
        treatment: str | None = None,
        *,
        rules: Sequence[Mapping[str, Any]] | None = None,
        everyone: bool = False,
        reason: str | None = None,
        id: str | int | None = None,
        by: str | None = None,
    ) -> ControlAction:
        """End enrolment, and give new subjects one treatment. Returns when a worker confirms.

        A later call replaces this one. To follow the results' advice, pass `**results["ship"]`.

        Parameters
        ----------
        treatment
            Its name.
        rules
            In place of `treatment`, a list of `ShipRule`. The first one that fits decides.
        everyone
            Also tell returning subjects to switch, through the `give` of their answers.
        reason
            Why, for the record.
        id
            Give one to make a retry safe. The default is a new one.
        by
            Who is sending it, for the record.

        Examples
        --------
        >>> _ = run(client.ship("usual care", everyone=True))
        >>> run(client.enrol("s-19", {"age": 30, "sex": "male"}))["give"]
        'usual care'
        """
        fields = {"treatment": treatment, "rules": rules, "everyone": everyone}
        return await self._intervene("ship", id, reason, by=by, **fields)

    async def _intervene(
        self, action: str, id: str | int | None, reason: str | None, **fields: object
    ) -> ControlAction:
        id = str(uuid.uuid4()) if id is None else id
        event = {"type": action, "id": id} | _given(**fields, reason=reason)
        body = encode(event)
        async with self._exchange.call() as call:
            answer = await call.ask("control", None, body, action_for(body))
        return cast(ControlAction, _accepted(answer))

    async def _report(self, event: dict[str, Any], new: str | None) -> None:
        """Send an event about an outcome. `new` names any part that edition 1 would not know."""
        body = encode(event)
        async with self._exchange.call() as call:
            if new and not (await call.capabilities("outcomes")).takes_corrections:
                raise self._too_new(new)
            for field in ("name", "covariates"):
                if field in event:
                    await call.check_format(f"`{field}`")
            key = NEWEST_READING.spelling(spelling(event["subject"])).encode()
            await call.tell("outcomes", key, body)

    def _too_new(self, what: str) -> UserError:
        return UserError(
            f"{what} needs `edition = 2`, and {self._name} is edition 1, so nothing was sent"
        )


def _given(**fields: object) -> dict[str, object]:
    return {field: value for field, value in fields.items() if value is not None}


def _accepted(answer: dict[str, Any]) -> dict[str, Any]:
    if answer["type"] == "rejection":
        raise Rejected(cast(Rejection, answer))
    return answer
