"""Puts the server together, and runs each experiment in it, over a state folder or over Kafka."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import msgspec

from stream_alloc.analysis.published import RESULTS_KEY, KeyedRecord
from stream_alloc.engine.amendments import changes
from stream_alloc.errors import Refusal
from stream_alloc.experiment import Experiment
from stream_alloc.http.access import Access, variable_of
from stream_alloc.http.app import App
from stream_alloc.http.backend import Backend
from stream_alloc.http.folder import FolderBackend
from stream_alloc.http.gateway import GatewayBackend
from stream_alloc.http.limits import Limits
from stream_alloc.http.monitor_feed import FolderMonitor
from stream_alloc.http.server import ListenAddress, serve
from stream_alloc.kafka.jobs import until_one_ends
from stream_alloc.log.journal import Journal
from stream_alloc.monitor.guard import is_loopback
from stream_alloc.record.address import RecordAddress
from stream_alloc.record.broken_files import may_have_begun
from stream_alloc.record.supervision import Supervisor
from stream_alloc.record.watching import ExperimentFiles, WatchedExperiment
from stream_alloc.reporter.process import ChildProcess
from stream_alloc.reporter.service import ReporterService, RuleOutlet

logger = logging.getLogger(__name__)


class Assembly:
    """A server's `app`, and the work that must go on beside it."""

    def __init__(
        self,
        files: ExperimentFiles,
        locate: Callable[[Experiment], RecordAddress],
        access: Access,
        limits: Limits,
        *,
        blind: bool,
    ) -> None:
        self.app = App(files, access, limits, blind=blind)
        self._files, self._locate, self._limits, self._blind = files, locate, limits, blind
        self._shared_reader = ChildProcess()

    async def run(self) -> None:
        """Run every experiment until cancelled. If only one file was named, its failure ends it."""
        if self._files.is_one_file:
            [watched] = self._files.experiments.values()
            await until_one_ends(self.run_experiment(watched), self._files.follow())
        else:
            await self._check_broken_files()
            await Supervisor(self._files, self._run_even_if_edited, self._locate).run()

    async def run_experiment(
        self, watched: WatchedExperiment, in_force: Experiment | None = None
    ) -> None:
        """Serve one experiment until cancelled, or until it fails."""
        watched.has_begun = True
        address = await asyncio.to_thread(self._locate, in_force or watched.experiment)
        if address.folder is None:
            await self._serve(watched, GatewayBackend(address, self._limits))
            return
        # Opening reads the whole folder, and the other experiments must not wait for that.
        opening = asyncio.to_thread(Journal, address.folder, address.experiment, address.secret)
        with closing(journal := await opening):
            backend = FolderBackend(journal, address, self._limits, self._shared_reader)
            monitor = FolderMonitor(journal, blind=self._blind)

            async def publish(records: list[KeyedRecord]) -> None:
                backend.is_final = msgspec.json.decode(dict(records)[RESULTS_KEY])["final"]
                await monitor.take_publication(records)

            reporter = ReporterService(
                backend.reporter,
                lambda: journal.controls,
                publish,
                changed=backend.changes(),
                is_empty=lambda: not journal.events,
                rules=RuleOutlet(lambda: journal.experiment, backend.control),
            )
            monitor.reporter_age = reporter.age
            with self.app.monitors.showing(monitor):
                await until_one_ends(self._serve(watched, backend), reporter.run())

    async def _check_broken_files(self) -> None:
        """Keep the file of an experiment that never began from holding up shared outcomes."""
        for path in self._files.hiding - set(self._files.folders):
            if not await asyncio.to_thread(may_have_begun, path, self._locate):
                self._files.hiding.remove(path)

    async def _serve(self, watched: WatchedExperiment, backend: Backend) -> None:
        with self.app.serving(watched, backend):
            logger.info("serving %s", watched.name)
            await backend.run()

    async def _run_even_if_edited(self, watched: WatchedExperiment) -> None:
        """Keep an experiment going after a restart, although its file awaits `amend`."""
        try:
            await self.run_experiment(watched)
        except Refusal as refusal:
            address = replace(self._locate(watched.experiment), secret=None)
            in_force = await asyncio.to_thread(address.open().definition)
            if in_force is None or not changes(in_force, watched.experiment):
                raise
            logger.error("%s: %s. It runs as it was last defined", watched.path, refusal)
            await self.run_experiment(watched, in_force)


async def run_server(
    assembly: Assembly, access: Access, address: ListenAddress, limits: Limits
) -> None:
    for role in access.closed_roles:
        logger.info("nobody has the %s role, since %s is not set", role, variable_of(role))
    if not address.tls and not is_loopback(address.host):
        logger.warning("tokens and covariates travel in the clear, unless a proxy adds TLS")
    await serve(assembly.app, assembly.run, address, limits)
