"""Puts the worker together."""

import asyncio
import faulthandler
import gc
import logging
import os
import socket
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import Any
from zlib import crc32

import faust
from aiokafka.errors import InvalidSessionTimeoutError
from faust.web import Request, Response, View
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from stream_alloc.engine.allocator import Allocator
from stream_alloc.engine.manifest import Manifest
from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.flow.output_buffer import BY_BIN, Address
from stream_alloc.flow.stage import AllocatorStage, RegistryStage, StageConfig
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.groups import session_limits
from stream_alloc.kafka.retry import retry_with_backoff
from stream_alloc.log.kafka_log import open_log
from stream_alloc.record.address import RecordAddress
from stream_alloc.stores import Store, open_store
from stream_alloc.stores.owner import refuse_other_experiment, refuse_other_log
from stream_alloc.worker.clock import WorkerClock
from stream_alloc.worker.counters import Counters
from stream_alloc.worker.feeds.service import FeedService
from stream_alloc.worker.health import Health
from stream_alloc.worker.host import Job, host_app, serve
from stream_alloc.worker.intake_runner import IntakeRunner
from stream_alloc.worker.learner import run_learner
from stream_alloc.worker.logs import log_as_json
from stream_alloc.worker.metrics import worker_metrics
from stream_alloc.worker.options import Options
from stream_alloc.worker.recall import allocator_runner
from stream_alloc.worker.reporter import reporter_service
from stream_alloc.worker.runner import Runner, RunnerContext
from stream_alloc.worker.snapshots import snapshots_of
from stream_alloc.worker.stage_runner import StageRunner
from stream_alloc.worker.traces import TraceCopier

logger = logging.getLogger(__name__)

_WIND_DOWN_SECONDS = 10


async def run_worker(
    experiment: Experiment,
    secret: str,
    address: str,
    store_url: str,
    options: Options,
    on_open: Callable[[int], None] = lambda port: None,
) -> None:
    """Run until SIGTERM or SIGINT. `on_open` gets the web port once the log is open."""
    name = f"{socket.gethostname()}-{os.getpid()}"
    # Partitions are dealt out in the order of client ids. One that outlives a restart brings a
    # worker back to the partitions that its RocksDB folder holds.
    stable = f"{socket.gethostname()}-{crc32(store_url.rpartition('@')[2].encode()):08x}"
    broker = Broker.of(address, experiment, client_id=f"stream-alloc-{stable}")
    log_as_json(experiment=experiment.name, worker=name)
    with (
        closing(open_store(store_url, broker.name)) as store,
        host_app(experiment.name, options.web_host, options.web_port) as app,
    ):
        health = Health(name, Counters(), options.stall_timeout)
        _add_pages(app, health)
        worker = _Worker(app, broker, store, health, options)
        app.service(Job(partial(_watch_event_loop, options.stall_timeout)))  # type: ignore[arg-type]
        app.service(Job(partial(worker.start, experiment, secret, on_open)))  # type: ignore[arg-type]
        logger.info("health and metrics are at http://%s:%d", options.web_host, app.conf.web_port)
        await serve(app, worker.wind_down)
    logger.info("stopped")


