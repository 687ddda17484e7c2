"""A store in a local folder."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import cast

import rocksdict

from stream_alloc.errors import StoreInUse, UserError
from stream_alloc.stores.local import LocalStore

_MIB = 1024 * 1024


class RocksStore(LocalStore):
    """Keeps checkpoints in a RocksDB folder, which one process at a time may write."""

    def __init__(self, folder: str | Path, *, read_only: bool = False) -> None:
        super().__init__()
        # Set this where the store is the only record, so that a write outlives a power cut.
        self.durable = False
        path = Path(folder).expanduser()
        access = (
            rocksdict.AccessType.read_only() if read_only else rocksdict.AccessType.read_write()
        )
        try:
            if not read_only:
                path.mkdir(parents=True, exist_ok=True)
            self._db = rocksdict.Rdict(str(path), _options(), {"default": _options()}, access)
        except Exception as error:  # rocksdict raises nothing narrower
            failure = f"cannot open the store in {path}"
            if "/LOCK" in str(error):
                raise StoreInUse(f"{failure}: another process is using it") from None
            raise UserError(f"{failure}: {error}") from None

    def get(self, keys: list[bytes]) -> Sequence[bytes | None]:
        return cast(list[bytes | None], self._db.get(keys))  # type: ignore[arg-type]

    def put(self, prefix: bytes, changes: Mapping[bytes, bytes | None]) -> None:
        batch = rocksdict.WriteBatch(raw_mode=True)
        for key, value in changes.items():
            if value is None:
                batch.delete(prefix + key)
            else:
                batch.put(prefix + key, value)
        options = rocksdict.WriteOptions()
        options.sync = self.durable
        self._db.write(batch, options)

    def close(self) -> None:
        self._db.close()


def _options() -> rocksdict.Options:
    # Raw mode stores bytes as they are, so nothing is ever unpickled.
    options = rocksdict.Options(raw_mode=True)
    options.create_if_missing(True)
    # These keep memory flat. A compaction holds a hash of every key in the file that it writes.
    options.set_write_buffer_size(4 * _MIB)
    options.set_target_file_size_base(4 * _MIB)
    options.set_target_file_size_multiplier(2)
    options.set_max_open_files(512)
    options.set_compaction_readahead_size(_MIB // 8)
    options.set_compression_type(rocksdict.DBCompressionType.lz4())
    options.set_keep_log_file_num(2)
    tables = rocksdict.BlockBasedOptions()
    # Most lookups are for a new subject, which a Bloom filter answers without reading a block.
    tables.set_bloom_filter(10, False)
    tables.set_block_cache(rocksdict.Cache(8 * _MIB))
    tables.set_block_size(8 * 1024)
    options.set_block_based_table_factory(tables)
    return options
