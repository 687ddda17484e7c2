"""A RocksDB store as it stood at one moment, while another process may be writing to it."""

import time
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import rocksdict

from stream_alloc.errors import UserError
from stream_alloc.stores.damage import check_before_opening, data_files
from stream_alloc.stores.rocksdb import RocksStore, usual_options

_ATTEMPTS, _PAUSE_SECONDS = 100, 0.02
_ROWS_A_WRITE = 1000


class SnapshotStore(RocksStore):
    """Reads a RocksDB folder without taking its lock, and writes nothing to it.

    RocksDB deletes a file only after its manifest has said so. So if that stands still while every
    file is opened, the files belong together, and they stay readable until they are closed.

    A bad record in a write-ahead log is an error, unless it `skips_bad_records`. A record that was
    cut off at the end is none, since a crash leaves one.
    """

    def __init__(self, folder: Path, *, skips_bad_records: bool = False) -> None:
        self._skips_bad_records = skips_bad_records
        super().__init__(folder)

    def copy_to(self, folder: Path) -> None:
        rows = self.rows()
        with closing(RocksStore(folder)) as copy:
            copy.durable = True
            while some := dict(islice(rows, _ROWS_A_WRITE)):
                copy.put(b"", some)

    def _open(self) -> rocksdict.Rdict:
        for _ in range(_ATTEMPTS):
            before = self._layout()
            try:
                database = self._open_once()
            except UserError:
                if self._layout() == before:
                    raise
            except Exception as error:  # rocksdict raises nothing narrower
                if self._layout() == before:
                    raise self._failure("open", error) from None
            else:
                if self._layout() == before:
                    return database
                database.close()
            time.sleep(_PAUSE_SECONDS)
        raise UserError(f"the store in {self.folder} changes faster than it can be read")

    def _open_once(self) -> rocksdict.Rdict:
        options, modes = usual_options(), rocksdict.DBRecoveryMode
        options.set_max_open_files(-1)
        if self._skips_bad_records:
            options.set_wal_recovery_mode(modes.skip_any_corrupted_record())
        else:
            options.set_wal_recovery_mode(modes.tolerate_corrupted_tail_records())
        check_before_opening(self.folder)
        # rocksdict writes its settings into every folder that it opens, so it gets one of links.
        with TemporaryDirectory(prefix="stream-alloc-") as links:
            for file in data_files(self.folder):
                Path(links, file.name).symlink_to(file.absolute())
            access = rocksdict.AccessType.read_only(error_if_log_file_exist=False)
            return rocksdict.Rdict(links, options, {"default": options}, access)

    def _layout(self) -> dict[str, int]:
        """List the store's files, with the size of each manifest."""
        found = {}
        with suppress(OSError):
            for file in data_files(self.folder):
                found[file.name] = file.stat().st_size if "MANIFEST" in file.name else 0
        return found
