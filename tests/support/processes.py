"""Starts the command as a real process, without paying for its imports each time.

Inside `forking()`, which pytest enters for the whole run, a `Forkable` program is forked from a
server that has already imported the package. It has its own id, arguments, environment, folder,
standard streams, signals and exit code. Any other program starts afresh, and so does every program
outside `forking()`, so that the benchmarks measure what a user would get.
"""

import os
import select
import signal
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

from tests.support.stand_in import request_fork

_ROOT = Path(__file__).parents[2]
_address = None  # of the fork server, inside `forking()`


class Forkable(list):
    """The words of `python -m MODULE` or `python -c CODE`, when it runs this tree's package."""


class ForkedProcess:
    """The part of `subprocess.Popen` that the tests use, for a child of the fork server."""

    def __init__(self, words, channel):
        self.args, self.returncode = words, None
        self._channel, self._lock = channel, threading.Lock()
        self.pid = self._read_number()

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            return self.wait(0)

    def wait(self, timeout=None):
        if self.returncode is None:
            if not select.select([self._channel], [], [], timeout)[0]:
                raise subprocess.TimeoutExpired(self.args, timeout)
            with self._lock:
                if self.returncode is None:
                    self.returncode = self._read_number()
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def __del__(self):
        self._channel.close()

    def _read_number(self):
        line = self._channel.readline()
        assert line, "the fork server has ended"
        return int(line)


@contextmanager
def forking():
    """Run a fork server, and give the path of its socket."""
    global _address
    with TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"{folder}/forks")
        listener.listen()
        server = subprocess.Popen(
            [sys.executable, "-m", "tests.support.fork_server", str(listener.fileno())],
            cwd=_ROOT,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            pass_fds=[listener.fileno()],
        )
        _address = listener.getsockname()
        listener.close()  # so that a caller is refused, and not left waiting, if the server fails
        try:
            yield _address
        finally:
            _address = None
            server.terminate()
            server.communicate()


def start(program, arguments, environment, stdin, stdout, stderr):
    """Start a process with these open files as its standard streams."""
    words = [*map(str, program), *map(str, arguments)]
    if _address and isinstance(program, Forkable):
        environment = {name: os.fspath(value) for name, value in environment.items()}
        streams = [each.fileno() for each in (stdin, stdout, stderr)]
        return ForkedProcess(words, request_fork(_address, words, environment, streams))
    return subprocess.Popen(words, env=environment, stdin=stdin, stdout=stdout, stderr=stderr)


def run(program, arguments, environment, text=""):
    """Run a process to its end with `text` piped in, as `subprocess.run` would."""
    reading, writing = os.pipe()
    with TemporaryFile("w+") as stdout, TemporaryFile("w+") as stderr:
        with open(reading, "rb") as stdin:
            process = start(program, arguments, environment, stdin, stdout, stderr)
        try:
            with suppress(BrokenPipeError), open(writing, "w") as pipe:
                pipe.write(text)
            code = process.wait()
        finally:
            process.kill()  # if the test has timed out
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(process.args, code, stdout.read(), stderr.read())
