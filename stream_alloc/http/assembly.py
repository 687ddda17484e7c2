"""Puts the server together, over state folders or over Kafka."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import NamedTuple

from stream_alloc.http.access import Access, variable_of
from stream_alloc.http.app import App
from stream_alloc.http.folder import FolderBackend
from stream_alloc.http.gateway import GatewayBackend
from stream_alloc.http.limits import Limits
from stream_alloc.http.monitor_feed import MonitorFeed
from stream_alloc.http.server import Address, Job, serve
from stream_alloc.log.journal import Journal
from stream_alloc.log.sources import LogSource
from stream_alloc.monitor.guard import is_loopback
from stream_alloc.monitor.routes import pages
from stream_alloc.monitor.state import MonitorState
from stream_alloc.monitor.view import View

logger = logging.getLogger(__name__)


class Assembly(NamedTuple):
    app: App
    jobs: list[Job]


async def run_server(
    sources: Sequence[LogSource], access: Access, address: Address, limits: Limits, *, blind: bool
) -> None:
    for role in access.closed_roles:
        logger.info("nobody has the %s role, since %s is not set", role, variable_of(role))
    if not address.tls and not is_loopback(address.host):
        logger.warning("tokens and covariates travel in the clear, unless a proxy adds TLS")
    with ExitStack() as stack:
        await serve(*assemble(sources, access, limits, stack, blind=blind), address, limits)


def assemble(
    sources: Sequence[LogSource], access: Access, limits: Limits, stack: ExitStack, *, blind: bool
) -> Assembly:
    """`stack` closes the journals."""
    backends: list[FolderBackend | GatewayBackend] = []
    feeds, monitors = [], {}
    for source in sources:
        if source.state is None:
            backends.append(GatewayBackend(source, limits))
            continue
        journal = Journal(source.state, source.experiment, source.secret)
        stack.enter_context(closing(journal))
        backends.append(backend := FolderBackend(journal, source, limits))
        seen = MonitorState(journal.first_experiment)
        feeds.append(feed := MonitorFeed(journal, backend.activity, seen))
        monitors[source.experiment.name] = pages(View(seen, blind=blind), feed)
    app = App(backends, access, limits, blind=blind)
    for name, each in monitors.items():
        app.mount_monitor(name, each)
    return Assembly(app, [each.run for each in backends] + [each.run for each in feeds])
