"""Reads whatever is left of a damaged folder's log. It changes nothing in that folder."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

import msgspec

from stream_alloc.engine.state import State
from stream_alloc.errors import UserError
from stream_alloc.log import folders
from stream_alloc.log.acknowledged import Acknowledged, read_acknowledged
from stream_alloc.log.entries import ENTRIES, SHARD, JournalEntry, JournalHead
from stream_alloc.log.held_folder import writing_to
from stream_alloc.log.moves import move_of
from stream_alloc.log.verification import head_of
from stream_alloc.stores.damage import data_files
from stream_alloc.stores.owner import owner
from stream_alloc.stores.repair import mend_record_types, repair
from stream_alloc.stores.snapshot import SnapshotStore

T = TypeVar("T")

_GIVEN = b"g"  # the allocator's table of assignments


class _Treatment(msgspec.Struct, array_like=True):
    """The first field of an assignment's row, in both editions."""

    number: int


class DamagedLog:
    """Looks for each row in two copies of the database, until `close`.

    One is opened as it is, and loses only the damaged blocks of a file. RocksDB's repair is run on
    the other: that drops a damaged file whole, but finds files that the database had lost track of.
    """

    def __init__(self, folder: Path) -> None:
        self._stores: list[SnapshotStore] = []
        with ExitStack() as stack:
            scratch = Path(stack.enter_context(TemporaryDirectory(prefix="stream-alloc-")))
            for copy in (scratch / "as-it-is", scratch / "repaired"):
                _copy_database(folder / folders.DATABASE, copy)
                with suppress(UserError):
                    if copy.name == "repaired":
                        repair(copy)
                    store = SnapshotStore(copy, skips_bad_records=True)
                    self._stores.append(stack.enter_context(closing(store)))
            self.close = stack.pop_all().close
        self.manifest = next(self._read(owner), None)
        self.moved_to = next(
            (move.target for move in self._read(move_of) if move.is_complete), None
        )
        acknowledged = read_acknowledged(folder)
        extents: list[JournalHead | Acknowledged] = [
            *self._read(head_of),
            *filter(None, [acknowledged]),
        ]
        self.entries = max((each.entries for each in extents), default=0)
        self.events_answered = max(each.events for each in extents) if acknowledged else None

    def entry(self, number: int) -> JournalEntry | None:
        def read(store: SnapshotStore) -> JournalEntry | None:
            return State(store.shard(SHARD)).table(ENTRIES, JournalEntry)[number]

        return next(self._read(read), None)

    def treatments(self) -> Iterator[tuple[str, int]]:
        """Read the allocator's own record of who has which treatment. A subject may come twice."""
        for store in self._stores:
            prefix = store.prefix_of(SHARD) + _GIVEN
            for backwards in (False, True):  # up to a damaged block from either side
                with suppress(UserError):
                    for key, row in store.rows(prefix, backwards=backwards):
                        subject = msgspec.msgpack.decode(key.removeprefix(prefix), type=str)
                        yield subject, msgspec.msgpack.decode(row, type=_Treatment).number
                    break

    def _read(self, read: Callable[[SnapshotStore], T | None]) -> Iterator[T]:
        for store in self._stores:
            with suppress(UserError):
                if (found := read(store)) is not None:
                    yield found


def _copy_database(database: Path, copy: Path) -> None:
    with writing_to(copy):
        copy.mkdir()
        for file in data_files(database):
            shutil.copyfile(file, copy / file.name)
        mend_record_types(copy)
