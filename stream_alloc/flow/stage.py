"""The registry or the allocator on one partition of its log."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

from msgspec import Struct

from stream_alloc.engine.allocator import Allocator
from stream_alloc.engine.items import AllocatorItem, AnyItem, Control
from stream_alloc.engine.registry import Registry
from stream_alloc.engine.state import State
from stream_alloc.events import Output
from stream_alloc.experiment import Experiment
from stream_alloc.flow.commit import Progress
from stream_alloc.flow.inbox import Inbox
from stream_alloc.flow.mail import BY_BIN, BY_SUBJECT, MANIFEST_KEY, Mail, decode_parcel

# These bound a round's memory, and the time for which it holds the event loop.
ROUND_ITEMS = 2000
CACHED_ROWS = 10_000
_CONTROL_COST = 100


class Fetched(Protocol):
    """What we read of a Kafka record."""

    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None


@dataclass(frozen=True)
class Setting:
    """What every partition of a log is run with."""

    experiment: Experiment
    secret: str = field(repr=False)
    partitions: Mapping[str, int]


class _Head(Struct, array_like=True):
    offset: int = 0


class Stage(ABC):
    """Records before `published` are replayed in silence: their outputs are out already."""

    topic: ClassVar[str]

    def __init__(self, state: State, senders: int, published: int) -> None:
        self._state = state
        self._head = state.head(b"O", _Head())
        self.inbox = Inbox(state, senders)
        self._fetched: deque[Fetched] = deque()
        self._unsaved = False
        self.published = published
        self._note_published()  # a checkpoint follows publication, whatever the broker remembers

    @property
    def offset(self) -> int:
        """The next record to apply."""
        return self._head.offset

    @property
    def has_work(self) -> bool:
        return bool(self._fetched) or self.inbox.is_ready

    @property
    def is_full(self) -> bool:
        return self._state.cached_rows >= CACHED_ROWS

    @property
    def progress(self) -> Progress:
        return Progress(self.published)

    def feed(self, records: Iterable[Fetched]) -> None:
        self._fetched.extend(records)

    def work(self, mail: Mail) -> None:
        items, since = self.take()
        if self.offset <= self.published:
            mail = Mail(mail.partitions)
        self._apply(items, since, mail)
        mail.handled[self.topic] += len(items)
        self._note_published()

    def save(self) -> None:
        if self._unsaved:
            self._state.save()
            self._unsaved = False

    def take(self) -> tuple[list[Any], int]:
        """A round's items, all before `published` or all after, and the oldest one's time."""
        self._unsaved = True
        items: list[AnyItem] = []
        times, cost = [], 0
        while cost < ROUND_ITEMS:
            if parcel := self.inbox.release():
                items += parcel.items
                times.append(parcel.since)
                cost += len(parcel.items)
                cost += _CONTROL_COST * (bool(items) and isinstance(items[-1], Control))
            elif self._fetched and not (items and self.offset == self.published):
                record = self._fetched.popleft()
                self._head.offset = record.offset + 1
                if record.value and record.key != MANIFEST_KEY:
                    self.inbox.accept(decode_parcel(record.value))
            else:
                break
        return items, min(filter(None, times), default=0)

    def _note_published(self) -> None:
        if not self.inbox.is_ready:
            self.published = max(self.published, self.offset)

    @abstractmethod
    def _apply(self, items: list[Any], since: int, mail: Mail) -> None: ...


class RegistryStage(Stage):
    topic = BY_SUBJECT

    def __init__(self, setting: Setting, partition: int, state: State, published: int) -> None:
        partitions = setting.partitions
        super().__init__(state, partitions["arrivals"] + partitions["outcomes"], published)
        self._partition = partition
        self._registry = Registry(setting.experiment, state, leader=partition == 0)

    def _apply(self, items: list[Any], since: int, mail: Mail) -> None:
        onward: list[AllocatorItem] = []
        out: list[Output] = []
        self._registry.prefetch(items)
        for item in items:
            self._registry.apply(item, onward, out)
        lanes: list[list[AnyItem]] = [[] for _ in range(mail.partitions[BY_BIN])]
        for work in onward:
            if isinstance(work, Control):
                for lane in lanes:
                    lane.append(work)
            else:
                lanes[work.bin % len(lanes)].append(work)
        mail.add_items(BY_BIN, self._partition, since, lanes)
        mail.add_events(out)


class AllocatorStage(Stage):
    topic = BY_BIN

    def __init__(self, setting: Setting, partition: int, state: State, published: int) -> None:
        super().__init__(state, setting.partitions[BY_SUBJECT], published)
        self.allocator = Allocator(setting.experiment, setting.secret, state, leader=partition == 0)

    def _apply(self, items: list[Any], since: int, mail: Mail) -> None:
        out: list[Output] = []
        self.allocator.prefetch(items)
        for item in items:
            self.allocator.apply(item, out)
        mail.add_events(out, since)
