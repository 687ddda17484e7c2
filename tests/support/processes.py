"""Starts the command as a real process, without paying for its imports each time.

Inside `forking()`, which pytest enters for the whole run, a `Forkable` program is forked from a
server that has already imported the package. It has its own id, arguments, environment, folder,
standard streams, signals and exit code. Any other program starts afresh, and so does every program
outside `forking()`, so that the benchmarks measure what a user would get.
"""

import json
import os
import select
import signal
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile

_ROOT = Path(__file__).parents[2]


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


class _ForkServer:
    """The caller's side of `tests.support.fork_server`, which it starts on first use."""

    def __init__(self):
        self._environment = dict(os.environ)  # before any test has changed it
        self._requests, self._servers_end = socket.socketpair()
        self._process, self._lock = None, threading.Lock()

    def fork(self, words, environment, streams):
        ours, theirs = socket.socketpair()
        request = {"words": words, "environment": environment, "folder": os.getcwd()}
        with ours:
            with theirs, self._lock:
                self._process = self._process or self._start()
                descriptors = [each.fileno() for each in (theirs, *streams)]
                socket.send_fds(self._requests, [b"!"], descriptors)
            ours.sendall(json.dumps(request).encode() + b"\n")
            return ForkedProcess(words, ours.makefile("rb", buffering=0))

    def close(self):
        self._requests.close()
        self._servers_end.close()
        if self._process:
            self._process.wait()

    def _start(self):
        with self._servers_end:
            return subprocess.Popen(
                [sys.executable, "-m", "tests.support.fork_server"],
                cwd=_ROOT,
                env=self._environment,
                stdin=self._servers_end,
                stdout=subprocess.DEVNULL,
            )


_server = None


@contextmanager
def forking():
    global _server
    _server = _ForkServer()
    try:
        yield
    finally:
        _server.close()
        _server = None


def start(program, arguments, environment, stdin, stdout, stderr):
    """Start a process with these open files as its standard streams."""
    words = [*map(str, program), *map(str, arguments)]
    if _server and isinstance(program, Forkable):
        environment = {name: os.fspath(value) for name, value in environment.items()}
        return _server.fork(words, environment, (stdin, stdout, stderr))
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
