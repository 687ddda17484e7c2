"""Checks that a state folder still holds every event that it has answered for."""

from pathlib import Path

from stream_alloc.engine.manifest import Manifest
from stream_alloc.engine.state import State
from stream_alloc.errors import Refusal
from stream_alloc.log import folders
from stream_alloc.log.acknowledged import Acknowledged, read_acknowledged
from stream_alloc.log.entries import ENTRIES, HEAD, SHARD, JournalHead
from stream_alloc.stores.damage import damaged, likely_culprits, write_ahead_logs
from stream_alloc.stores.local import LocalStore
from stream_alloc.stores.owner import owner
from stream_alloc.stores.rocksdb import RocksStore
from stream_alloc.stores.snapshot import SnapshotStore


def open_snapshot(folder: Path) -> SnapshotStore:
    """Open a folder's database for reading, unless it has lost its latest events."""
    if not folders.holds_state(folder):
        raise folders.no_state(folder)
    # Read first: a holder writes the database and then this file, so the file is never ahead.
    acknowledged = read_acknowledged(folder)
    store = SnapshotStore(folder / folders.DATABASE)
    try:
        _check_head(store, acknowledged)
    except BaseException:
        store.close()
        raise
    return store


def check_every_row(store: RocksStore) -> None:
    """Read a whole database, so that no damage waits to be found in the middle of a trial."""
    store.read_every_row()
    found = sum(1 for _ in store.rows(store.prefix_of(SHARD) + ENTRIES))
    if lost := head_of(store).entries - found:
        raise damaged(likely_culprits(store.folder), f"{lost:,} of the log's entries are gone")


def manifest_of(store: RocksStore) -> Manifest:
    manifest = owner(store)
    if manifest is None:
        raise damaged(likely_culprits(store.folder), "the database does not say whose it is")
    if manifest.partitions:
        raise Refusal(f"{store.folder.parent} holds a worker's store, not the state of a `run`")
    return manifest


def head_of(store: LocalStore) -> JournalHead:
    return State(store.shard(SHARD)).head(HEAD, JournalHead())


def _check_head(store: SnapshotStore, acknowledged: Acknowledged | None) -> None:
    database, manifest, head = store.folder, manifest_of(store), head_of(store)
    if acknowledged is None:  # a release before this file wrote the folder, or the file is damaged
        if not write_ahead_logs(database):
            raise damaged(likely_culprits(database), "RocksDB always leaves one")
    elif acknowledged.log_id != manifest.log_id:
        raise damaged(database, f"it is not the database that `{folders.ACKNOWLEDGED}` describes")
    elif head.entries < acknowledged.entries:
        raise damaged(
            likely_culprits(database),
            f"{acknowledged.events:,} events were answered, but only {head.events:,} are left",
        )
