"""A store in a local folder."""

import ctypes
import os
from collections.abc import Generator, Mapping, Sequence
from pathlib import Path
from typing import cast
from weakref import WeakSet

import rocksdict

from stream_alloc.errors import StoreInUse, UserError
from stream_alloc.stores.damage import check_before_opening, damage_in, data_files
from stream_alloc.stores.local import LocalStore

_MIB = 1024 * 1024
_open_stores: WeakSet["RocksStore"] = WeakSet()


class RocksStore(LocalStore):
    """Keeps rows in a RocksDB folder, which one process at a time may write.

    It makes a new store only in a folder that holds no part of an old one. `reached_by` is another
    path to the same folder, for RocksDB to use.
    """

    def __init__(self, folder: str | Path, *, reached_by: Path | None = None) -> None:
        super().__init__()
        self.folder = Path(folder).expanduser()
        # Set this where the store is the only record, so that a write outlives a power cut.
        self.durable = False
        self.is_inherited = False  # from the process that this one was forked from
        self._path = reached_by or self.folder
        self._db = self._open()
        _open_stores.add(self)

    def get(self, keys: list[bytes]) -> Sequence[bytes | None]:
        try:
            if len(keys) == 1:  # a read of many has a cost of its own
                return [self._db.get(keys[0])]
            return cast(list[bytes | None], self._db.get(keys))  # type: ignore[arg-type]
        except Exception as error:  # rocksdict raises nothing narrower
            raise self._failure("read", error) from None

    def put(self, prefix: bytes, changes: Mapping[bytes, bytes | None]) -> None:
        self._write(batch_of(prefix, changes))

    def rows(
        self, prefix: bytes = b"", *, backwards: bool = False
    ) -> Generator[tuple[bytes, bytes], None, None]:
        """Read each row whose key begins with `prefix`, and raise at any that cannot be read."""
        cursor = self._db.iter()
        if backwards:
            cursor.seek_for_prev(prefix + b"\xff")
        else:
            cursor.seek(prefix)
        while cursor.valid() and (key := cursor.key()).startswith(prefix):
            yield key, cursor.value()
            if backwards:
                cursor.prev()
            else:
                cursor.next()
        failure = self._failure_at(cursor)
        del cursor  # or the error's traceback would keep the database open
        if failure:
            raise failure

    def read_every_row(self) -> None:
        """Raise if any row cannot be read. RocksDB checks a block's checksum only as it reads."""
        cursor = self._db.iter()
        cursor.seek_to_first()
        while cursor.valid():
            cursor.next()
        if failure := self._failure_at(cursor):
            raise failure

    def close(self) -> None:
        if self.is_inherited:
            return
        try:
            self._db.close()
        except Exception as error:
            raise self._failure("close", error) from None

    def _failure_at(self, cursor: rocksdict.RdictIter) -> UserError | None:
        """Ask a cursor why it has ended, since it ends quietly at an error."""
        try:
            cursor.status()
        except Exception as error:
            return self._failure("read", error)
        return None

    def _write(self, batch: rocksdict.WriteBatch) -> None:
        options = rocksdict.WriteOptions()
        options.sync = self.durable
        try:
            self._db.write(batch, options)
        except Exception as error:
            raise self._failure("write", error) from None

    def _open(self) -> rocksdict.Rdict:
        options = usual_options()
        try:
            self._path.mkdir(parents=True, exist_ok=True)
            if data_files(self.folder):
                check_before_opening(self.folder)
            else:
                options.create_if_missing(True)
            return rocksdict.Rdict(str(self._path), options, {"default": usual_options()})
        except UserError:
            raise
        except Exception as error:
            if "/LOCK" in str(error) and "lock" in str(error):
                raise in_use(self.folder) from None
            raise self._failure("open", error) from None

    def _failure(self, verb: str, error: Exception) -> UserError:
        cause = str(error).replace(str(self._path), str(self.folder))
        damage = damage_in(error, self.folder)
        return damage or UserError(f"cannot {verb} the store in {self.folder}: {cause}")


def batch_of(prefix: bytes, changes: Mapping[bytes, bytes | None]) -> rocksdict.WriteBatch:
    batch = rocksdict.WriteBatch(raw_mode=True)
    for key, value in changes.items():
        if value is None:
            batch.delete(prefix + key)
        else:
            batch.put(prefix + key, value)
    return batch


def in_use(folder: Path) -> StoreInUse:
    return StoreInUse(f"cannot open the store in {folder}: another process is using it")


def _disown_after_fork() -> None:
    """Keep a forked child from ever closing its parent's stores, which would write to them."""
    for store in _open_stores:
        store.is_inherited = True
        # rocksdict closes a database when its last reference goes, even as Python exits.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(store._db))


os.register_at_fork(after_in_child=_disown_after_fork)


def usual_options() -> rocksdict.Options:
    # Raw mode stores bytes as they are, so nothing is ever unpickled.
    options = rocksdict.Options(raw_mode=True)
    options.create_if_missing(False)
    # These keep memory flat. A compaction holds a hash of every key in the file that it writes.
    options.set_write_buffer_size(4 * _MIB)
    options.set_target_file_size_base(4 * _MIB)
    options.set_target_file_size_multiplier(2)
    options.set_max_open_files(512)
    # Keys are random, so a compaction rewrites the whole next level. Make that small, and seldom.
    options.set_max_bytes_for_level_base(32 * _MIB)
    options.set_level_zero_file_num_compaction_trigger(8)
    options.set_compaction_readahead_size(_MIB // 8)
    options.set_compression_type(rocksdict.DBCompressionType.lz4())
    options.set_keep_log_file_num(2)
    tables = rocksdict.BlockBasedOptions()
    # Most lookups are for a new subject, which a Bloom filter answers without reading a block.
    tables.set_bloom_filter(10, False)
    options.set_memtable_prefix_bloom_ratio(0.05)
    options.set_memtable_whole_key_filtering(True)
    tables.set_block_cache(rocksdict.Cache(8 * _MIB))
    tables.set_block_size(8 * 1024)
    options.set_block_based_table_factory(tables)
    return options
