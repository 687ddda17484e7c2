"""Shards for stores that only one process can write."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial

from stream_alloc.engine.state import Rows, Shard
from stream_alloc.stores.base import Superseded


class LocalStore(ABC):
    """A store in this process. It counts each shard's writes, so that a stale handle fails."""

    def __init__(self) -> None:
        self.writes: Counter[str] = Counter()
        self._gathered: dict[bytes, bytes | None] | None = None

    def shard(self, name: str) -> Shard:
        self.writes.setdefault(name, 0)
        return _LocalShard(self, name)

    @staticmethod
    def prefix_of(shard: str) -> bytes:
        """Give the bytes with which each key of a shard begins."""
        return shard.encode() + b"\0"

    def supersede_shards(self) -> None:
        """Make every open shard fail, as when all the rows have been lost."""
        self.writes.update(list(self.writes))

    @contextmanager
    def one_write(self) -> Iterator[None]:
        """Gather the writes to any shards in this block, and make all or none at its end."""
        self._gathered = {}
        try:
            yield
            self.put(b"", self._gathered)
        finally:
            self._gathered = None

    def write(self, prefix: bytes, changes: Mapping[bytes, bytes | None]) -> None:
        if self._gathered is None:
            self.put(prefix, changes)
        else:
            self._gathered.update({prefix + key: value for key, value in changes.items()})

    def check(self) -> None:
        """Do nothing: a failed write ends the process, so no retry needs a proof."""
        return

    @abstractmethod
    def get(self, keys: list[bytes]) -> Sequence[bytes | None]: ...

    @abstractmethod
    def put(self, prefix: bytes, changes: Mapping[bytes, bytes | None]) -> None: ...


class _LocalShard:
    """The keys of a local store that begin with one name."""

    def __init__(self, store: LocalStore, name: str) -> None:
        self._store, self._name = store, name
        self._prefix = store.prefix_of(name)
        self._writes = store.writes[name]

    def request(self, keys: Sequence[bytes]) -> Callable[[], Rows]:
        return partial(self._read, keys)

    def write(self, changes: Mapping[bytes, bytes | None]) -> None:
        self._check()
        self._store.write(self._prefix, changes)
        self._writes = self._store.writes[self._name] = self._writes + 1

    def _read(self, keys: Sequence[bytes]) -> Rows:
        self._check()
        prefix = self._prefix
        return self._store.get([prefix + key for key in keys])

    def _check(self) -> None:
        if self._writes != self._store.writes[self._name]:
            raise Superseded(self._name)
