"""A worker's RocksDB store. It holds only checkpoints, so a damaged one is begun afresh."""

import logging
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import rocksdict

from stream_alloc.engine.state import Shard
from stream_alloc.errors import StoreDamaged, UserError
from stream_alloc.stores.base import StoreUnavailable
from stream_alloc.stores.damage import damaged, data_files, likely_culprits
from stream_alloc.stores.rocksdb import RocksStore, batch_of

logger = logging.getLogger(__name__)

SET_ASIDE = "damaged"
SCRATCH = "scratch"  # for snapshots on their way in or out
# RocksDB can lose writes from the middle of its history in silence. So each write adds a row with
# its number, and deletes the row of the write before, unless that was the first. After such a loss
# the first row is gone, or there is a third.
_WRITE = b"\xffwrite"
_FIRST_WRITE = 0
# While a shard is being replaced, this row looks like such a third, even to an older release.
_REPLACING = _WRITE + b"\xff"


class RebuildableStore(RocksStore):
    """Sets its files aside when it meets damage. The stages then rebuild their state from the log.

    Losing the latest writes is no damage: that only leaves an older checkpoint.
    """

    def __init__(self, folder: str | Path) -> None:
        self._last_write: int | None = None
        super().__init__(folder)
        shutil.rmtree(self.folder / SCRATCH, ignore_errors=True)
        self._check_whole()

    @property
    def is_new(self) -> bool:
        """Whether it has had no write but the first, which names its owner."""
        return self._last_write in (None, _FIRST_WRITE)

    def get(self, keys: list[bytes]) -> Sequence[bytes | None]:
        try:
            return super().get(keys)
        except StoreDamaged as damage:
            raise self._begin_afresh(damage) from None

    def put(self, prefix: bytes, changes: Mapping[bytes, bytes | None]) -> None:
        self._write_numbered(batch_of(prefix, changes))

    def link_into(self, folder: Path) -> None:
        """Make a new folder that holds the store as it is now. Hard links make that quick."""
        try:
            rocksdict.Checkpoint(self._db).create_checkpoint(str(folder))
        except Exception as error:  # rocksdict raises nothing narrower
            raise self._failure("copy", error) from None

    def become(self, database: Path) -> None:
        """Take the files of a database on the same disk, in place of all of this store's rows.

        CURRENT goes first and comes last, so a crash half way leaves files that are set aside.
        """
        self.close()
        for file in sorted(data_files(self.folder), key=lambda each: each.name != "CURRENT"):
            file.unlink()
        for file in sorted(data_files(database), key=lambda each: each.name == "CURRENT"):
            file.rename(self.folder / file.name)
        self._db = self._open()
        self.supersede_shards()
        self._check_whole()

    @contextmanager
    def replacing(self, name: str) -> Iterator[Shard]:
        """Empty a shard, to be filled in many writes. No stage ever finds it half filled."""
        self._empty(name, mark=b"")
        try:
            yield self.shard(name)
        except BaseException:
            self._empty(name, mark=None)
            raise
        self.put(_REPLACING, {name.encode(): None})

    def _empty(self, name: str, mark: bytes | None) -> None:
        prefix, batch = self.prefix_of(name), batch_of(_REPLACING, {name.encode(): mark})
        batch.delete_range(prefix, prefix + b"\xff")
        self.writes[name] += 1
        self._write_numbered(batch)

    def _write_numbered(self, batch: rocksdict.WriteBatch) -> None:
        last = self._last_write
        number = _FIRST_WRITE if last is None else last + 1
        batch.put(_key_of(number), b"")
        if last is not None and last != _FIRST_WRITE:
            batch.delete(_key_of(last))
        try:
            self._write(batch)
        except StoreDamaged as damage:
            raise self._begin_afresh(damage) from None
        self._last_write = number

    def _open(self) -> rocksdict.Rdict:
        try:
            return super()._open()
        except StoreDamaged as damage:
            self._set_aside(damage)
            return super()._open()

    def _check_whole(self) -> None:
        try:
            self._last_write = self._check_history()
        except StoreDamaged as damage:
            self._begin_afresh(damage)

    def _check_history(self) -> int | None:
        """Find the number of the last write, and make sure that none before it is missing."""
        if any(self.rows(_REPLACING)):
            raise damaged(self.folder, "the worker ended while it was copying a snapshot")
        numbers = [int.from_bytes(key[len(_WRITE) :]) for key, _ in self.rows(_WRITE)]
        if numbers and (numbers[0] != _FIRST_WRITE or len(numbers) > 2):
            raise damaged(likely_culprits(self.folder), "some earlier writes are gone")
        return numbers[-1] if numbers else None

    def _begin_afresh(self, damage: StoreDamaged) -> StoreUnavailable:
        """Put an empty store in this one's place, and return the error that restarts a stage."""
        with suppress(UserError):
            self.close()
        self._set_aside(damage)
        self._db, self._last_write = super()._open(), None
        self.supersede_shards()
        return StoreUnavailable("the store was damaged, and is being rebuilt")

    def _set_aside(self, damage: StoreDamaged) -> None:
        aside = self.folder / SET_ASIDE
        message = "%s. The state will be rebuilt from the log, and the old files are now in %s"
        logger.warning(message, damage.finding, aside)
        shutil.rmtree(aside, ignore_errors=True)
        aside.mkdir()
        for file in data_files(self.folder):
            file.rename(aside / file.name)


def _key_of(write: int) -> bytes:
    return _WRITE + write.to_bytes(8)
