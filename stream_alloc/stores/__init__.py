"""Where the stages keep their checkpoints: memory, RocksDB or Redis."""

from stream_alloc.errors import UserError
from stream_alloc.stores.base import Store, StoreUnavailable

__all__ = ["ROCKSDB", "Store", "StoreUnavailable", "open_store", "store_of_one"]

ROCKSDB = "rocksdb://"


def store_of_one(url: str, name: str) -> str:
    """Give one of several experiments its own RocksDB folder. They can share any other store."""
    return f"{url}/{name}" if url.startswith(ROCKSDB) and url != ROCKSDB else url


def open_store(url: str, experiment_name: str) -> Store:
    scheme, _, location = url.partition("://")
    if scheme in ("redis", "rediss", "redis+sentinel", "rediss+sentinel"):
        from stream_alloc.stores.redis import RedisStore

        return RedisStore(url, experiment_name)
    if scheme == "rocksdb" and location:
        from stream_alloc.stores.rebuildable import RebuildableStore

        return RebuildableStore(location)
    if url == "memory://":
        from stream_alloc.stores.memory import MemoryStore

        return MemoryStore()
    # The URL is not quoted: it may hold a password.
    raise UserError(
        "the store must be redis://HOST, rediss://HOST, redis+sentinel://HOSTS/NAME, "
        "rocksdb://DIR or memory://"
    )
