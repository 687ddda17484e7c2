"""`worker FOLDER`: a process for each experiment, with their health and metrics in one place."""

import asyncio
import logging
import signal
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import aiohttp
from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.registry import Collector

from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.record.address import RecordAddress
from stream_alloc.record.supervision import Supervisor
from stream_alloc.record.watching import ExperimentFiles, WatchedExperiment
from stream_alloc.worker.logs import log_as_json
from stream_alloc.worker.processes import CHILD_HOST, SharedSettings, WorkerProcess
from stream_alloc.worker.runner import until_one_ends

logger = logging.getLogger(__name__)

_ANSWER_SECONDS = 3  # a frozen process must not hold up a probe, or the others' metrics
_READY = "ready"


async def run_folder(files: ExperimentFiles, settings: SharedSettings) -> None:
    """Run every experiment of the folder until SIGTERM or SIGINT."""
    log_as_json()
    told_to_stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, told_to_stop.set)

    def locate(experiment: Experiment) -> RecordAddress:
        return RecordAddress(experiment, settings.broker, None, None)

    async def wait_for_signal() -> None:
        await told_to_stop.wait()

    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        workers = _Workers(files, settings, session)
        server = await _serve(workers, settings.options.web_host, settings.options.web_port)
        try:
            await until_one_ends(Supervisor(files, workers.run, locate).run(), wait_for_signal())
        finally:
            await server.cleanup()
    logger.info("stopped")


class _Workers:
    """Holds each experiment's process, and answers for them all."""

    def __init__(
        self, files: ExperimentFiles, settings: SharedSettings, session: aiohttp.ClientSession
    ) -> None:
        self._files, self._settings, self._session = files, settings, session
        self._processes: dict[WatchedExperiment, WorkerProcess] = {}

    async def run(self, watched: WatchedExperiment) -> None:
        present = self._files.experiments.values()
        self._processes = {key: each for key, each in self._processes.items() if key in present}
        await self._processes.setdefault(watched, WorkerProcess(watched, self._settings)).run()

    async def healthz(self, request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(self, request: web.Request) -> web.Response:
        """List each experiment's state. One that has failed keeps no other from being ready."""
        experiments, states = dict(self._files.experiments), await self._ask("/readyz")
        lines, waited_for = list(self._files.faults.values()), []
        for name, watched in sorted(experiments.items()):
            state = states.get(name, "").strip() or watched.fault or "not ready"
            lines.append(f"{name}: {state}")
            process = self._processes.get(watched)
            if not (watched.fault or (process and process.has_failed)):
                waited_for.append(state)
        is_ready = set(waited_for) == {_READY} or not lines
        return web.Response(text="".join(f"{x}\n" for x in lines), status=200 if is_ready else 503)

    async def metrics(self, request: web.Request) -> web.Response:
        pages = await self._ask("/metrics")
        up = GaugeMetricFamily(
            "stream_alloc_experiment_up", "1 while its process answers", labels=["experiment"]
        )
        for name in self._files.experiments:
            up.add_metric([name], name in pages)
        broken = GaugeMetricFamily(
            "stream_alloc_broken_files", "Files that are passed over", len(self._files.faults)
        )
        body = generate_latest(_Families([up, broken, *_labelled(pages)]))
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _ask(self, path: str) -> dict[str, str]:
        """Fetch a page from every process that answers, by its experiment's name."""
        pages = {}

        async def fetch(name: str, port: int) -> None:
            url = f"http://{CHILD_HOST}:{port}{path}"
            with suppress(aiohttp.ClientError, TimeoutError):
                async with asyncio.timeout(_ANSWER_SECONDS), self._session.get(url) as response:
                    pages[name] = await response.text()

        ports = {key.name: each.port for key, each in self._processes.items() if each.port}
        await asyncio.gather(*(fetch(name, port) for name, port in ports.items()))
        return pages


@dataclass
class _Families(Collector):
    """Metrics that have been collected already."""

    families: list[Metric]

    def collect(self) -> list[Metric]:
        return self.families


def _labelled(pages: Mapping[str, str]) -> list[Metric]:
    """Merge the processes' metrics, with the experiment's name on every sample."""
    merged: dict[str, Metric] = {}
    for name, page in sorted(pages.items()):
        for family in text_string_to_metric_families(page):
            whole = merged.setdefault(
                family.name, Metric(family.name, family.documentation, family.type)
            )
            for sample in family.samples:
                whole.add_sample(sample.name, sample.labels | {"experiment": name}, sample.value)
    return list(merged.values())


async def _serve(workers: _Workers, host: str, port: int) -> web.AppRunner:
    app = web.Application()
    app.router.add_get("/healthz", workers.healthz)
    app.router.add_get("/readyz", workers.readyz)
    app.router.add_get("/metrics", workers.metrics)
    server = web.AppRunner(app, access_log=None)
    await server.setup()
    try:
        await web.TCPSite(server, host, port).start()
    except (OSError, OverflowError) as error:
        raise UserError(f"cannot listen on {host} port {port}: {error}") from None
    logger.info("health and metrics are at http://%s:%d", host, server.addresses[0][1])
    return server
