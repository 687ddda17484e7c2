"""Lets one writer at a time have a state folder."""

import fcntl
import os
from pathlib import Path

from stream_alloc.stores.rocksdb import in_use

_held: set["FolderLock"] = set()


class FolderLock:
    """Locks the folder itself, so the lock holds however its path is spelt, even in one process.

    There is no lock file for anyone to delete or copy.
    """

    def __init__(self, folder: Path) -> None:
        self.is_inherited = False  # from the process that this one was forked from
        self._descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._descriptor)
            raise in_use(folder) from None
        except OSError:  # NFS cannot lock a folder, which leaves RocksDB's own lock
            pass
        _held.add(self)
        # On Linux this leads to the locked folder even after another has taken its name, so a
        # writer that has lost its folder cannot harm that one.
        by_descriptor = Path(f"/proc/self/fd/{self._descriptor}")
        self.path = by_descriptor if by_descriptor.is_dir() else folder.resolve()

    def close(self) -> None:
        if self in _held:
            _held.remove(self)
            os.close(self._descriptor)


def _let_go_after_fork() -> None:
    """Leave each lock to the parent alone. The number stays taken, so `path` leads nowhere."""
    for lock in _held:
        lock.is_inherited = True
        with open(os.devnull) as nowhere:
            os.dup2(nowhere.fileno(), lock._descriptor, inheritable=False)
    _held.clear()


os.register_at_fork(after_in_child=_let_go_after_fork)
