"""An experiment's routes. What each role is told is decided here."""

import codecs
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import NamedTuple
from urllib.parse import unquote

import msgspec
from aiohttp import web

from stream_alloc.engine.giving import give_fields, with_give
from stream_alloc.engine.rejections import Origin, rejection
from stream_alloc.events import RejectionReason
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.experiment.names import full_name
from stream_alloc.http.backend import Backend, Problem
from stream_alloc.http.limits import Limits
from stream_alloc.http.shapes import Event, Role
from stream_alloc.inputs.wrappers import NoEvent, parse_object, structured, unwrapped
from stream_alloc.record.layers import overlap
from stream_alloc.record.watching import WatchedExperiment

Handler = Callable[[web.BaseRequest, bytes], Awaitable[web.StreamResponse]]

_JSON = {
    "Content-Type": "application/json",
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
}
_encode = msgspec.json.Encoder().encode
_split_list = msgspec.json.Decoder(list[msgspec.Raw]).decode
# The engine's own words quote what was reported before, which only the record may show.
_CONFLICT = (
    "a different outcome was reported for this subject or id, and it stands; in edition 2, send a "
    "`correction` with a new id to change it, and set `combine` to count several"
)
_CLIPPED = "the subject's outcome is outside the range, and counts as its nearest end"
_UNCOUNTED = "the subject's outcome is outside the range, and is not counted while it stays there"


class Route(NamedTuple):
    """One path's handler, and who may call it.

    `name` labels its metrics. With no `role` any will do, and a public one needs none.
    One that `is_long_read` changes nothing, and is cancelled if its caller hangs up.
    """

    name: str
    method: str
    handler: Handler
    role: Role | None = None
    most_bytes: int = 0
    is_public: bool = False
    is_page: bool = False
    is_long_read: bool = False
    experiment: str = ""  # for its metrics


def json_response(content: object, status: int = 200) -> web.Response:
    body = content if isinstance(content, bytes) else _encode(content)
    return web.Response(body=body, status=status, headers=_JSON)


def list_in(body: bytes, limits: Limits) -> list[bytes] | None:
    """Split a list of events, or return None if the body is a single one."""
    text = body.removeprefix(codecs.BOM_UTF8).lstrip()
    if not text.startswith(b"["):
        if len(body) > limits.event_bytes:
            raise Problem(413, f"an event may have {limits.event_bytes:,} bytes at most")
        return None
    try:
        # One that is over the limit is cut, and is rejected for being over it.
        bodies = [bytes(each)[: limits.event_bytes + 1] for each in _split_list(text)]
    except (ValueError, RecursionError):
        raise Problem(400, "the list is not valid JSON, so none of it was recorded") from None
    if len(bodies) > limits.list_events:
        raise Problem(413, f"a list may have {limits.list_events:,} events at most")
    return bodies


def with_headers(request: web.BaseRequest, body: bytes) -> bytes:
    """Join a body to its headers, if they make it a CloudEvent in binary mode."""
    if "ce-specversion" not in request.headers:
        return body
    attributes = {
        name.lower().removeprefix("ce-"): unquote(value.encode(errors="replace"))
        for name, value in request.headers.items()
        if name.lower().startswith("ce-")
    }
    return structured(body, attributes)


