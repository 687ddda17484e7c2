"""Puts the server together, over state folders or over Kafka."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import NamedTuple

from stream_alloc.http.access import Access, variable_of
from stream_alloc.http.app import App
from stream_alloc.http.backend import Backend
from stream_alloc.http.folder import FolderBackend
from stream_alloc.http.gateway import GatewayBackend
from stream_alloc.http.limits import Limits
from stream_alloc.http.monitor_feed import MonitorFeed
from stream_alloc.http.server import Job, ListenAddress, serve
from stream_alloc.log.journal import Journal
from stream_alloc.monitor.guard import is_loopback
from stream_alloc.monitor.routes import pages
from stream_alloc.monitor.state import MonitorState
from stream_alloc.monitor.view import View
from stream_alloc.record.address import RecordAddress
from stream_alloc.reporter.service import ReporterService

logger = logging.getLogger(__name__)


class Assembly(NamedTuple):
    """A server that is ready to listen, and the work that must go on beside it."""

    app: App
    jobs: list[Job]


async def run_server(
    records: Sequence[RecordAddress],
    access: Access,
    address: ListenAddress,
    limits: Limits,
    *,
    blind: bool,
) -> None:
    for role in access.closed_roles:
        logger.info("nobody has the %s role, since %s is not set", role, variable_of(role))
    if not address.tls and not is_loopback(address.host):
        logger.warning("tokens and covariates travel in the clear, unless a proxy adds TLS")
    with ExitStack() as stack:
        app, jobs = assemble(records, access, limits, stack, blind=blind)
        await serve(app, jobs, address, limits)


def assemble(
    records: Sequence[RecordAddress],
    access: Access,
    limits: Limits,
    stack: ExitStack,
    *,
    blind: bool,
) -> Assembly:
    """Open every experiment. `stack` lets go of the state folders when it is closed."""
    backends: list[Backend] = []
    monitor_jobs: list[Job] = []
    monitors = {}
    for record in records:
        if record.folder is None:
            backends.append(GatewayBackend(record, limits))
            continue
        journal = Journal(record.folder, record.experiment, record.secret)
        stack.enter_context(closing(journal))
        backend = FolderBackend(journal, record, limits)
        backends.append(backend)
        seen = MonitorState(journal.first_experiment)
        feed = MonitorFeed(journal, backend.activity, seen)
        monitor_jobs += [feed.run, _reporter(journal, backend, feed).run]
        monitors[record.experiment.name] = pages(View(seen, blind=blind), feed)
    app = App(backends, access, limits, blind=blind)
    for name, each in monitors.items():
        app.mount_monitor(name, each)
    return Assembly(app, [each.run for each in backends] + monitor_jobs)


def _reporter(journal: Journal, backend: FolderBackend, feed: MonitorFeed) -> ReporterService:
    """Have a folder's results published to its monitor, by the results route's own process."""
    return ReporterService(backend.reporter, lambda: journal.controls, feed.take_publication)
