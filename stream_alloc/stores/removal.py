"""Finds what a workers' store holds of one experiment, so that it can be deleted."""

import shutil
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import NamedTuple

import rocksdict

from stream_alloc.engine.manifest import Manifest
from stream_alloc.errors import Refusal, UserError
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.names import full_name
from stream_alloc.stores import ROCKSDB, Store, StoreUnavailable, open_store, store_of_one
from stream_alloc.stores.archives import SnapshotFolder
from stream_alloc.stores.damage import data_files
from stream_alloc.stores.owner import owner, refuse_other_experiment, refuse_other_log
from stream_alloc.stores.rebuildable import SCRATCH, SET_ASIDE
from stream_alloc.stores.redis import RedisStore
from stream_alloc.stores.rocksdb import RocksStore, usual_options


class Stored(NamedTuple):
    """An experiment's keys or folder in one store."""

    names: list[str]
    remove: Callable[[], None] = lambda: None


def find_stored(url: str, experiment: Experiment, log: Manifest | None) -> Stored:
    """Look in a store, and refuse another log's. `log` is None once the topics are gone."""
    if url.startswith(ROCKSDB):
        for each in (store_of_one(url, experiment.name), url):
            folder = Path(each.removeprefix(ROCKSDB)).expanduser()
            if folder.is_dir() and data_files(folder):
                with closing(RocksStore(folder)) as rocks:
                    is_ours = _is_ours(rocks, experiment, log)
                return Stored([str(folder)], partial(_destroy, folder)) if is_ours else Stored([])
        return Stored([])
    store = open_store(url, full_name(experiment))
    if not isinstance(store, RedisStore):
        return Stored([])
    try:
        with closing(store):
            _is_ours(store, experiment, log)
            keys = store.keys()
    except StoreUnavailable as error:
        raise UserError(str(error)) from None
    return Stored(keys, partial(_unlink, store, keys))


def find_snapshots(root: str, experiment: Experiment) -> Stored:
    folder = SnapshotFolder(root, full_name(experiment))
    return Stored([str(folder.path)], folder.remove) if folder.files() else Stored([])


def _is_ours(store: Store, experiment: Experiment, log: Manifest | None) -> bool:
    refuse_other_experiment(store, full_name(experiment))
    if log:
        refuse_other_log(store, log)
    found = owner(store)
    if found and not found.partitions:
        raise Refusal("the store is part of a state folder, and no worker's")
    return found is not None


def _unlink(store: RedisStore, keys: list[str]) -> None:
    try:
        with closing(store), store.translated_errors():
            if keys:
                store.client.unlink(*keys)
    except StoreUnavailable as error:
        raise UserError(str(error)) from None


def _destroy(folder: Path) -> None:
    """Remove RocksDB's own files, and the folder if nothing else is in it."""
    for name in SET_ASIDE, SCRATCH:
        shutil.rmtree(folder / name, ignore_errors=True)
    try:
        rocksdict.Rdict.destroy(str(folder), usual_options())
    except Exception as error:  # rocksdict raises nothing narrower
        raise UserError(f"cannot delete the store in {folder}: {error}") from None
