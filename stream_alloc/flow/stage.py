"""The registry or the allocator on one partition of its log."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol

from msgspec import Struct

from stream_alloc.engine.allocator import Allocator
from stream_alloc.engine.control_steps import ControlCursor
from stream_alloc.engine.editions import edition_of
from stream_alloc.engine.items import AllocatorItem, AnyItem, ControlItem, Revise
from stream_alloc.engine.registry import Registry
from stream_alloc.engine.state import Reads, Shard, State, read_together
from stream_alloc.events import Output
from stream_alloc.experiment import Experiment
from stream_alloc.flow.barriers import BarrierAligner
from stream_alloc.flow.commit import Progress
from stream_alloc.flow.output_buffer import (
    BY_BIN,
    BY_SUBJECT,
    MANIFEST_KEY,
    OutputBuffer,
    decode_envelope,
)

# These bound a round's memory, and the time for which it holds the event loop.
ROUND_ITEMS = 2000
CACHED_ROWS = 10_000
_CONTROL_COST = 100
_HEAD_KEY = b"O"
_TREATMENTS_A_ROW = 4  # about as many of a bin's treatments fill the memory of one row


class Fetched(Protocol):
    """What we read of a Kafka record."""

    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes]]


@dataclass(frozen=True)
class StageConfig:
    """What every partition of a log is run with."""

    experiment: Experiment  # the log's first definition
    secret: str = field(repr=False)
    partitions: Mapping[str, int]


class Round(NamedTuple):
    """The items that a stage applies in one go."""

    items: list[Any]
    since: int  # the broker's time of the oldest input behind them


class _Unfinished(Struct):
    """The rest of a round that stopped in a control event, which is the first of `items`."""

    offset: int
    items: list[AllocatorItem]
    since: int
    cursor: ControlCursor


class _StageHead(Struct, array_like=True):
    """How far a stage has got in its partition."""

    # A release of format 1 would skip an unfinished round. So the round stands where that release
    # expects a number, and must refuse to read it.
    position: int | _Unfinished = 0

    @property
    def offset(self) -> int:
        return self.position if isinstance(self.position, int) else self.position.offset


def saved_offset(shard: Shard) -> int:
    """Say from which record a stage would carry on, if it were opened on this shard."""
    return State(shard).head(_HEAD_KEY, _StageHead()).offset


class Stage(ABC):
    """Applies a partition's records in rounds, with its state and offset in one checkpoint.

    `published` is the offset up to which a worker has already published the outputs. A stage whose
    checkpoint is older applies those records again to rebuild its state, and drops their outputs.
    """

    topic: ClassVar[str]
    machine: Registry | Allocator[Any, Any]  # what applies the items

    def __init__(self, state: State, senders: int, published: int) -> None:
        self._state = state
        self._head = state.head(_HEAD_KEY, _StageHead())
        self.aligner = BarrierAligner(state, senders)
        self._fetched: deque[Fetched] = deque()
        self._loaded = Round([], 0)
        self._unsaved = False
        self.published = published
        self._note_published()  # a checkpoint follows publication, whatever the broker remembers

    @property
    def offset(self) -> int:
        """The next record to apply."""
        return self._head.offset

    @property
    def has_work(self) -> bool:
        return bool(self._fetched or self._unfinished) or self.aligner.is_ready

    @property
    def is_full(self) -> bool:
        return self._state.cached_rows >= CACHED_ROWS

    @property
    def progress(self) -> Progress:
        return Progress(self.published)

    def feed(self, records: Iterable[Fetched]) -> None:
        self._fetched.extend(records)

    def load(self) -> Reads:
        if not self._unfinished:
            self._loaded = self.take()
            yield from self.machine.fetch(self._loaded.items)

    def work(self, buffer: OutputBuffer) -> None:
        self._unsaved = True
        rest = self._unfinished
        items, since = Round(rest.items, rest.since) if rest else self._loaded
        self._loaded = Round([], 0)
        if self.offset <= self.published:  # a rebuild, whose outputs are dropped
            buffer = OutputBuffer(buffer.partitions)
        self._apply(items, since, buffer)
        if not rest:  # or else they were counted when the round began
            buffer.handled[self.topic] += len(items)
        self._note_published()

    def save(self) -> None:
        if self._unsaved:
            # A backlog fills the cache, and its rounds are so large that round trips cost little.
            self._state.save(keep_recent=not self.is_full)
            self._unsaved = False

    def take(self) -> Round:
        """Take the next round's items, which all lie before `published` or all after it."""
        self._unsaved = True
        items: list[AnyItem] = []
        times, cost, bin_rows = [], 0, self._rows_a_bin
        while cost < ROUND_ITEMS:
            if envelope := self.aligner.release():
                items += envelope.items
                times.append(envelope.since)
                cost += len(envelope.items)
                if bin_rows:
                    cost += bin_rows * len({getattr(item, "bin", 0) for item in envelope.items})
                if items and isinstance(items[-1], ControlItem):
                    cost += _CONTROL_COST
            elif self._fetched and not (items and self.offset == self.published):
                record = self._fetched.popleft()
                self._head.position = record.offset + 1
                if record.value and record.key != MANIFEST_KEY:
                    self.aligner.accept(
                        decode_envelope(record.value), max(1, ROUND_ITEMS // (1 + bin_rows))
                    )
            else:
                break
        return Round(items, min(filter(None, times), default=0))

    @property
    def _rows_a_bin(self) -> int:
        """The memory of each bin that an item brings into the cache, beyond that of one row."""
        return 0

    @property
    def _unfinished(self) -> _Unfinished | None:
        return None if isinstance(self._head.position, int) else self._head.position

    def _note_published(self) -> None:
        if not (self.aligner.is_ready or self._unfinished):
            self.published = max(self.published, self.offset)

    @abstractmethod
    def _apply(self, items: list[Any], since: int, buffer: OutputBuffer) -> None: ...


class RegistryStage(Stage):
    """Runs the registry on one partition of `by-subject`, and passes its work to `by-bin`."""

    topic = BY_SUBJECT

    def __init__(self, config: StageConfig, partition: int, state: State, published: int) -> None:
        partitions = config.partitions
        super().__init__(state, partitions["arrivals"] + partitions["outcomes"], published)
        self._partition = partition
        registry = edition_of(config.experiment).registry
        self.registry = registry(config.experiment, state, leader=partition == 0)
        self.machine = self.registry

    def _apply(self, items: list[Any], since: int, buffer: OutputBuffer) -> None:
        onward: list[AllocatorItem] = []
        out: list[Output] = []
        for item in items:
            self.registry.apply(item, onward, out)
        lanes = route_by_bin(onward, buffer.partitions[BY_BIN])
        buffer.add_items(BY_BIN, self._partition, since, lanes)
        buffer.add_events(out)
        matched, unmatched = self.registry.take_matches()
        buffer.matched_outcomes += matched
        buffer.unmatched_outcomes += unmatched


class AllocatorStage(Stage):
    """Runs the allocator on one partition of `by-bin`, and publishes what it decides."""

    topic = BY_BIN

    def __init__(self, config: StageConfig, partition: int, state: State, published: int) -> None:
        super().__init__(state, config.partitions[BY_SUBJECT], published)
        allocator = edition_of(config.experiment).allocator
        self.allocator = allocator(config.experiment, config.secret, state, leader=partition == 0)
        self.machine = self.allocator
        self._saved_unfinished = bool(self._unfinished)

    @property
    def is_full(self) -> bool:
        if self._saved_unfinished and not self._unfinished:
            return True  # so that any release can soon take over again
        rows = self._state.cached_rows + self.allocator.cached_bins * self._rows_a_bin
        return rows >= CACHED_ROWS

    @property
    def _rows_a_bin(self) -> int:
        return len(self.allocator.definition.experiment.treatments) // _TREATMENTS_A_ROW

    def save(self) -> None:
        """Save a checkpoint, but in the middle of a control event only if memory is full."""
        if self.is_full or not self._unfinished:
            super().save()
            self._saved_unfinished = bool(self._unfinished)

    def _apply(self, items: list[Any], since: int, buffer: OutputBuffer) -> None:
        allocator, rest = self.allocator, self._unfinished
        cursor = rest.cursor if rest else ControlCursor()
        bins_left = max(1, ROUND_ITEMS // len(allocator.definition.experiment.treatments))
        out: list[Output] = []
        self._head.position = self.offset
        for number, item in enumerate(items):
            if not isinstance(item, ControlItem):
                allocator.apply(item, out)
                if type(item) is Revise and item.concerns_exclusion:
                    # No other output tells a reader of the topics that `give` has changed.
                    out.append(allocator.assignment_of(item.outcome.subject, item.bin))
                continue
            bins_left -= allocator.apply_control(item, cursor, bins_left, out)
            if not cursor.is_done:
                self._head.position = _Unfinished(self.offset, items[number:], since, cursor)
                break
            cursor = ControlCursor()
            if rest:  # what was read for the items behind it may have left the cache
                read_together(allocator.fetch(items[number + 1 :]))
                rest = None
        buffer.add_events(out, since)


def route_by_bin(items: Iterable[AllocatorItem], partitions: int) -> list[list[AnyItem]]:
    """Sort items by partition of the allocator's log. A control event goes to every one."""
    lanes: list[list[AnyItem]] = [[] for _ in range(partitions)]
    for item in items:
        if isinstance(item, ControlItem):
            for lane in lanes:
                lane.append(item)
        else:
            lanes[item.bin % partitions].append(item)
    return lanes
