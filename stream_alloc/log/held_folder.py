"""A state folder in the hands of its one writer."""

import logging
import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from stream_alloc.engine.manifest import Manifest
from stream_alloc.errors import UserError
from stream_alloc.log import folders
from stream_alloc.log.acknowledged import (
    Acknowledged,
    AcknowledgedFile,
    read_acknowledged,
    write_acknowledged,
)
from stream_alloc.log.entries import JournalHead
from stream_alloc.log.folder_lock import FolderLock
from stream_alloc.log.verification import head_of, manifest_of
from stream_alloc.stores.damage import write_ahead_logs
from stream_alloc.stores.owner import claim
from stream_alloc.stores.rocksdb import RocksStore

logger = logging.getLogger(__name__)

_NOT_CHECKED = (
    "note: %s was missing or damaged, as it is in a folder of an earlier release, so this start "
    "could not check for lost events. Later starts will"
)


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Explain a full or read-only disk."""
    try:
        yield
    except OSError as error:
        raise UserError(f"cannot write to {folder}: {error.strerror or error}") from None


def begin_folder(folder: Path, manifest: Manifest, secret_to_keep: str | None) -> None:
    """Make a new log in a folder. If this is cut off, it may be tried again."""
    new = folder / folders.NEW_DATABASE
    with writing_to(folder):
        new.mkdir(exist_ok=True)
        for leftover in new.iterdir():
            leftover.unlink()
        if secret_to_keep:
            folders.keep_secret(folder, secret_to_keep)
        with closing(RocksStore(new)) as store:
            store.durable = True
            claim(store, manifest)
        write_acknowledged(folder, Acknowledged(manifest.log_id, 0, 0))
        new.rename(folder / folders.DATABASE)
        folders.sync_names(folder)


class HeldFolder:
    """Takes the folder's lock at once, and its database when `open` is called."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        with writing_to(folder):
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = FolderLock(folder)
        self._database = folder.absolute() / folders.DATABASE
        self._store: RocksStore | None = None
        self._acknowledged: AcknowledgedFile | None = None

    def open(self) -> RocksStore:
        """Open the database for writing. That rewrites its files, so check it for damage first."""
        by_lock = self._lock.path / folders.DATABASE
        self._store = store = RocksStore(self.folder / folders.DATABASE, reached_by=by_lock)
        store.durable = True
        self._identity = os.stat(by_lock)
        self._write_ahead_log = write_ahead_logs(self._database)[-1]
        self._log_id, head = manifest_of(store).log_id, head_of(store)
        if read_acknowledged(self.folder) is None:
            logger.warning(_NOT_CHECKED, self.folder / folders.ACKNOWLEDGED)
        with writing_to(self.folder):
            so_far = Acknowledged(self._log_id, head.entries, head.events)
            self._acknowledged = AcknowledgedFile(self._lock.path, so_far)
        return store

    def acknowledge(self, head: JournalHead) -> None:
        """Note that the database has all this durably, so that it may be answered for."""
        assert self._acknowledged
        self.check()
        with writing_to(self.folder):
            self._acknowledged.write(Acknowledged(self._log_id, head.entries, head.events))

    def check(self) -> None:
        """Raise `UserError` if a restart would no longer find what is being written."""
        if self._lock.is_inherited:
            raise UserError("it was opened before a fork, and belongs to the parent process")
        try:
            is_there = os.path.samestat(os.stat(self._database), self._identity)
        except OSError:
            is_there = False
        if not is_there:
            raise UserError(f"{self.folder / folders.DATABASE} was deleted, moved or replaced")
        if not self._write_ahead_log.exists():
            # RocksDB deletes one only after it has begun the next.
            logs = write_ahead_logs(self._database)
            if not logs or int(logs[-1].stem) < int(self._write_ahead_log.stem):
                raise UserError(f"{self._write_ahead_log} was deleted")
            self._write_ahead_log = logs[-1]

    def close(self) -> None:
        """Let go of the folder. Every answered event is durable already, so this cannot fail."""
        store, acknowledged = self._store, self._acknowledged
        self._store = self._acknowledged = None
        if acknowledged:
            with suppress(OSError):
                acknowledged.close()
        # On a full disk RocksDB cannot tidy its files as it closes. The next start does that.
        with closing(self._lock), suppress(UserError):
            if store:
                store.close()
