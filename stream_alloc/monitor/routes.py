"""The monitor's routes, which `monitor` and `serve` both mount."""

import time
from collections.abc import Awaitable, Callable
from importlib.resources import files
from pathlib import PurePath

import msgspec
from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from stream_alloc.monitor.feeds import Feed
from stream_alloc.monitor.metrics import monitor_metrics
from stream_alloc.monitor.view import NoReport, View

Handler = Callable[[web.Request], Awaitable[web.Response]]

# The report has its styles inside it, and no script.
_REPORT_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'"
)
_CONTENT_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


def pages(view: View, feed: Feed) -> dict[str, Handler]:
    """Make the handler of each of the monitor's paths."""
    registry = monitor_metrics(view, feed)

    async def state(request: web.Request) -> web.Response:
        try:
            page = int(request.query.get("page", 1))
        except ValueError:
            return web.Response(status=400, text="page must be a whole number\n")
        shown = view.page(time.time(), request.query.get("search", ""), page)
        if not feed.has_read_history:
            shown |= {"warnings": {}, "waiting": feed.trouble or "reading the history"}
        return web.Response(body=msgspec.json.encode(shown), content_type="application/json")

    async def report(request: web.Request) -> web.Response:
        try:
            # Until the history is read, the monitor cannot know which results are current.
            page = view.report(is_ready=feed.has_read_history)
        except NoReport as refusal:
            return web.Response(status=refusal.status, text=f"{refusal}\n")
        headers = {"Content-Security-Policy": _REPORT_POLICY}
        return web.Response(body=page, content_type="text/html", charset="utf-8", headers=headers)

    async def metrics(request: web.Request) -> web.Response:
        headers = {"Content-Type": CONTENT_TYPE_LATEST}
        return web.Response(body=generate_latest(registry), headers=headers)

    async def healthz(request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(request: web.Request) -> web.Response:
        if feed.has_read_history:
            return web.Response(text="ready\n")
        return web.Response(status=503, text="not ready\n")

    own = {
        "/state": state,
        "/report": report,
        "/metrics": metrics,
        "/healthz": healthz,
        "/readyz": readyz,
    }
    return assets("stream_alloc.monitor") | own


def assets(package: str) -> dict[str, Handler]:
    """Serve each file in a package's `static` folder, by its path. `index.html` is at the root."""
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
