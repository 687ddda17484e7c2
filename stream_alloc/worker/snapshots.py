"""Saves snapshots of a worker's RocksDB store, and starts a partition from another worker's.

A snapshot is only an older checkpoint. The stage replays the rest of its log as after any crash.
"""

import asyncio
import logging
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar
from zipfile import ZipFile

from stream_alloc.errors import UserError
from stream_alloc.flow.stage import saved_offset
from stream_alloc.stores import Store, StoreUnavailable
from stream_alloc.stores.archives import ARCHIVE_DAMAGE, SnapshotFolder, discard
from stream_alloc.stores.rebuildable import SCRATCH, RebuildableStore
from stream_alloc.stores.rocksdb import RocksStore

logger = logging.getLogger(__name__)
T = TypeVar("T")

SHORTEST_PAUSE = 2.0
_REST_FOR_EACH_SECOND = 10  # so a worker is copying for under a tenth of the time
# Copying a shard's rows takes about as long as replaying this share of its log.
_LEAST_GAIN = 0.05
_ROWS_A_WRITE = 5000
_FOLDER_TIMEOUT = 30.0


class Snapshots:
    """Moves checkpoints between one worker's store and the folder that all the workers share."""

    def __init__(self, store: RebuildableStore, folder: SnapshotFolder) -> None:
        self._store, self._folder = store, folder
        self._restoring = asyncio.Lock()  # one stage's snapshot often holds the other's shards too

    async def keep_saving(self, running_shards: Callable[[], Iterable[str]]) -> None:
        pause, last_fault = SHORTEST_PAUSE, None
        while True:
            await asyncio.sleep(pause)
            began = time.monotonic()
            try:
                await self.save(running_shards)
                last_fault = None
            except (OSError, UserError, StoreUnavailable) as error:
                if type(error) is not last_fault:
                    logger.warning("cannot save a snapshot in %s: %s", self._folder.path, error)
                last_fault = type(error)
            pause = max(SHORTEST_PAUSE, _REST_FOR_EACH_SECOND * (time.monotonic() - began))

    async def save(self, running_shards: Callable[[], Iterable[str]]) -> None:
        """Save a snapshot, if a shard that this worker runs is well ahead of its latest one."""
        latest = await _in_thread(self._folder.latest)
        if self._restoring.locked():  # a shard may be half filled
            return
        offsets = {name: saved_offset(self._store.shard(name)) for name in running_shards()}
        saved = {name: each.offset for name, each in latest.items()}
        if any(_is_well_ahead(offset, saved.get(name, 0)) for name, offset in offsets.items()):
            with self._scratch("outgoing") as database:
                self._store.link_into(database)  # with no await since the offsets were read
                await asyncio.to_thread(self._folder.add, database, offsets)
            await _in_thread(self._folder.latest)  # which removes those that it has outdated

    async def restore(self, shards: list[str], on_progress: Callable[[], None]) -> None:
        """Bring each of these shards up to its latest snapshot, where that is worth the time."""
        async with self._restoring:
            await self._restore(shards, on_progress)

    async def _restore(self, shards: list[str], on_progress: Callable[[], None]) -> None:
        try:
            latest, wanted = await _in_thread(self._folder.latest), dict[Path, list[str]]()
        except OSError as error:
            logger.warning("cannot read the snapshots in %s: %r", self._folder.path, error)
            return
        for name in filter(latest.__contains__, shards):
            if _is_well_ahead(latest[name].offset, saved_offset(self._store.shard(name))):
                wanted.setdefault(latest[name].file, []).append(name)
        for file, names in wanted.items():
            try:
                await self._restore_from(file, names, on_progress)
                logger.info("restored %s from the snapshot %s", names, file)
            except (*ARCHIVE_DAMAGE, OSError, UserError) as error:
                logger.warning("cannot use the snapshot %s, so the log is read: %r", file, error)
                if isinstance(error, ARCHIVE_DAMAGE):
                    await _in_thread(discard, file)

    async def _restore_from(
        self, file: Path, shards: list[str], on_progress: Callable[[], None]
    ) -> None:
        with self._scratch(shards[0]) as database:
            with await _in_thread(ZipFile, file) as archive:
                for member in archive.namelist():
                    await _in_thread(archive.extract, member, database)
                    on_progress()
            if self._store.is_new:
                self._store.become(database)  # far quicker than copying its rows
                return
            with closing(RocksStore(database)) as source:
                for name in shards:
                    await self._copy(source, name, on_progress)

    async def _copy(self, source: RocksStore, name: str, on_progress: Callable[[], None]) -> None:
        prefix = source.prefix_of(name)
        with self._store.replacing(name) as shard, closing(source.rows(prefix)) as rows:
            while some := {key[len(prefix) :]: row for key, row in islice(rows, _ROWS_A_WRITE)}:
                shard.write(some)
                on_progress()
                await asyncio.sleep(0)  # heartbeats must go on

    @contextmanager
    def _scratch(self, name: str) -> Iterator[Path]:
        """Name a folder on the store's own disk, and remove it afterwards."""
        folder = self._store.folder / SCRATCH / name
        folder.parent.mkdir(exist_ok=True)
        shutil.rmtree(folder, ignore_errors=True)
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def snapshots_of(store: Store, root: str | None, experiment_name: str) -> Snapshots | None:
    if root and isinstance(store, RebuildableStore):
        return Snapshots(store, SnapshotFolder(root, experiment_name))
    return None


def _is_well_ahead(offset: int, other: int) -> bool:
    return offset - other > _LEAST_GAIN * offset


async def _in_thread(function: Callable[..., T], *arguments: Any) -> T:
    """Call the shared folder, which may be on a network disk that no longer answers."""
    return await asyncio.wait_for(asyncio.to_thread(function, *arguments), _FOLDER_TIMEOUT)
