"""Takes each request through the guards and the limits to its route."""

import asyncio
import logging
import re
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, cast

from aiohttp import web
from aiohttp.http import HttpProcessingError
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from stream_alloc.http import ofrep
from stream_alloc.http.access import Access, refuse_other_origins
from stream_alloc.http.backend import Backend, Problem
from stream_alloc.http.catalogue import ServedExperiments, not_running
from stream_alloc.http.desk import DeskRoutes
from stream_alloc.http.forms import form_of
from stream_alloc.http.limits import Limits
from stream_alloc.http.metrics import Metrics
from stream_alloc.http.openapi import openapi_document
from stream_alloc.http.routes import ExperimentRoutes, Handler, Route, json_response
from stream_alloc.http.shared_outcomes import SharedOutcomes
from stream_alloc.monitor.guard import add_page_headers
from stream_alloc.monitor.routes import Handler as Page
from stream_alloc.monitor.routes import assets
from stream_alloc.monitor.site import MonitorSite
from stream_alloc.record.watching import ExperimentFiles, WatchedExperiment

logger = logging.getLogger(__name__)

_EXPERIMENT_IN_PATH = re.compile(f"(?:/v1/experiments|/desk|{ofrep.FLAGS})/([^/]+)")


class App:
    """Answers every request. A dictionary routes them, and changes as experiments come and go."""

    def __init__(
        self, files: ExperimentFiles, access: Access, limits: Limits, *, blind: bool
    ) -> None:
        self.experiments = ServedExperiments(files)
        self.metrics = Metrics(self.experiments)
        self.monitors = MonitorSite(files)
        self.is_stopping = False
        self._access, self._limits, self._blind = access, limits, blind
        self._waiting = 0
        self._long_reads: dict[object, asyncio.Task[Any]] = {}  # by their connections
        self._document: dict[str, object] | None = None
        self._flags = ofrep.Flags(self.experiments, self.metrics)
        outcomes = SharedOutcomes(self.experiments, limits, self.metrics)
        self._unknown = Route("unknown", "", self._not_found)
        monitor = _as_handler(self.monitors.answer)
        self._monitor = Route("monitor", "GET", monitor, "monitor", is_page=True)
        self._routes = {
            "/healthz": Route("healthz", "GET", self._healthz, is_public=True),
            "/readyz": Route("readyz", "GET", self._readyz, is_public=True),
            "/openapi.json": Route("openapi", "GET", self._openapi, is_public=True),
            "/metrics": Route("metrics", "GET", self._metrics, "monitor"),
            "/v1/experiments": Route("experiments", "GET", self._catalogue),
            "/v1/outcomes": Route(
                "shared_outcomes", "POST", outcomes.report, "outcomes", limits.list_bytes
            ),
            ofrep.FLAGS: self._flag_route("flags", self._flags.evaluate_all),
        }
        for path, page in assets("stream_alloc.http").items():
            self._routes[path] = Route("page", "GET", _as_handler(page), is_public=True)
        self.metrics.gauge("ready", "1 while /readyz answers 200", lambda: self.is_ready)
        self.metrics.gauge("waiting_requests", "Requests being answered", lambda: self._waiting)

    @property
    def is_ready(self) -> bool:
        return not self.is_stopping and self.experiments.are_ready

    @contextmanager
    def serving(self, watched: WatchedExperiment, backend: Backend) -> Iterator[None]:
        """Answer at an experiment's routes within the `with` block."""
        name, running = watched.name, self.experiments.running
        experiment = ExperimentRoutes(
            watched, backend, running, self._limits, is_open=self._access.is_open, blind=self._blind
        )
        flag = self._flag_route("flag", partial(self._flags.evaluate, experiment))
        is_blinded = self._blind or not self._access.is_open
        desk = DeskRoutes(experiment, self._limits, hides_values=is_blinded)
        routes = experiment.routes() | desk.routes() | {f"{ofrep.FLAGS}/{name}": flag}
        self._routes |= {path: route._replace(experiment=name) for path, route in routes.items()}
        running[name], self._document = experiment, None
        try:
            yield
        finally:
            self._document = None
            del running[name]
            for path in routes:
                del self._routes[path]

    def hang_up(self, connection: object) -> None:
        """Stop reading for a caller who has gone. An event that it has sent is still recorded."""
        if task := self._long_reads.get(connection):
            task.cancel()

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        began, path = time.perf_counter(), request.path
        route = self._routes.get(path) or self._other_route(path)
        try:
            response = await self._answer(request, route)
        except Problem as problem:
            response = _refusal(path, problem)
        except Exception as error:
            # Not its text, which could quote the request.
            place = "".join(traceback.format_tb(error.__traceback__))
            logger.error("%s failed with %s, at\n%s", route.name, type(error).__name__, place)
            response = _refusal(path, Problem(500, "the server failed: its log says where"))
        seconds = time.perf_counter() - began
        self.metrics.count(route.experiment, route.name, response.status, seconds)
        return response

    def _other_route(self, path: str) -> Route:
        if path == "/monitor" or path.startswith("/monitor/"):
            return self._monitor
        found = _EXPERIMENT_IN_PATH.match(path)
        name = found[1] if found else ""
        if name in self.experiments.files.experiments and name not in self.experiments.running:
            return Route("not_running", "", partial(_refuse_for_now, name), experiment=name)
        return self._unknown

    def _flag_route(self, name: str, handler: Handler) -> Route:
        return Route(name, "POST", handler, "enrolment", self._limits.event_bytes)

    async def _answer(self, request: web.BaseRequest, route: Route) -> web.StreamResponse:
        method = "GET" if request.method == "HEAD" else request.method
        if method != route.method and route.method:
            raise Problem(405, f"this route takes {route.method}", {"Allow": route.method})
        if route.is_public:
            return await route.handler(request, b"")
        self._access.check(request, route.role, is_page=route.is_page)
        if route.most_bytes:
            refuse_other_origins(request)
        if route.name == "metrics":  # most wanted when the server is full
            return await route.handler(request, b"")
        if self._waiting >= self._limits.waiting_requests:
            raise Problem(429, f"{self._waiting:,} requests are waiting already")
        self._waiting += 1
        if route.is_long_read and (task := asyncio.current_task()):
            self._long_reads[request.protocol] = task
        try:
            body = await self._read(request, route.most_bytes) if route.most_bytes else b""
            return await route.handler(request, body)
        finally:
            self._waiting -= 1
            if route.is_long_read:
                del self._long_reads[request.protocol]

    async def _read(self, request: web.BaseRequest, most: int) -> bytes:
        headers, content = request.headers, request.content
        if headers.get("Content-Encoding", "identity").lower() != "identity":
            raise Problem(415, "send the body without compression")
        if (request.content_length or 0) > most:
            raise _too_large(most)
        try:
            body = content.read_nowait()
            if not content.at_eof():  # mostly it has come with the headers
                body = await self._read_the_rest(request, bytearray(body), most)
        except TimeoutError:
            seconds = self._limits.body_seconds
            raise Problem(408, f"the body did not come within {seconds:g} s") from None
        except (ConnectionError, HttpProcessingError, web.RequestPayloadError):
            raise Problem(400, "the body was cut short, or wrongly framed") from None
        if len(body) > most:
            raise _too_large(most)
        return body

    async def _read_the_rest(self, request: web.BaseRequest, body: bytearray, most: int) -> bytes:
        if request.headers.get("Expect", "").lower() == "100-continue" and request.transport:
            request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        async with asyncio.timeout(self._limits.body_seconds):
            while len(body) <= most and (chunk := await request.content.readany()):
                body += chunk
        return bytes(body)

    async def _not_found(self, request: web.BaseRequest, body: bytes) -> web.Response:
        raise Problem(404, "there is no such route or experiment: /openapi.json lists the routes")

    async def _healthz(self, request: web.BaseRequest, body: bytes) -> web.Response:
        return web.Response(text="ok\n")

    async def _readyz(self, request: web.BaseRequest, body: bytes) -> web.Response:
        if self.is_ready:
            return web.Response(text="ready\n")
        raise Problem(503, "not ready")

    async def _openapi(self, request: web.BaseRequest, body: bytes) -> web.Response:
        if self._document is None:
            # It is public, so it names the experiments only where everything is.
            shown = sorted(self.experiments.running) if self._access.is_open else []
            self._document = openapi_document(shown)
            if self._access.is_open:
                self._document["security"] = []
        return json_response(self._document)

    async def _metrics(self, request: web.BaseRequest, body: bytes) -> web.Response:
        headers = {"Content-Type": CONTENT_TYPE_LATEST}
        return web.Response(body=generate_latest(self.metrics.registry), headers=headers)

    async def _catalogue(self, request: web.BaseRequest, body: bytes) -> web.Response:
        running = self.experiments.running
        names = [name for name in self.experiments.files.experiments if name in running]
        forms = [form_of(running[name].backend.experiment) for name in names]
        return json_response({"roles": self._access.roles_of(request), "experiments": forms})


def _as_handler(page: Page) -> Handler:
    async def handler(request: web.BaseRequest, body: bytes) -> web.Response:
        response = await page(cast(web.Request, request))
        add_page_headers(response)
        return response

    return handler


async def _refuse_for_now(name: str, request: web.BaseRequest, body: bytes) -> web.Response:
    raise not_running(name)


def _too_large(most: int) -> Problem:
    return Problem(413, f"the body is over the limit of {most:,} bytes")


def _refusal(path: str, problem: Problem) -> web.Response:
    error = {"type": "error", "message": str(problem)}
    content = ofrep.failure(path, problem) if path.startswith(ofrep.FLAGS) else error
    response = json_response(content, problem.status)
    response.headers.update(problem.headers)
    if problem.status in (408, 413):  # the rest of the body is not wanted
        response.force_close()
    return response
