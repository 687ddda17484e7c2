"""Puts the monitor together."""

import logging
import time
from collections.abc import Awaitable, Callable
from importlib.resources import files
from pathlib import PurePath
from typing import cast

import msgspec
from aiohttp import web
from faust.web.drivers.aiohttp import Web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.tail import Tail
from stream_alloc.monitor.guard import Guard
from stream_alloc.monitor.metrics import monitor_metrics
from stream_alloc.monitor.state import HISTORY, MonitorState
from stream_alloc.monitor.view import View
from stream_alloc.worker.host import Job, host_app, serve
from stream_alloc.worker.logs import log_as_json

logger = logging.getLogger(__name__)

Handler = Callable[[web.Request], Awaitable[web.Response]]

_CONTENT_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


async def run_monitor(
    seen: MonitorState, address: str, guard: Guard, port: int, *, blind: bool
) -> None:
    name = seen.experiment.name
    # Faust's own consumer would create topics and join a group, which a reader has no right to.
    tail = Tail(Broker(address, name, client_id="stream-alloc-monitor"), HISTORY, seen.read)
    log_as_json(experiment=name)
    with host_app(f"{name}-monitor", guard.host, port) as app:
        site = cast(Web, app.web).web_app
        site.middlewares.append(guard.middleware)
        for path, handler in _pages(View(seen, blind=blind), tail).items():
            site.router.add_get(path, handler)
        app.service(Job(tail.run))  # type: ignore[arg-type]
        host = f"[{guard.host}]" if ":" in guard.host else guard.host
        logger.info("the page is at http://%s:%d", host, app.conf.web_port)
        await serve(app)
    logger.info("stopped")


def _pages(view: View, tail: Tail) -> dict[str, Handler]:
    registry = monitor_metrics(view, tail)

    async def state(request: web.Request) -> web.Response:
        try:
            page = int(request.query.get("page", 1))
        except ValueError:
            return web.Response(status=400, text="page must be a whole number\n")
        shown = view.page(time.time(), request.query.get("search", ""), page)
        if not tail.has_read_history:
            shown |= {"warnings": {}, "waiting": tail.trouble or "reading the history"}
        return web.Response(body=msgspec.json.encode(shown), content_type="application/json")

    async def metrics(request: web.Request) -> web.Response:
        headers = {"Content-Type": CONTENT_TYPE_LATEST}
        return web.Response(body=generate_latest(registry), headers=headers)

    async def healthz(request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(request: web.Request) -> web.Response:
        if tail.has_read_history:
            return web.Response(text="ready\n")
        return web.Response(status=503, text="not ready\n")

    own = {"/state": state, "/metrics": metrics, "/healthz": healthz, "/readyz": readyz}
    return assets("stream_alloc.monitor") | own


def assets(package: str) -> dict[str, Handler]:
    """Every file in a package's `static` folder, by its path. `index.html` is at the root."""
    found = {
        f"/static/{file.name}": _asset(file.read_bytes(), content_type)
        for file in (files(package) / "static").iterdir()
        if (content_type := _CONTENT_TYPES.get(PurePath(file.name).suffix))
    }
    return {"/": found.pop("/static/index.html"), **found}


def _asset(body: bytes, content_type: str) -> Handler:
    async def asset(request: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    return asset
