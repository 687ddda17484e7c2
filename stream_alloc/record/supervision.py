"""Runs a job for each watched experiment, so that the failure of one stops no other."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from stream_alloc.errors import Refusal, UserError
from stream_alloc.experiment import Experiment
from stream_alloc.record.address import RecordAddress
from stream_alloc.record.layers import LayerClaim, check_start, layer_of, read_claim
from stream_alloc.record.watching import ExperimentFiles, WatchedExperiment

logger = logging.getLogger(__name__)

_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 1.0, 30.0


class Supervisor:
    """Starts `job` for each experiment, and cancels it when the experiment's file is removed.

    A job that ends or fails is started again after a pause, or as soon as its file is edited.
    `locate` finds an experiment's record. With it, no job starts whose layer's range is taken.
    """

    def __init__(
        self,
        files: ExperimentFiles,
        job: Callable[[WatchedExperiment], Coroutine[Any, Any, None]],
        locate: Callable[[Experiment], RecordAddress] | None = None,
    ) -> None:
        self._files, self._job, self._locate = files, job, locate
        self._tasks: dict[WatchedExperiment, asyncio.Task[None]] = {}
        self._running: set[WatchedExperiment] = set()
        self._admission = asyncio.Lock()
        self._claims: dict[str, LayerClaim] = {}  # those that were read since the last look

    async def run(self) -> None:
        """Follow the files until cancelled, and then cancel every job and wait for it."""
        try:
            await self._files.follow(self._follow_files)
        finally:
            for task in self._tasks.values():
                if not task.cancelling():
                    task.cancel()
            await asyncio.gather(*self._tasks.values(), return_exceptions=True)

    def _follow_files(self) -> None:
        self._claims = {}
        present = self._files.experiments
        for watched, task in list(self._tasks.items()):
            if task.done():
                del self._tasks[watched]
            elif present.get(watched.name) is not watched and not task.cancelling():
                logger.info("%s stops, since its file is gone. Its data is kept", watched.name)
                task.cancel()
        # A job that is still stopping keeps the name, so an experiment never has two.
        for name in sorted(present.keys() - {each.name for each in self._tasks}):
            self._tasks[present[name]] = asyncio.create_task(self._keep_running(present[name]))

    async def _keep_running(self, watched: WatchedExperiment) -> None:
        pause, reported = _FIRST_PAUSE_SECONDS, None
        while True:
            began = time.monotonic()
            try:
                await self._admit(watched)
                watched.fault = None
                await self._job(watched)
                raise UserError("it has stopped")
            except Exception as error:
                if (task := asyncio.current_task()) and task.cancelling():
                    raise  # it failed while it was being stopped
                is_expected = isinstance(error, UserError)
                watched.fault = str(error) if is_expected else f"{type(error).__name__} (a bug)"
                if time.monotonic() - began > _LONGEST_PAUSE_SECONDS:
                    pause, reported = _FIRST_PAUSE_SECONDS, None
                if watched.fault != reported:
                    reported, message = watched.fault, "%s is not running, and will be retried: %s"
                    logger.error(message, watched.name, reported, exc_info=not is_expected)
            finally:
                self._running.discard(watched)
            with suppress(TimeoutError):
                await asyncio.wait_for(watched.next_edit(), pause)
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    async def _admit(self, watched: WatchedExperiment) -> None:
        layer = layer_of(watched.experiment)
        in_layer = [
            each for each in self._files.experiments.values() if layer_of(each.experiment) == layer
        ]
        if self._locate and len(in_layer) > 1:
            async with self._admission:
                claim = await asyncio.to_thread(self._claim_of, watched.experiment)
                watched.has_begun = watched.has_begun or claim.has_begun
                others = [(each.experiment, each in self._running) for each in in_layer]
                await asyncio.to_thread(check_start, watched.experiment, others, self._claim_of)
        self._running.add(watched)

    def _claim_of(self, experiment: Experiment) -> LayerClaim:
        assert self._locate
        claims = self._claims
        if experiment.name not in claims:
            try:
                claims[experiment.name] = read_claim(self._locate(experiment))
            except Refusal:  # a damaged record must stop no neighbour, so its file speaks for it
                claims[experiment.name] = LayerClaim(experiment, has_begun=True)
        return claims[experiment.name]
