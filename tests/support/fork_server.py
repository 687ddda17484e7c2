"""Imports the package once, and then forks a process for each request on its standard input.

`tests.support.processes` starts it and makes the requests. A request is four file descriptors: a
channel, and the new process's standard streams. The channel brings one line of JSON, and takes
back two lines: the process's id, and later its exit code.
"""

import gc
import json
import os
import runpy
import signal
import socket
import sys
from importlib import import_module

# What is not here is imported by the process that needs it, as usual.
PRELOADED = (
    "stream_alloc.cli",
    "stream_alloc.analysis.results",
    "stream_alloc.client.client",
    "stream_alloc.http.assembly",
    "stream_alloc.worker.app",
    "faust.web.drivers.aiohttp",
    "redis",
    "rich.table",
    "rocksdict",
    "uvloop",
)


def next_request():
    """Returns in a new child for each request. The server ends here, when its caller has gone."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that its children need no reaping
    with socket.socket(fileno=os.dup(0)) as caller:
        while descriptors := socket.recv_fds(caller, 1, 4)[1]:
            if os.fork() == 0:
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                return descriptors
            for each in descriptors:
                os.close(each)
    os._exit(0)


def fork_and_report(channel, streams):
    """Returns in a child. Only a parent can learn an exit code, so this one stays to report it."""
    pid = os.fork()
    if pid == 0:
        return
    try:
        for each in streams:
            os.close(each)
        os.write(channel, b"%d\n" % pid)
        _, status = os.waitpid(pid, 0)
        os.write(channel, b"%d\n" % os.waitstatus_to_exitcode(status))
    finally:
        os._exit(0)


def run_as_python_would(request, streams):
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    os.chdir(request["folder"])
    os.environ.clear()
    os.environ.update(request["environment"])
    _, option, code, *arguments = request["words"]
    sys.argv = [option, *arguments]
    if option == "-m":
        runpy.run_module(code, run_name="__main__", alter_sys=True)
    else:
        exec(code, {"__name__": "__main__"})


def main():
    for module in PRELOADED:
        import_module(module)
    gc.freeze()  # or each child's first collection would copy all of the server's memory
    channel, *streams = next_request()
    with open(channel, "rb") as lines:
        request = json.loads(lines.readline())
        fork_and_report(channel, streams)
    run_as_python_would(request, streams)


if __name__ == "__main__":
    main()
