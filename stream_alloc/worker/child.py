"""The program that `worker FOLDER` starts for each experiment. It stops when its input ends."""

import os
import signal
import sys
import threading
from contextlib import suppress
from typing import IO

import msgspec
import uvloop

from stream_alloc.errors import UserError
from stream_alloc.record.framing import framed, read_frame
from stream_alloc.worker.app import run_worker
from stream_alloc.worker.health import Stalled
from stream_alloc.worker.messages import WorkerNews, WorkerTask


def _stop_with_parent() -> None:
    """Leave no worker behind, even if the parent is killed."""
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGTERM)


def _run(task: WorkerTask, to_parent: IO[bytes]) -> None:
    def tell(news: WorkerNews) -> None:
        with suppress(BrokenPipeError):
            to_parent.write(framed(news))

    def on_open(port: int) -> None:
        tell(WorkerNews(port=port))

    try:
        experiment = task.experiment()
        uvloop.run(
            run_worker(experiment, task.secret, task.broker, task.store, task.options, on_open)
        )
    except (UserError, Stalled) as error:
        tell(WorkerNews(fault=str(error).encode(errors="replace").decode()))
        sys.exit(1)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # until the worker can wind down
    if message := read_frame(sys.stdin.buffer):
        threading.Thread(target=_stop_with_parent, daemon=True).start()
        with open(os.dup(sys.stdout.fileno()), "wb", buffering=0) as to_parent:
            os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a user's welfare function may print
            _run(msgspec.msgpack.decode(message, type=WorkerTask), to_parent)


if __name__ == "__main__":
    main()
