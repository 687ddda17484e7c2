"""One experiment's pages, which `monitor` and `serve` both mount."""

import time
from collections.abc import Awaitable, Callable, Mapping
from functools import cache
from importlib.resources import files
from pathlib import PurePath
from typing import Any, TypeVar

import msgspec
from aiohttp import web
from prometheus_client.core import Metric

from stream_alloc.monitor.feeds import MonitorFeed
from stream_alloc.monitor.metrics import metrics_of, metrics_page
from stream_alloc.monitor.view import NoReport, View

Handler = Callable[[web.BaseRequest], Awaitable[web.Response]]
T = TypeVar("T")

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


class Monitor:
    """Answers for one experiment, from the view that its feed keeps up to date."""

    def __init__(self, name: str, view: View, feed: MonitorFeed) -> None:
        self.name, self.feed = name, feed
        self._view = view

    async def answer(self, path: str, request: web.BaseRequest) -> web.Response:
        """Answer a request whose path, below the experiment's own, is `path`."""
        match path:
            case "/state":
                return await self._state(request.query)
            case "/report":
                return await self.read(self._report)
            case "/metrics":
                return metrics_page(await self.metrics())
            case "/healthz":
                return web.Response(text="ok\n")
            case "/readyz":
                return readiness(await self.read(lambda: self.feed.has_read_history))
        if asset := assets("stream_alloc.monitor").get(path):
            return await asset(request)
        return web.Response(status=404, text="There is no such page.\n")

    async def metrics(self) -> list[Metric]:
        return await self.read(lambda: list(metrics_of(self._view, self.feed)))

    async def entry(self) -> dict[str, Any]:
        """Give what the list of experiments shows of this one."""
        return await self.read(lambda: self._waiting() or self._view.entry(time.time()))

    async def read(self, work: Callable[[], T]) -> T:
        """Do some work that reads the view. All such work comes through here."""
        return work()

    def close(self) -> None:
        """Stop any work that it began by itself."""

    async def _state(self, query: Mapping[str, str]) -> web.Response:
        try:
            page = int(query.get("page", 1))
        except ValueError:
            return web.Response(status=400, text="page must be a whole number\n")

        def encoded() -> bytes:
            shown = self._view.page(time.time(), query.get("search", ""), page)
            return msgspec.json.encode(shown | self._waiting())

        return web.Response(body=await self.read(encoded), content_type="application/json")

    def _waiting(self) -> dict[str, Any]:
        """Say why nothing can be judged yet, if that is so."""
        if self.feed.has_read_history:
            return {}
        return {"warnings": {}, "waiting": self.feed.trouble or "reading the history"}

    def _report(self) -> web.Response:
        try:
            # Until the history is read, the monitor cannot know which results are current.
            page = self._view.report(is_ready=self.feed.has_read_history)
        except NoReport as refusal:
            return web.Response(status=refusal.status, text=f"{refusal}\n")
        headers = {"Content-Security-Policy": _REPORT_POLICY}
        return web.Response(body=page, content_type="text/html", charset="utf-8", headers=headers)


def readiness(is_ready: bool) -> web.Response:
    if is_ready:
        return web.Response(text="ready\n")
    return web.Response(status=503, text="not ready\n")


@cache
def assets(package: str) -> Mapping[str, Handler]:
    """Serve each file in a package's `static` folder, by its path. `index.html` is at the root."""
    found = {
        f"/static/{file.name}": _asset(file.read_bytes(), content_type)
        for file in (files(package) / "static").iterdir()
        if (content_type := _CONTENT_TYPES.get(PurePath(file.name).suffix))
    }
    return {"/": found.pop("/static/index.html"), **found}


def _asset(body: bytes, content_type: str) -> Handler:
    async def asset(request: web.BaseRequest) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    return asset
