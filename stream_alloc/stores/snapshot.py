"""A RocksDB store as it stood at one moment, while another process may be writing to it."""

import time
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import cast

import rocksdict

from stream_alloc.errors import UserError
from stream_alloc.stores.local import LocalStore
from stream_alloc.stores.rocksdb import RocksStore, _options

_ATTEMPTS, _PAUSE_SECONDS = 100, 0.02
_ROWS_A_WRITE = 1000


class SnapshotStore(RocksStore):
    """Reads a RocksDB folder without taking its lock.

    RocksDB deletes a file only after its manifest has said so. So if that stands still while every
    file is opened, the files belong together, and they stay readable until they are closed.
    """

    def __init__(self, path: Path) -> None:
        LocalStore.__init__(self)
        self.durable = False
        options, access = _options(), rocksdict.AccessType.read_only()
        options.set_max_open_files(-1)
        for _ in range(_ATTEMPTS):
            before, cause = _manifests(path), "it changes faster than it can be read"
            try:
                self._db = rocksdict.Rdict(str(path), options, {"default": options}, access)
            except Exception as error:  # rocksdict raises nothing narrower
                if _manifests(path) == before:
                    cause = str(error)
                    break
            else:
                if _manifests(path) == before:
                    return
                self._db.close()
            time.sleep(_PAUSE_SECONDS)
        raise UserError(f"cannot open the store in {path}: {cause}")

    def copy_to(self, path: Path) -> None:
        rows = iter(self._db.items())
        with closing(RocksStore(path)) as copy:
            copy.durable = True
            while some := dict(islice(rows, _ROWS_A_WRITE)):
                copy.put(b"", cast(dict[bytes, bytes], some))


def _manifests(path: Path) -> dict[str, int]:
    sizes = {}
    for file in path.glob("MANIFEST-*"):
        with suppress(FileNotFoundError):
            sizes[file.name] = file.stat().st_size
    return sizes