class _Worker:
    """Opens the log, and then starts every service of one worker."""

    def __init__(
        self, app: faust.App, broker: Broker, store: Store, health: Health, options: Options
    ) -> None:
        self._app, self._broker, self._store = app, broker, store
        self._health, self._options = health, options
        self._stages: dict[Runner[Any], Job] = {}

    async def start(
        self, experiment: Experiment, secret: str, on_open: Callable[[int], None]
    ) -> None:
        broker, store, options = self._broker, self._store, self._options

        async def prepare() -> Manifest:
            refuse_other_experiment(store, broker.name)
            log = await open_log(
                broker,
                experiment,
                secret,
                options.partitions,
                options.replication,
                may_adopt=options.adopt_partitions,
            )
            refuse_other_log(store, log)
            return log

        manifest = await retry_with_backoff("the worker", prepare)
        on_open(self._app.conf.web_port)
        config = StageConfig(manifest.experiment(), secret, manifest.partitions)
        traces = TraceCopier(broker, manifest.first_intake()) if options.copy_traceparent else None
        context = RunnerContext(
            broker,
            config,
            manifest,
            self._health.counters,
            options.session_timeout,
            options.adopt_partitions,
            has_feeds=bool(experiment.feeds),
            traces=traces,
        )
        intake = IntakeRunner(context)
        snapshots = snapshots_of(store, options.snapshots, broker.name)
        registry = StageRunner(context, "registry", RegistryStage, store, snapshots)
        allocator = allocator_runner(context, store, snapshots)
        runners: list[Runner[Any]] = [intake, registry, allocator]
        self._stages = {runner: Job(partial(self._run_stage, runner)) for runner in runners}
        jobs = [*self._stages.values(), Job(partial(self._health.run, broker, runners))]
        waits = [intake.waits, registry.waits, allocator.waits]
        jobs.append(Job(partial(self._health.waits.run, waits)))
        if snapshots:
            saving = partial(snapshots.keep_saving, lambda: registry.shards + allocator.shards)
            jobs.append(Job(saving))
        if traces:
            jobs.append(Job(traces.run))
        clock = WorkerClock(broker, manifest.first_intake())
        self._health.is_final = lambda: clock.is_final
        jobs.append(Job(clock.run))
        is_wanted = partial(_hosts_learner, allocator)
        jobs.append(Job(partial(run_learner, broker, config.experiment, is_wanted)))
        if experiment.feeds:
            is_wanted = partial(_hosts_feeds, allocator)
            feeds = FeedService(broker, manifest, experiment.feeds, context.counters, is_wanted)
            self._health.feed_metrics = feeds.collect
            jobs.append(Job(feeds.run))
        record = RecordAddress(config.experiment, broker.address, None, secret)
        controls, in_force = partial(_controls_applied, allocator), partial(_in_force, allocator)
        reporter = reporter_service(broker, record, controls, in_force)
        self._health.results_age = reporter.age
        jobs.append(Job(reporter.run))
        # What start-up made lives for ever, and need not be walked in every collection.
        gc.freeze()
        for job in jobs:
            await self._app.add_runtime_dependency(job)

    async def wind_down(self) -> None:
        """Let each stage finish its round, save a checkpoint and leave its group."""
        for runner in self._stages:
            runner.stopping = True
        with suppress(TimeoutError):
            async with asyncio.timeout(_WIND_DOWN_SECONDS):
                for job in self._stages.values():
                    await job.finished.wait()

    async def _run_stage(self, runner: Runner[Any]) -> None:
        try:
            await runner.run()
        except InvalidSessionTimeoutError:
            seconds = self._options.session_timeout
            limits = await session_limits(self._broker)
            raise UserError(f"Kafka refuses --session-timeout {seconds:g}: {limits}") from None


def _first_allocator(runner: StageRunner) -> Allocator[Any, Any] | None:
    """Find the allocator of partition 0. Its worker hosts the feeds, learner and reporter."""
    stage = runner.tasks.get(Address(BY_BIN, 0))
    return stage.allocator if isinstance(stage, AllocatorStage) else None


def _in_force(runner: StageRunner) -> Experiment | None:
    allocator = _first_allocator(runner)
    return allocator.definition.experiment if allocator else None


def _hosts_feeds(runner: StageRunner) -> bool:
    return _first_allocator(runner) is not None


def _hosts_learner(runner: StageRunner) -> bool:
    experiment = _in_force(runner)
    return experiment is not None and experiment.allocation.method == "pooled"


def _controls_applied(runner: StageRunner) -> int | None:
    allocator = _first_allocator(runner)
    return allocator.shared.controls if allocator else None


async def _watch_event_loop(stall_timeout: float) -> None:
    """End the process, from a thread, if the event loop is blocked for too long."""
    try:
        while True:
            faulthandler.dump_traceback_later(stall_timeout + 1, exit=True)
            await asyncio.sleep(1)
    finally:
        faulthandler.cancel_dump_traceback_later()


def _add_pages(app: faust.App, health: Health) -> None:
    metrics = worker_metrics(health)

    async def healthz(view: View, request: Request) -> Response:
        return view.text("ok\n")  # where a restart would help, the worker exits by itself

    async def readyz(view: View, request: Request) -> Response:
        if health.is_ready:
            return view.text("ready\n")
        return view.text(f"{health.stuck or 'not ready'}\n", status=503)

    async def scrape(view: View, request: Request) -> Response:
        return view.bytes(generate_latest(metrics), headers={"Content-Type": CONTENT_TYPE_LATEST})

    for path, page in {"/healthz": healthz, "/readyz": readyz, "/metrics": scrape}.items():
        app.page(path)(page)
