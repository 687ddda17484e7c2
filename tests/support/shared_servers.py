"""Lets the processes of one test run use the same server.

The first process that asks for a server starts it, and keeps it until the others have finished.
They agree through files in a folder that they share. A lock on a file dies with its holder.
"""

import fcntl
from contextlib import ExitStack
from pathlib import Path
from tempfile import mkdtemp

from deploy.local.folders import locked


class SharedServers:
    """One process's part in the servers whose files are under `folder`."""

    def __init__(self, folder):
        self._folder = folder
        self._uses, self._owned = ExitStack(), ExitStack()

    def address(self, name, serve):
        """`serve(folder)` is a context manager that runs the server and gives its address."""
        home = self._folder / name
        with locked(home):
            if not (home / "address").exists():
                address = self._owned.enter_context(serve(Path(mkdtemp(dir=home))))
                (home / "address").write_text(address)
                self._owned.callback(_wait_for_users, home)
            users = self._uses.enter_context((home / "users").open("w"))
            fcntl.flock(users, fcntl.LOCK_SH)
            return (home / "address").read_text()

    def close(self):
        """It lets go before it waits, so that two owners never wait for each other."""
        self._uses.close()
        self._owned.close()


def _wait_for_users(home):
    """A process that asks after this finds no address, and starts a server of its own."""
    with locked(home):
        (home / "address").unlink()
        users = (home / "users").open()
        (home / "users").unlink()
    with users:
        fcntl.flock(users, fcntl.LOCK_EX)
