"""Runs the monitor as a process of its own, which reads from Kafka."""

import logging
from typing import cast

from faust.web.drivers.aiohttp import Web

from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.tail import Tail
from stream_alloc.monitor.feeds import EVENT_HISTORY, EventRecords, ResultsFeed
from stream_alloc.monitor.guard import Guard
from stream_alloc.monitor.routes import pages
from stream_alloc.monitor.state import MonitorState
from stream_alloc.monitor.view import View
from stream_alloc.worker.host import Job, host_app, serve
from stream_alloc.worker.logs import log_as_json

logger = logging.getLogger(__name__)


async def run_monitor(
    seen: MonitorState, address: str, guard: Guard, port: int, *, blind: bool
) -> None:
    name = seen.experiment.name
    # Faust's own consumer would create topics and join a group, which a reader has no right to.
    broker = Broker.of(address, seen.experiment, client_id="stream-alloc-monitor")
    tail = Tail(broker, EVENT_HISTORY, EventRecords(seen).handle)
    results = ResultsFeed(broker, seen)
    view = View(seen, blind=blind, results_feed=results)
    log_as_json(experiment=name)
    with host_app(f"{name}-monitor", guard.host, port) as app:
        site = cast(Web, app.web).web_app
        site.middlewares.append(guard.middleware)
        for path, handler in pages(view, tail).items():
            site.router.add_get(path, handler)
        for run in (tail.run, results.run):
            app.service(Job(run))  # type: ignore[arg-type]
        host = f"[{guard.host}]" if ":" in guard.host else guard.host
        logger.info("the page is at http://%s:%d", host, app.conf.web_port)
        await serve(app)
    logger.info("stopped")