class ExperimentRoutes:
    """The handlers under /v1/experiments/NAME."""

    def __init__(
        self,
        watched: WatchedExperiment,
        backend: Backend,
        neighbours: Mapping[str, "ExperimentRoutes"],
        limits: Limits,
        *,
        is_open: bool,
        blind: bool,
    ) -> None:
        """Set the routes up. `is_open` says that every caller has every role."""
        self.name, self.backend = watched.name, backend
        self._watched, self._neighbours = watched, neighbours
        self._limits, self._blind = limits, blind
        self._hides_results = blind or not is_open
        self._capabilities = capabilities_of(backend.experiment)

    @property
    def values(self) -> Mapping[str, object]:
        """The file's [values], as it was last saved."""
        return self._watched.experiment.values or {}

    def routes(self) -> dict[str, Route]:
        one, many = self._limits.event_bytes, self._limits.list_bytes
        routes = (
            Route("arrivals", "POST", self._arrivals, "enrolment", one),
            Route("assignment", "GET", self._assignment, "enrolment"),
            Route("outcomes", "POST", self._outcomes, "outcomes", many),
            Route("control", "POST", self._control, "operator", self._limits.amendment_bytes),
            Route("status", "GET", self._status, "monitor", is_long_read=True),
            Route("results", "GET", self._results, "monitor", is_long_read=True),
        )
        return {f"/v1/experiments/{self.name}/{route.name}": route for route in routes}

    async def enrol(self, body: bytes) -> Event:
        """Send an arrival, and return its answer as one who enrols may see it."""
        if not self._capabilities.takes_terms and (refusal := self._refuse_terms(body)):
            return refusal
        answer = await self.backend.enrol(body)
        return self._for_enrolment(answer) if answer["type"] == "assignment" else answer

    async def look_up(self, subject: str) -> Event | None:
        found = await self.backend.look_up(subject)
        return found and self._for_enrolment(found)

    async def recall(self, subject: str, allowed: Sequence[str] | None) -> Event | None:
        found = await self.backend.recall(subject, allowed)
        return found and self._for_enrolment(found)

    async def report(self, bodies: list[bytes]) -> list[Event]:
        """Send outcomes, and return their answers as one who reports outcomes may see them."""
        answers = await self.backend.report(bodies) if bodies else []
        return list(map(self._for_outcomes, answers))

    async def _arrivals(self, request: web.BaseRequest, body: bytes) -> web.Response:
        return _verdict(await self.enrol(self._event_in(request, body)))

    async def _assignment(self, request: web.BaseRequest, body: bytes) -> web.Response:
        subject = request.query.get("subject")
        if not subject:
            raise Problem(400, "name the subject, as in ?subject=s-17")
        if found := await self.look_up(subject.encode(errors="replace").decode()):
            return json_response(found)
        raise Problem(404, "this subject has not been enrolled")

    async def _outcomes(self, request: web.BaseRequest, body: bytes) -> web.Response:
        bodies = list_in(body, self._limits)
        if bodies is None:
            [answer] = await self.report([self._event_in(request, body)])
            return _verdict(answer)
        answers = await self.report(bodies)
        is_whole = all(each["type"] == "receipt" for each in answers)
        return json_response(answers, 200 if is_whole else 422)

    async def _control(self, request: web.BaseRequest, body: bytes) -> web.Response:
        event = self._event_in(request, body)
        return _verdict(self._refuse_overlap(event) or await self.backend.control(event))

    async def _status(self, request: web.BaseRequest, body: bytes) -> web.Response:
        self._refuse_if_blind()
        return json_response(await self.backend.status())

    async def _results(self, request: web.BaseRequest, body: bytes) -> web.Response:
        self._refuse_if_blind()
        query = request.query
        try:
            season = int(query["season"]) if "season" in query else None
            confidence = float(query.get("confidence", 0.95))
            is_valid = 0 < confidence < 1 and (season is None or 0 < season < 2**31)
        except ValueError:
            is_valid = False
        if not is_valid:
            raise Problem(400, "season must be a whole number from 1, and confidence within 0 to 1")
        return json_response(await self.backend.results(season, confidence))

    def _event_in(self, request: web.BaseRequest, body: bytes) -> bytes:
        return with_headers(request, body) if self._capabilities.opens_wrappers else body

    def _refuse_if_blind(self) -> None:
        if self._blind:
            raise Problem(403, "this server is blind, and shows no results")

    def _refuse_terms(self, body: bytes) -> Event | None:
        """Refuse `allowed` and `forced`, which edition 1 would ignore to the subject's harm."""
        event = parse_object(body) or {}
        given = [field for field in ("allowed", "forced") if event.get(field) is not None]
        if not given:
            return None
        message = f"`{given[0]}` needs `edition = 2`, and {self.name} is edition 1"
        return self._rejection("arrivals", "invalid_event", message, body)

    def _refuse_overlap(self, body: bytes) -> Event | None:
        """Refuse a ramp into another experiment's range, which neither's own log can see."""
        try:
            event = parse_object(unwrapped(body, "control")) or {}
            proposed = Experiment.model_validate(event.get("experiment"))
        except (NoEvent, ValueError):  # it is no amendment, or one that the engine will explain
            return None
        for other in self._neighbours.values():
            is_enrolling = other.backend.enrolment in ("open", "paused")
            found = overlap(proposed, other.backend.experiment)
            if found and is_enrolling and other is not self:
                return self._rejection("control", "invalid_amendment", found, body)
        return None

    def _rejection(self, topic: str, reason: RejectionReason, message: str, body: bytes) -> Event:
        name = full_name(self.backend.experiment)
        return dict(rejection(name, Origin(topic, None, 0), reason, message, body))

    def _for_enrolment(self, assignment: Event) -> Event:
        assignment = with_give(assignment)
        if self._hides_results:
            del assignment["probability"]
        # The engine says nothing of this in edition 1, nor when a subject is only looked up.
        if (treatment := assignment["treatment"]) in self.backend.withdrawn:
            if assignment["give"] == treatment:  # it was answered before the withdrawal
                assignment |= give_fields(None, "withdrawn")
            warnings, kind = assignment.setdefault("warnings", []), "treatment_withdrawn"
            if all(each["kind"] != kind for each in warnings):
                message = f"the subject's treatment, {treatment!r}, has been withdrawn"
                warning = {"type": "warning", "id": f"{assignment['id']}:{kind}", "kind": kind}
                warnings.append(warning | {"message": message, "subject": assignment["subject"]})
        if self.values and (give := assignment["give"]) is not None:
            assignment["value"] = self.values.get(give, give)
        return assignment

    def _for_outcomes(self, answer: Event) -> Event:
        if self._hides_results:
            if answer.get("reason") == "conflicting_outcome":
                answer["message"] = _CONFLICT
            elif answer.get("message", "").startswith("the subject's outcome"):
                answer["message"] = _UNCOUNTED
            for warning in answer.get("warnings", ()):
                if warning["kind"] == "value_clipped":
                    warning["message"] = _CLIPPED
        return answer


def _verdict(answer: Event) -> web.Response:
    return json_response(answer, 422 if answer["type"] == "rejection" else 200)
