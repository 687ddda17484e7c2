"""The log of an engine that has no state folder."""

from collections import deque
from collections.abc import Iterator

import msgspec

from stream_alloc.engine.chain import Chain
from stream_alloc.engine.intake import Invalid
from stream_alloc.engine.items import RegistryItem
from stream_alloc.engine.state import State
from stream_alloc.events import Rejection
from stream_alloc.experiment import Experiment
from stream_alloc.log.record import Record
from stream_alloc.log.rejections import is_of_arrival
from stream_alloc.log.replay import ReplayedItem, replay_chain


class _Entry(msgspec.Struct, array_like=True):
    items: list[RegistryItem]
    turned_away: list[Rejection]


class MemoryLog:
    """Each item is replayed once, and only when a record is asked for."""

    def __init__(self, experiment: Experiment, secret: str) -> None:
        self.latest: list[RegistryItem | Invalid] = []  # for the engine to add to
        self._packed: deque[bytes] = deque()
        self._experiment, self._secret = experiment, secret
        self._replayed: tuple[Chain, Record] | None = None

    def pack(self) -> None:
        """As bytes, the latest items take a small part of the memory."""
        entry = _Entry([], [])
        for item in self.latest:
            if not isinstance(item, Invalid):
                entry.items.append(item)
            elif item.trace:
                entry.items.append(item.trace)
            elif is_of_arrival(item.rejection):
                entry.turned_away.append(item.rejection)
        self._packed.append(msgspec.msgpack.encode(entry))
        self.latest.clear()

    def record(self) -> Record:
        if self._replayed is None:
            chain = Chain(self._experiment, self._secret, State())
            self._replayed = chain, Record(self._experiment, in_memory=True)
        chain, record = self._replayed
        self.pack()
        record.follow(self._history(chain, record))
        return record

    def _history(self, chain: Chain, record: Record) -> Iterator[ReplayedItem]:
        while self._packed:
            entry = msgspec.msgpack.decode(self._packed.popleft(), type=_Entry)
            record.note_rejections(entry.turned_away)
            yield from replay_chain(chain, entry.items)
