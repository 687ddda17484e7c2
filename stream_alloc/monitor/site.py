"""The pages under /monitor/: the list of experiments, their metrics, and each one's own pages."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from aiohttp import web

from stream_alloc.monitor.metrics import folder_metrics, metrics_page, with_experiment
from stream_alloc.monitor.routes import Monitor, assets
from stream_alloc.record.watching import ExperimentFiles
from stream_alloc.reports.templating import render

ROOT = "/monitor"


class MonitorSite:
    """Shows the monitors that are running now. `files` tells it of those that are not."""

    def __init__(self, files: ExperimentFiles | None) -> None:
        self.monitors: dict[str, Monitor] = {}
        self._files = files

    @contextmanager
    def showing(self, monitor: Monitor) -> Iterator[None]:
        self.monitors[monitor.name] = monitor
        try:
            yield
        finally:
            del self.monitors[monitor.name]
            monitor.close()

    async def answer(self, request: web.BaseRequest) -> web.Response:
        """Answer any request for `ROOT`, or for a path below it."""
        path = request.path.removeprefix(ROOT)
        if not path:
            return redirect("monitor/")
        if path == "/":
            return await self._list()
        if path == "/metrics":
            return await self.metrics()
        if asset := assets("stream_alloc.monitor").get(path):
            return await asset(request)
        name, slash, rest = path[1:].partition("/")
        if monitor := self.monitors.get(name):
            return await monitor.answer(f"/{rest}", request) if slash else redirect(f"{name}/")
        if fault := self._faults().get(name):
            return web.Response(status=503, text=f"{name} is not running: {fault}\n")
        return web.Response(status=404, text=f"There is no such monitor. {ROOT}/ lists them all.\n")

    async def metrics(self) -> web.Response:
        """Give every monitor's metrics, each labelled with its experiment."""
        names = list(self.monitors)
        families = await asyncio.gather(*(each.metrics() for each in self.monitors.values()))
        is_up = dict.fromkeys(names, True) | dict.fromkeys(self._faults(), False)
        own = folder_metrics(is_up, len(self._files.faults) if self._files else 0)
        return metrics_page([*own, *with_experiment(zip(names, families, strict=True))])

    def _faults(self) -> dict[str, str]:
        """Say why each experiment that has a valid file is not running."""
        watched = self._files.experiments if self._files else {}
        return {name: each.fault for name, each in watched.items() if each.fault}

    async def _list(self) -> web.Response:
        names = list(self.monitors)
        found = await asyncio.gather(*(each.entry() for each in self.monitors.values()))
        entries: dict[str, dict[str, Any] | None] = dict(zip(names, found, strict=True))
        files, faults = self._files, self._faults()
        unmonitored = files.experiments.keys() - entries.keys() - faults.keys() if files else set()
        entries |= dict.fromkeys(unmonitored)
        page = render(
            "experiments.html",
            entries=dict(sorted(entries.items())),
            faults=faults,
            broken_files=list(files.faults.values()) if files else [],
        )
        return web.Response(body=page, content_type="text/html", charset="utf-8")


def redirect(location: str, status: int = 308) -> web.Response:
    """Send a browser on to a relative address, which holds behind any proxy."""
    return web.Response(status=status, headers={"Location": location})
