"""Imports the package once, and then forks a process for each caller of a Unix socket.

`tests.support.processes` starts it. A caller sends the new process's standard streams and one line
of JSON. It gets back two lines: the process's id, and later its exit code. If the caller hangs up
first, the process is killed.
"""

import gc
import json
import os
import runpy
import select
import signal
import socket
import sys
import threading
from contextlib import suppress
from importlib import import_module

from tests.support.stand_in import command_for

READING_PROGRAM = "stream_alloc.reporter.child"
# What is not here is imported by the process that needs it, as usual.
PRELOADED = (
    "stream_alloc.cli",
    "stream_alloc.analysis.results",
    "stream_alloc.client.client",
    "stream_alloc.http.assembly",
    "stream_alloc.reporter.reporter",
    "stream_alloc.worker.app",
    "faust.app",
    "faust.tables",
    "faust.transport.drivers.aiokafka",
    "faust.web.drivers.aiohttp",
    "faust.worker",
    "redis",
    "rich.console",
    "rich.table",
    "rocksdict",
    "uvloop",
)


def wait_for_caller(listener):
    """The server ends here, once whoever started it has closed its standard input."""
    readable, _, _ = select.select([listener, sys.stdin], [], [])
    if sys.stdin in readable:
        os._exit(0)


def fork_for_each_caller(listener):
    """Give each caller's connection to a child of its own. Only the children return."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that they need no reaping
    while True:
        wait_for_caller(listener)
        channel, _ = listener.accept()
        if os.fork() == 0:
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            return channel
        channel.close()


def fork_and_report(channel, streams):
    """Return in a child. Only a parent can learn an exit code, so this one stays to report it."""
    pid = os.fork()
    if pid == 0:
        return

    def kill_on_hang_up():
        with suppress(OSError):
            channel.recv(1)
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)

    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        for each in streams:
            os.close(each)
        threading.Thread(target=kill_on_hang_up).start()
        with suppress(OSError):
            channel.sendall(b"%d\n" % pid)
        _, status = os.waitpid(pid, 0)
        channel.sendall(b"%d\n" % os.waitstatus_to_exitcode(status))
    finally:
        os._exit(0)


def run_as_python_would(request, streams):
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    os.chdir(request["folder"])
    os.environ.clear()
    os.environ.update(request["environment"])
    # The interpreter read this variable when the server started, with another value.
    folders = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    sys.path[:0] = [folder for folder in folders if folder and folder not in sys.path]
    _, option, code, *arguments = request["words"]
    sys.argv = [option, *arguments]
    if option == "-m":
        runpy.run_module(code, run_name="__main__", alter_sys=True)
    else:
        exec(code, {"__name__": "__main__"})


def main():
    with socket.socket(fileno=int(sys.argv[1])) as listener:
        wait_for_caller(listener)  # a run that starts no process pays for no imports
        for module in PRELOADED:
            import_module(module)
        reporter_process = import_module("stream_alloc.reporter.process")
        reporter_process.CHILD_COMMAND = command_for(listener.getsockname(), READING_PROGRAM)
        gc.freeze()  # or each child's first collection would copy all of the server's memory
        channel = fork_for_each_caller(listener)
    with channel, channel.makefile("rb") as lines:
        _, streams, _, _ = socket.recv_fds(channel, 1, 3)
        request = json.loads(lines.readline())
        fork_and_report(channel, streams)
    run_as_python_would(request, streams)


if __name__ == "__main__":
    main()
