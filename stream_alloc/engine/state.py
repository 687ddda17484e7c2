"""A stage's tables: a write-back cache over one shard of a store."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, zip_longest
from typing import Any, Generic, Protocol, TypeVar

import msgspec

K = TypeVar("K")
V = TypeVar("V")

Rows = Sequence[bytes | None]
Reads = Iterator[None]  # it pauses after each request, and does nothing until `read_together`

_encode = msgspec.msgpack.Encoder().encode


class Shard(Protocol):
    """The part of a store that holds one partition of one stage."""

    def request(self, keys: Sequence[bytes]) -> Callable[[], Rows]:
        """Begin a read, and return what finishes it. A store may send many in one round trip."""

    def write(self, changes: Mapping[bytes, bytes | None]) -> None:
        """Apply all the changes or none. None deletes a key."""


def read_row(shard: Shard, key: bytes) -> bytes | None:
    """Read one row at once."""
    [row] = shard.request([key])()
    return row


def read_together(*reads: Reads) -> None:
    """Run these reads in step, so that many partitions need no more round trips than one."""
    for _ in zip_longest(*reads):
        pass


class StateTable(dict[K, V | None], Generic[K, V]):
    """Rows by key, None where there is none. A row changed in place is saved with the rest."""

    def __init__(self, shard: Shard | None, prefix: bytes, row_type: type[V]) -> None:
        self._shard = shard
        self._prefix = prefix
        self._decode = msgspec.msgpack.Decoder(row_type).decode
        self._stored: dict[K, bytes] = {}
        self._recent: Mapping[K, bytes | None] = {}  # as the last checkpoint left them

    def __missing__(self, key: K) -> V | None:
        if self._shard is None:
            return None
        if key in self._recent:
            raw = self._recent[key]
        else:
            raw = read_row(self._shard, self._prefix + _encode(key))
        row = self[key] = None if raw is None else self._decode(raw)
        if raw is not None:
            self._stored[key] = raw
        return row

    def prefetch(self, keys: Iterable[K]) -> None:
        """Load these rows now, in one round trip."""
        if self._shard is not None:
            read_together(self.fetch(keys))

    def fetch(self, keys: Iterable[K]) -> Reads:
        """Load these rows. The table must not be changed until that is done."""
        if self._shard is None:
            return
        wanted = dict.fromkeys([key for key in keys if key not in self])
        if not wanted:
            return
        prefix, decode, stored, recent = self._prefix, self._decode, self._stored, self._recent
        unread = [key for key in wanted if key not in recent] if recent else wanted
        found: Rows = ()
        if unread:
            answer = self._shard.request([prefix + _encode(key) for key in unread])
            yield
            found = answer()
        self.update(wanted)
        known = [(key, recent[key]) for key in wanted if key in recent] if recent else []
        for key, raw in chain(zip(unread, found, strict=True), known):
            if raw is not None:
                stored[key] = raw
                self[key] = decode(raw)

    def discard(self, key: K) -> None:
        """Delete a row that has been read."""
        if self._shard is None:
            self.pop(key, None)
        else:
            self[key] = None

    def encoded(self) -> dict[K, bytes | None]:
        return {key: None if row is None else _encode(row) for key, row in self.items()}

    def changes(self, encoded: Mapping[K, bytes | None]) -> dict[bytes, bytes | None]:
        prefix, stored = self._prefix, self._stored.get
        return {prefix + _encode(key): raw for key, raw in encoded.items() if raw != stored(key)}

    def forget(self, keeping: Mapping[K, bytes | None] | None = None) -> None:
        """Empty the cache. Any rows in `keeping` must be as the store has them."""
        self.clear()
        self._stored.clear()
        self._recent = keeping or {}


class State:
    """Everything that one checkpoint covers. Without a shard it all stays in memory."""

    def __init__(self, shard: Shard | None = None) -> None:
        self._shard = shard
        self._tables: list[StateTable[Any, Any]] = []
        self._heads: dict[bytes, object] = {}

    def table(self, prefix: bytes, row_type: type[V]) -> StateTable[Any, V]:
        """Open a table whose keys begin with `prefix`: a small letter, unique in this state."""
        table: StateTable[Any, V] = StateTable(self._shard, prefix, row_type)
        self._tables.append(table)
        return table

    def head(self, key: bytes, empty: V) -> V:
        """Load a single row that then stays in memory. `key` is one capital letter."""
        raw = None if self._shard is None else read_row(self._shard, key)
        head = empty if raw is None else msgspec.msgpack.decode(raw, type=type(empty))
        self._heads[key] = head
        return head

    @property
    def cached_rows(self) -> int:
        return sum(map(len, self._tables))

    def forget(self) -> None:
        """Empty the cache without a write. Any change since the last save is lost."""
        for table in self._tables:
            table.forget()

    def save(self, *, keep_recent: bool = False) -> None:
        """Write every change in one atomic step, and empty the cache so that memory stays flat.

        With `keep_recent` its rows stay as bytes until the next save, and need no round trip.
        """
        if self._shard is None:
            return
        changes: dict[bytes, bytes | None] = {key: _encode(row) for key, row in self._heads.items()}
        tables = [(table, table.encoded()) for table in self._tables]
        for table, encoded in tables:
            changes.update(table.changes(encoded))
        self._shard.write(changes)
        for table, encoded in tables:
            table.forget(encoded if keep_recent else None)
