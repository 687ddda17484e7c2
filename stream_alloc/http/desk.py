"""The routes behind the enrolment page. They judge what a person sends before it is recorded.

They answer in codes, which the page puts into words. Only the page may rely on them.

A check and its write are two steps, and other servers may write in between. That is harmless:

- An arrival lists the treatments that its form showed, so it cannot get one added meanwhile.
- The log keeps the ticket of a subject's first arrival, so one of two people is told that the id is
  taken, and a person who tries again is not.
- A subject who was found to be enrolled stays enrolled.
"""

import asyncio
import re
from collections.abc import Awaitable, Callable
from typing import Annotated, Literal, TypeVar

import msgspec
from aiohttp import web

from stream_alloc.events import MAX_ID_LENGTH
from stream_alloc.experiment import Experiment
from stream_alloc.http.backend import Problem
from stream_alloc.http.forms import DeskForm, EnrolmentForm, enrolment_form, outcome_form
from stream_alloc.http.limits import Limits
from stream_alloc.http.lookalikes import other_spellings
from stream_alloc.http.routes import ExperimentRoutes, Handler, Route, json_response
from stream_alloc.http.shapes import Event
from stream_alloc.inputs.readings import NEWEST_READING
from stream_alloc.policy import Bins, CovariateError

T = TypeVar("T")

_Text = Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_ID_LENGTH)]
_SHOWN = ("subject", "treatment", "bin", "outside", "give", "give_reason", "ticket")
_STANDING_VALUE = re.compile(r"(\S+), which stands")


class _SoughtSubject(msgspec.Struct):
    """A look-up. It is posted, so that no proxy logs the id."""

    subject: _Text


class _TypedArrival(msgspec.Struct, omit_defaults=True):
    """An arrival event as the page makes it."""

    subject: _Text
    covariates: dict[str, str | float | None]
    ticket: _Text
    allowed: list[str] | None = None
    by: _Text | None = None


class _TypedReport(msgspec.Struct, omit_defaults=True):
    """An outcome or a correction as the page makes it."""

    type: Literal["outcome", "correction"]
    subject: _Text
    id: _Text
    value: float | None
    name: str | None = None
    time: str | None = None
    reason: Annotated[str, msgspec.Meta(pattern=r"\S")] | None = None
    by: _Text | None = None


class _ArrivalRequest(msgspec.Struct):
    """An arrival, and the version of the form on which it was entered."""

    version: str
    event: _TypedArrival
    distinct_from: list[str] = []  # similar ids that the person has said are other subjects'


class _ReportRequest(msgspec.Struct):
    """A report, and the version of the form on which it was entered."""

    version: str
    event: _TypedReport


class _DeskRefusal(Exception):
    """Ends a request with a reason, and the facts that the page needs to explain it."""

    def __init__(self, reason: str, **facts: object) -> None:
        self.answer = {"reason": reason, **facts}


