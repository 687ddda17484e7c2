"""`python stand_in.py SOCKET -m MODULE` acts as `python -m MODULE`, through the fork server.

It lets the package's own child processes be forked too. Its streams, environment, SIGTERM, death
and exit code are the forked process's. It needs only the standard library, and so starts at once.
"""

import json
import os
import signal
import socket
import sys
from contextlib import suppress


def command_for(address, module):
    return (sys.executable, "-I", "-S", __file__, address, "-m", module)


def request_fork(address, words, environment, streams):
    """Have a process forked. The file that this returns gives its id, and then its exit code."""
    request = {"words": words, "environment": environment, "folder": os.getcwd()}
    with socket.socket(socket.AF_UNIX) as channel:
        channel.connect(address)
        socket.send_fds(channel, [b"!"], streams)
        channel.sendall(json.dumps(request).encode() + b"\n")
        return channel.makefile("rb", buffering=0)


def main():
    address, *words = sys.argv[1:]
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the forked process by itself
    replies = request_fork(address, [sys.executable, *words], dict(os.environ), [0, 1, 2])
    os.closerange(0, 2)  # or the parent would not see the forked process close them
    pid = int(replies.readline())

    def pass_on(number, _):
        with suppress(ProcessLookupError):
            os.kill(pid, number)

    signal.signal(signal.SIGTERM, pass_on)
    code = int(replies.readline())
    if code < 0:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        os.kill(os.getpid(), -code)
    os._exit(code)


if __name__ == "__main__":
    main()
