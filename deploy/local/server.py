"""The life of one server process."""

import signal
import subprocess
import time
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Self

from .errors import ServiceError
from .ports import HOST, free_port, is_free

START_SECONDS = 120
STOP_SECONDS = 30


class Server(ABC):
    """Starts, stops and crashes a server, which keeps its port and its data between starts."""

    name: str

    def __init__(self, directory: Path | str, port: int | None = None) -> None:
        self.directory = Path(directory).resolve()
        self.port = port or free_port()
        self.log = self.directory / "server.log"
        self._process: subprocess.Popen[bytes] | None = None

    @abstractmethod
    def _prepare(self) -> list[str]:
        """Put in place whatever the server needs, and return its command."""

    @abstractmethod
    def _is_ready(self) -> bool:
        """Whether the server answers a real request."""

    @property
    def address(self) -> str:
        return f"{HOST}:{self.port}"

    @property
    def pid(self) -> int | None:
        """The process id, or None when the server is not running."""
        return self._process.pid if self._process and self._process.poll() is None else None

    def start(self, *, detached: bool = False) -> Self:
        """Start the server and wait until it serves. A detached one outlives its terminal."""
        if self.pid:
            return self
        if not is_free(self.port):
            raise ServiceError(f"{self.name} cannot start: another program has {self.address}.")
        self.directory.mkdir(parents=True, exist_ok=True)
        command = self._prepare()
        with self.log.open("ab") as log:
            self._process = subprocess.Popen(
                command,
                cwd=self.directory,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=detached,
            )
        try:
            self._wait_until_ready()
        except BaseException:
            self.kill()
            raise
        return self

    def stop(self) -> None:
        """Shut down cleanly, or by force if that takes too long."""
        if not self._process:
            return
        self._process.terminate()
        self._process.send_signal(signal.SIGCONT)  # A frozen process cannot act on SIGTERM.
        try:
            self._process.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            self.kill()

    def kill(self) -> None:
        """Crash the server with SIGKILL."""
        if self._process:
            self._process.kill()
            self._process.wait()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _wait_until_ready(self) -> None:
        deadline = time.monotonic() + START_SECONDS
        while not self._is_ready():
            if not self.pid:
                raise self._failure("exited while starting")
            if time.monotonic() > deadline:
                raise self._failure(f"was not ready after {START_SECONDS} seconds")
            time.sleep(0.05)

    def _failure(self, what: str) -> ServiceError:
        tail = "\n".join(self.log.read_text(errors="replace").splitlines()[-40:])
        return ServiceError(f"{self.name} {what}. The end of {self.log}:\n{tail}")