class DeskRoutes:
    """The handlers under /desk/NAME."""

    def __init__(self, routes: ExperimentRoutes, limits: Limits, *, hides_values: bool) -> None:
        """`hides_values` keeps a subject's earlier outcomes from whoever reports another."""
        self._routes, self._backend, self._limits = routes, routes.backend, limits
        self._hides_values = hides_values
        # Before format 3 the log keeps no tickets, so this server at least takes them in turn.
        self._enrolling = asyncio.Lock()

    def routes(self) -> dict[str, Route]:
        most = self._limits.event_bytes
        routes = {
            "enrolment-form": Route("desk", "GET", self._show_enrolment_form, "enrolment"),
            "check": Route("desk", "POST", _posted(self._check), "enrolment", most),
            "enrol": Route("desk", "POST", _posted(self._enrol), "enrolment", most),
            "look-up": Route("desk", "POST", _posted(self._look_up), "enrolment", most),
            "outcome-form": Route("desk", "GET", self._show_outcome_form, "outcomes"),
            "report": Route("desk", "POST", _posted(self._report), "outcomes", most),
        }
        return {f"/desk/{self._routes.name}/{path}": route for path, route in routes.items()}

    async def _show_enrolment_form(self, request: web.BaseRequest, body: bytes) -> web.Response:
        return self._shown_form(self._enrolment_form())

    async def _show_outcome_form(self, request: web.BaseRequest, body: bytes) -> web.Response:
        return self._shown_form(outcome_form(self._backend.experiment))

    def _shown_form(self, form: DeskForm) -> web.Response:
        if not self._backend.is_ready:  # a gateway that is starting knows only its file
            raise Problem(503, "the experiment's present definition is not known")
        return json_response(msgspec.structs.asdict(form) | {"version": form.version})

    def _enrolment_form(self) -> EnrolmentForm:
        backend = self._backend
        return enrolment_form(backend.experiment, backend.withdrawn, backend.enrolment)

    async def _look_up(self, body: bytes) -> Event:
        return _shown(await self._enrolled(_decode(body, _SoughtSubject).subject))

    async def _check(self, body: bytes) -> Event | None:
        return await self._judge(_decode(body, _ArrivalRequest))

    async def _enrol(self, body: bytes) -> Event:
        request = _decode(body, _ArrivalRequest)
        async with self._enrolling:
            if earlier := await self._judge(request):
                return earlier
            answer = await self._routes.enrol(msgspec.json.encode(request.event))
        if answer["type"] == "rejection":
            raise _refusal_for(answer)
        if not _is_answer_to(request.event, answer, self._backend.experiment):
            raise self._taken(request.event, answer)
        return _shown(answer)

    async def _judge(self, request: _ArrivalRequest) -> Event | None:
        """Refuse an arrival that may not be sent. Return its assignment if it was sent before."""
        arrival = request.event
        if found := await self._routes.look_up(arrival.subject):
            if found.get("ticket") != arrival.ticket:
                raise self._taken(arrival, found)
            return _shown(found)
        if not _could_be_an_id(arrival.subject):
            raise _DeskRefusal("no_id")
        similar = await self._similar_to(arrival.subject)
        # Last, since a gateway's look-ups also bring its definition up to date.
        form = self._enrolment_form()
        if form.state in ("paused", "finished"):
            raise _DeskRefusal(form.state)
        if request.version != form.version:
            raise _DeskRefusal("changed")
        if not await self._backend.admits(arrival.subject):
            raise _DeskRefusal("not_in_traffic")
        if not set(similar).issubset(request.distinct_from):
            raise _DeskRefusal("similar", similar=similar)
        return None

    def _taken(self, arrival: _TypedArrival, found: Event) -> _DeskRefusal:
        """Leave out the treatment, which may be someone else's."""
        differences = _differences(arrival, found, self._backend.experiment)
        return _DeskRefusal("taken", differences=differences)

    async def _report(self, body: bytes) -> Event:
        request = _decode(body, _ReportRequest)
        subject = await self._enrolled(request.event.subject)
        if request.version != outcome_form(self._backend.experiment).version:
            raise _DeskRefusal("changed")
        answer = await self._backend.report_one(msgspec.json.encode(request.event))
        if answer.get("reason") == "conflicting_outcome":
            raise self._conflict(request.event, answer["message"])
        notes = _notes_on(answer)
        if answer["type"] == "rejection" and not notes:
            raise _refusal_for(answer)
        if subject.get("give_reason") == "excluded":
            notes.append("excluded")
        return {"state": answer.get("state", "done"), "notes": notes}

    def _conflict(self, report: _TypedReport, message: str) -> _DeskRefusal:
        """Say what stands. Behind a gateway, only the rejection's text can tell."""
        found = _STANDING_VALUE.search(message)
        if not found:
            return _DeskRefusal("conflicting_outcome")
        standing = msgspec.json.decode(found[1])
        if standing == report.value:
            return _DeskRefusal("same_outcome")
        if self._hides_values:
            return _DeskRefusal("conflicting_outcome")
        return _DeskRefusal("conflicting_outcome", standing=standing)

    async def _enrolled(self, subject: str) -> Event:
        if found := await self._routes.look_up(subject):
            return found
        raise _DeskRefusal("not_enrolled", similar=await self._similar_to(subject))

    async def _similar_to(self, subject: str) -> list[str]:
        return sorted(await self._backend.enrolled_among(other_spellings(subject)))


def _posted(answer: Callable[[bytes], Awaitable[Event | None]]) -> Handler:
    async def handler(request: web.BaseRequest, body: bytes) -> web.Response:
        try:
            return json_response(await answer(body))
        except _DeskRefusal as refusal:
            return json_response(refusal.answer, 422)

    return handler


def _decode(body: bytes, shape: type[T]) -> T:
    try:
        return msgspec.json.decode(body, type=shape)
    except (ValueError, RecursionError) as error:
        raise Problem(400, f"this is not what the page sends: {error}") from None


def _could_be_an_id(subject: str) -> bool:
    """Say no to what a person types for a subject with no id, such as "-" or "none"."""
    return any(map(str.isalnum, subject)) and subject not in NEWEST_READING.placeholders


def _shown(assignment: Event) -> Event:
    return {field: assignment[field] for field in _SHOWN if field in assignment}


def _is_answer_to(arrival: _TypedArrival, assignment: Event, experiment: Experiment) -> bool:
    """Say whether this very arrival enrolled the subject, and not one that overtook it."""
    if "ticket" in assignment:
        return bool(assignment["ticket"] == arrival.ticket)
    is_allowed = arrival.allowed is None or assignment["treatment"] in arrival.allowed
    return is_allowed and not _differences(arrival, assignment, experiment)


def _differences(
    arrival: _TypedArrival, assignment: Event, experiment: Experiment
) -> list[tuple[str, str]]:
    """Pair each part of an enrolled subject's bin with the arrival's, where the two differ."""
    bins = Bins(experiment)
    try:
        entered = bins.locate(arrival.covariates)
    except CovariateError:
        return [(assignment["bin"], "")]
    enrolled = bins.named(assignment["bin"])
    if enrolled is None:  # an amendment has changed the bins since
        return [(assignment["bin"], bins.label(entered))]
    pairs = zip(bins.parts(enrolled), bins.parts(entered), strict=True)
    return [(first, second) for first, second in pairs if first != second]


def _notes_on(answer: Event) -> list[str]:
    """List what is special about a report that is on record, as some rejected ones are."""
    notes = [each["kind"] for each in answer.get("warnings", ())]
    is_late = answer.get("late") or answer.get("reason") == "late_outcome"
    if is_late and "counted_late" not in notes:
        notes.append("late")
    if answer.get("message", "").startswith("the subject's outcome"):
        notes.append("uncounted")
    return notes


def _refusal_for(rejection: Event) -> _DeskRefusal:
    """Pass on a rejection's text only where it quotes nothing but the event that was sent."""
    if rejection["reason"] == "invalid_event":
        return _DeskRefusal("invalid_event", message=rejection["message"])
    return _DeskRefusal(rejection["reason"])
