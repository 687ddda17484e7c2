"""Keeps a replay of a log up to date, in memory that does not grow with its subjects."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from tempfile import TemporaryDirectory
from typing import Protocol

from stream_alloc.engine.state import State
from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.flow.stage import CACHED_ROWS
from stream_alloc.log.replay import LogNews, NewState, NextStretch
from stream_alloc.log.replayed_log import ReplayedLog
from stream_alloc.log.subject_table import SubjectTable, scratch_database

_ITEMS_BETWEEN_CHECKS = 500


class Followable(Protocol):
    """Any record that can be replayed: in a folder, on Kafka or in memory."""

    is_in_memory: bool  # so its replay is too, and writes no file

    @property
    def experiment(self) -> Experiment: ...

    def follow(self, new_state: NewState) -> NextStretch: ...


class ScratchStates:
    """Makes the states of replayed stages. Their rows go to a temporary store once many."""

    def __init__(self, *, in_memory: bool = False) -> None:
        self._states: list[State] = []
        self._store = None
        with ExitStack() as stack:
            if not in_memory:
                from stream_alloc.stores.rocksdb import RocksStore  # it is slow to load

                folder = stack.enter_context(TemporaryDirectory(prefix="stream-alloc-"))
                self._store = stack.enter_context(closing(RocksStore(folder)))
            self.close = stack.pop_all().close

    def new_state(self) -> State:
        shard = self._store.shard(str(len(self._states))) if self._store else None
        self._states.append(State(shard))
        return self._states[-1]

    def save_if_full(self) -> None:
        """Empty the caches if they are large. Call it only between two items."""
        if sum(state.cached_rows for state in self._states) >= CACHED_ROWS:
            for state in self._states:
                state.save()


class LogFollower:
    """Holds a replay and its temporary files until `close`. Each item is replayed only once."""

    def __init__(self, record: Followable) -> None:
        in_memory = record.is_in_memory
        with ExitStack() as stack:
            self.database = stack.enter_context(closing(scratch_database(in_memory=in_memory)))
            self.log = ReplayedLog(record.experiment, SubjectTable(self.database))
            self._states = stack.enter_context(closing(ScratchStates(in_memory=in_memory)))
            self._next_stretch = record.follow(self._states.new_state)
            self.close = stack.pop_all().close

    def catch_up(self) -> ReplayedLog:
        self.log.follow(self._saving_states(self._next_stretch()))
        return self.log

    def _saving_states(self, news: Iterable[LogNews]) -> Iterator[LogNews]:
        for number, each in enumerate(news):
            yield each
            if number % _ITEMS_BETWEEN_CHECKS == 0:
                self._states.save_if_full()


@contextmanager
def scratch_space_errors() -> Iterator[None]:
    """Explain a full or read-only disk, wherever SQLite meets it."""
    try:
        yield
    except sqlite3.OperationalError as error:
        raise UserError(f"cannot write a temporary file: {error}; set TMPDIR") from None
