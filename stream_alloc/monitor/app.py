"""Runs the monitor as a process of its own, which reads from Kafka."""

import logging
from collections.abc import Awaitable, Callable
from typing import NamedTuple, cast

from aiohttp import web
from faust.web.drivers.aiohttp import Web

from stream_alloc.experiment import Experiment
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.jobs import until_one_ends
from stream_alloc.kafka.tail import Tail
from stream_alloc.monitor.feeds import EVENT_HISTORY, EventRecords, ResultsFeed
from stream_alloc.monitor.guard import Guard
from stream_alloc.monitor.routes import Handler, Monitor, readiness
from stream_alloc.monitor.site import ROOT, MonitorSite, redirect
from stream_alloc.monitor.state import MonitorState
from stream_alloc.monitor.view import View
from stream_alloc.record.supervision import Supervisor
from stream_alloc.record.watching import ExperimentFiles, WatchedExperiment
from stream_alloc.worker.host import Job, host_app, serve
from stream_alloc.worker.logs import log_as_json

logger = logging.getLogger(__name__)


class MonitorOptions(NamedTuple):
    """The command's options, which hold for every experiment that it follows."""

    broker: str
    guard: Guard
    port: int
    blind: bool
    outcome_silence: float | None
    boundary_silence: float | None


class _KafkaMonitor(Monitor):
    """The monitor of an experiment on Kafka."""

    def __init__(self, experiment: Experiment, options: MonitorOptions) -> None:
        seen = MonitorState(
            experiment,
            outcome_silence=options.outcome_silence,
            boundary_silence=options.boundary_silence,
        )
        # Faust's own consumer would create topics and join a group, which a reader has no right to.
        broker = Broker.of(options.broker, experiment, client_id="stream-alloc-monitor")
        self._events = Tail(broker, EVENT_HISTORY, EventRecords(seen).handle)
        self._results = ResultsFeed(broker, seen)
        view = View(seen, blind=options.blind, results_feed=self._results)
        super().__init__(experiment.name, view, self._events)

    async def run(self) -> None:
        await until_one_ends(self._events.run(), self._results.run())


async def monitor_experiment(experiment: Experiment, options: MonitorOptions) -> None:
    """Follow one experiment, whose pages are at the root as well as in the list."""
    site, monitor = MonitorSite(None), _KafkaMonitor(experiment, options)

    async def own_page(request: web.BaseRequest) -> web.Response:
        return await monitor.answer(request.path, request)

    log_as_json(experiment=experiment.name)
    with site.showing(monitor):
        await _serve(site, own_page, monitor.run, options)


async def monitor_folder(files: ExperimentFiles, options: MonitorOptions) -> None:
    """Follow every experiment in a folder, and those that are added later."""
    site = MonitorSite(files)

    async def follow(watched: WatchedExperiment) -> None:
        monitor = _KafkaMonitor(watched.experiment, options)
        with site.showing(monitor):
            await monitor.run()

    async def own_page(request: web.BaseRequest) -> web.Response:
        if request.path == "/":
            return redirect("monitor/", 307)  # the port may next serve a single experiment
        if request.path == "/healthz":
            return web.Response(text="ok\n")
        if request.path == "/readyz":  # an experiment that has not begun must not hide the others
            states = [each.feed.has_read_history for each in site.monitors.values()]
            return readiness(any(states) or not files.experiments)
        if request.path == "/metrics":
            return await site.metrics()
        raise web.HTTPNotFound

    log_as_json()
    await _serve(site, own_page, Supervisor(files, follow).run, options)


async def _serve(
    site: MonitorSite,
    own_page: Handler,
    run: Callable[[], Awaitable[None]],
    options: MonitorOptions,
) -> None:
    guard = options.guard
    with host_app("stream-alloc-monitor", guard.host, options.port) as app:
        web_app = cast(Web, app.web).web_app
        web_app.middlewares.append(guard.middleware)
        for path in (ROOT, ROOT + "/{path:.*}"):
            web_app.router.add_get(path, site.answer)
        for path in ("/", "/{path:.+}"):
            web_app.router.add_get(path, own_page)
        app.service(Job(run))  # type: ignore[arg-type]
        host = f"[{guard.host}]" if ":" in guard.host else guard.host
        logger.info("the page is at http://%s:%d", host, app.conf.web_port)
        await serve(app)
    logger.info("stopped")
