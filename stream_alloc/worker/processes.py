"""The worker of one experiment in a folder, as a child process."""

import asyncio
import logging
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import msgspec

from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.record.framing import framed, next_frame
from stream_alloc.record.watching import WatchedExperiment
from stream_alloc.stores import store_of_one
from stream_alloc.worker.messages import WorkerNews, WorkerTask
from stream_alloc.worker.options import Options
from stream_alloc.worker.runner import until_one_ends

logger = logging.getLogger(__name__)

CHILD_COMMAND = (sys.executable, "-P", "-m", "stream_alloc.worker.child")
CHILD_HOST = "127.0.0.1"
_SECONDS_TO_END = 20


@dataclass(frozen=True)
class SharedSettings:
    """What the workers of a folder have in common."""

    broker: str
    store: str = field(repr=False)
    options: Options
    secret_of: Callable[[str], str]  # by an experiment's name


class WorkerProcess:
    """Runs an experiment's worker, and remembers its definition from one process to the next.

    Once the log has accepted a definition, no edit of the file replaces it. Even a new `prefix`,
    which no log could refuse, thus cannot begin another experiment after a crash.
    """

    def __init__(self, watched: WatchedExperiment, settings: SharedSettings) -> None:
        self.port: int | None = None  # of its health and metrics, while it runs
        self.has_failed = False  # since it last ran
        self._watched, self._settings = watched, settings
        self._accepted: Experiment | None = None

    async def run(self) -> None:
        """Run until the process fails. An edit of the file's feeds starts a new one."""
        try:
            while True:
                latest = self._watched.experiment
                experiment = (self._accepted or latest).model_copy(update={"feeds": latest.feeds})
                await until_one_ends(self._run_child(experiment), self._feeds_edited(latest))
                logger.info("%s starts again, with the edited feeds", experiment.name)
        except Exception:
            self.has_failed = True
            raise

    async def _feeds_edited(self, before: Experiment) -> None:
        while self._watched.experiment.feeds == before.feeds:
            await self._watched.next_edit()

    async def _run_child(self, experiment: Experiment) -> None:
        settings, name, pipe = self._settings, experiment.name, asyncio.subprocess.PIPE
        options = replace(settings.options, web_host=CHILD_HOST, web_port=0)
        store = store_of_one(settings.store, name)
        task = WorkerTask.of(experiment, settings.secret_of(name), settings.broker, store, options)
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        child = await asyncio.create_subprocess_exec(
            *CHILD_COMMAND, stdin=pipe, stdout=pipe, env=environment
        )
        assert child.stdin and child.stdout
        try:
            child.stdin.write(framed(task))
            with suppress(asyncio.IncompleteReadError):
                while True:
                    news = msgspec.msgpack.decode(await next_frame(child.stdout), type=WorkerNews)
                    if news.fault:
                        raise UserError(news.fault)
                    self.port, self.has_failed, self._accepted = news.port, False, experiment
            raise UserError(f"its process ended with code {await child.wait()}")
        finally:
            self.port = None
            await _stop(child)


async def _stop(child: asyncio.subprocess.Process) -> None:
    """Give the worker time to save its state and leave its groups."""
    assert child.stdin
    child.stdin.close()
    try:
        await asyncio.wait_for(child.wait(), _SECONDS_TO_END)
    except TimeoutError:
        with suppress(ProcessLookupError):
            child.kill()
        await child.wait()
