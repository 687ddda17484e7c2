"""An experiment's routes. What each role is told is decided here."""

import codecs
from collections.abc import Awaitable, Callable
from typing import NamedTuple
from urllib.parse import unquote

import msgspec
from aiohttp import web

from stream_alloc.engine.giving import Dispenser, give_fields, with_give
from stream_alloc.engine.rejections import Origin, rejection
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.http.backend import Backend, Problem
from stream_alloc.http.limits import Limits
from stream_alloc.http.shapes import Event, Role
from stream_alloc.inputs.wrappers import parse_object, structured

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
    """

    name: str
    method: str
    handler: Handler
    role: Role | None = None
    most_bytes: int = 0
    is_public: bool = False
    is_page: bool = False


def json_response(content: object, status: int = 200) -> web.Response:
    body = content if isinstance(content, bytes) else _encode(content)
    return web.Response(body=body, status=status, headers=_JSON)


class ExperimentRoutes:
    """The handlers under /v1/experiments/NAME."""

    def __init__(self, backend: Backend, limits: Limits, *, is_open: bool, blind: bool) -> None:
        """Set the routes up. `is_open` says that every caller has every role."""
        self.name = backend.experiment.name
        self._backend, self._limits, self._blind = backend, limits, blind
        self._hides_results = blind or not is_open
        self._capabilities = capabilities_of(backend.experiment)

    def routes(self) -> dict[str, Route]:
        one, many = self._limits.event_bytes, self._limits.list_bytes
        routes = (
            Route("arrivals", "POST", self._arrivals, "enrolment", one),
            Route("assignment", "GET", self._assignment, "enrolment"),
            Route("outcomes", "POST", self._outcomes, "outcomes", many),
            Route("control", "POST", self._control, "operator", one),
            Route("status", "GET", self._status, "monitor"),
            Route("results", "GET", self._results, "monitor"),
        )
        return {f"/v1/experiments/{self.name}/{route.name}": route for route in routes}

    async def enrol(self, body: bytes) -> Event:
        """Send an arrival, and return its answer as one who enrols may see it."""
        if not self._capabilities.takes_terms and (refusal := self._refuse_terms(body)):
            return refusal
        answer = await self._backend.enrol(body)
        return self._for_enrolment(answer) if answer["type"] == "assignment" else answer

    async def look_up(self, subject: str) -> Event | None:
        found = await self._backend.look_up(subject)
        return found and self._for_enrolment(found)

    def fallback(self) -> str | None:
        """Choose the treatment for a subject who cannot be enrolled for now, if there is one."""
        return Dispenser(self._backend.experiment, self._backend.withdrawn).fallback()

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
        text = body.removeprefix(codecs.BOM_UTF8).lstrip()
        if not text.startswith(b"["):
            if len(body) > self._limits.event_bytes:
                raise Problem(413, f"an event may have {self._limits.event_bytes:,} bytes at most")
            [answer] = await self._backend.report([self._event_in(request, body)])
            return _verdict(self._for_outcomes(answer))
        try:
            # One that is over the limit is cut, and is rejected for being over it.
            bodies = [bytes(each)[: self._limits.event_bytes + 1] for each in _split_list(text)]
        except (ValueError, RecursionError):
            raise Problem(400, "the list is not valid JSON, so none of it was recorded") from None
        if len(bodies) > self._limits.list_events:
            raise Problem(413, f"a list may have {self._limits.list_events:,} events at most")
        answers = await self._backend.report(bodies) if bodies else []
        is_whole = all(each["type"] == "receipt" for each in answers)
        return json_response(list(map(self._for_outcomes, answers)), 200 if is_whole else 422)

    async def _control(self, request: web.BaseRequest, body: bytes) -> web.Response:
        return _verdict(await self._backend.control(self._event_in(request, body)))

    async def _status(self, request: web.BaseRequest, body: bytes) -> web.Response:
        self._refuse_if_blind()
        return json_response(await self._backend.status())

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
        return json_response(await self._backend.results(season, confidence))

    def _event_in(self, request: web.BaseRequest, body: bytes) -> bytes:
        """Join a body to its headers, if they make it a CloudEvent in binary mode."""
        if "ce-specversion" not in request.headers or not self._capabilities.opens_wrappers:
            return body
        attributes = {
            name.lower().removeprefix("ce-"): unquote(value.encode(errors="replace"))
            for name, value in request.headers.items()
            if name.lower().startswith("ce-")
        }
        return structured(body, attributes)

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
        origin = Origin("arrivals", None, 0)
        return dict(rejection(self.name, origin, "invalid_event", message, body))

    def _for_enrolment(self, assignment: Event) -> Event:
        assignment = with_give(assignment)
        if self._hides_results:
            del assignment["probability"]
        # The engine says nothing of this in edition 1, nor when a subject is only looked up.
        if (treatment := assignment["treatment"]) in self._backend.withdrawn:
            if assignment["give"] == treatment:  # it was answered before the withdrawal
                assignment |= give_fields(None, "withdrawn")
            warnings, kind = assignment.setdefault("warnings", []), "treatment_withdrawn"
            if all(each["kind"] != kind for each in warnings):
                message = f"the subject's treatment, {treatment!r}, has been withdrawn"
                warning = {"type": "warning", "id": f"{assignment['id']}:{kind}", "kind": kind}
                warnings.append(warning | {"message": message, "subject": assignment["subject"]})
        return assignment

    def _for_outcomes(self, answer: Event) -> Event:
        if self._hides_results:
            if answer.get("reason") == "conflicting_outcome":
                answer["message"] = _CONFLICT
            elif answer.get("message", "").startswith("the subject's outcome"):
                answer["message"] = _UNCOUNTED
            for warning in answer.get("warnings", ()):
                warning["message"] = _CLIPPED
        return answer


def _verdict(answer: Event) -> web.Response:
    return json_response(answer, 422 if answer["type"] == "rejection" else 200)
