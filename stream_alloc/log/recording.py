"""Makes the record of a whole log, with memory that does not grow with its subjects."""

import sqlite3
from collections.abc import AsyncGenerator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from tempfile import TemporaryDirectory

from stream_alloc.engine.state import State
from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.flow.output_buffer import REJECTED
from stream_alloc.flow.stage import CACHED_ROWS
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.scan import extents, iterate, scan
from stream_alloc.log.reader import LogReader
from stream_alloc.log.record import Record
from stream_alloc.log.replay import ReplayedItem
from stream_alloc.stores.rocksdb import RocksStore

_ITEMS_BETWEEN_CHECKS = 500


@contextmanager
def recorded(log: LogReader, experiment: Experiment) -> Iterator[Record]:
    try:
        with closing(Record(experiment)) as record:
            with ExitStack() as stack:
                folder = stack.enter_context(TemporaryDirectory(prefix="stream-alloc-"))
                record.follow(_history(log, stack.enter_context(closing(RocksStore(folder)))))
            yield record
    except sqlite3.OperationalError as error:
        raise UserError(f"cannot write a temporary file: {error}; set TMPDIR") from None


def rejected_topic(broker: Broker) -> Iterable[bytes]:
    """As much as the topic still holds."""

    async def chunks() -> AsyncGenerator[list[bytes], None]:
        async for _, records in scan(broker, await extents(broker, [REJECTED])):
            yield [each.value or b"" for each in records]

    return iterate(broker, chunks())


def _history(log: LogReader, store: RocksStore) -> Iterator[ReplayedItem]:
    states: list[State] = []

    def new_state() -> State:
        states.append(State(store.shard(str(len(states)))))
        return states[-1]

    for number, replayed in enumerate(log.history(new_state)):
        yield replayed
        if not number % _ITEMS_BETWEEN_CHECKS and sum(s.cached_rows for s in states) >= CACHED_ROWS:
            for state in states:
                state.save()
