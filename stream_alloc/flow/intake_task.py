"""The intake on one input partition: it cuts the stream at each control event."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from zlib import crc32

from stream_alloc.engine.intake import Intake, Invalid
from stream_alloc.engine.items import (
    AdoptItem,
    AnyItem,
    ArrivalItem,
    ArrivalWithTerms,
    ControlItem,
    Details,
    OutcomeItem,
    PlainArrival,
    PlainOutcome,
    RegistryItem,
    ReportItem,
    Terms,
    UnfitArrival,
)
from stream_alloc.engine.state import Reads
from stream_alloc.events import Output, Rejection
from stream_alloc.flow.commit import ControlPosition, Progress
from stream_alloc.flow.output_buffer import BY_SUBJECT, CONTROL, Address, OutputBuffer
from stream_alloc.flow.stage import ROUND_ITEMS, Fetched
from stream_alloc.inputs.delivery import ROLE_HEADER
from stream_alloc.inputs.kinds import KINDS
from stream_alloc.inputs.wrappers import structured

INPUTS = ("arrivals", "outcomes")
CLOCK_SKEW_MS = 250  # allowed between the clocks of two brokers
_PLAIN = (PlainArrival, PlainOutcome)


@dataclass(frozen=True)
class ControlRecord:
    """A record of the control topic, and the intake for whatever follows it."""

    offset: int
    time: int
    event: ControlItem | Rejection
    intake: Intake
    changes_intake: bool = False


def read_control(intake: Intake, record: Fetched) -> ControlRecord:
    """Read a record of the control topic with the intake that the record before it left."""
    event = _read(intake, CONTROL, record)
    if isinstance(event, Invalid):
        return ControlRecord(record.offset, record.timestamp, event.rejection, intake)
    assert isinstance(event, ControlItem)
    event.time = record.timestamp
    after = intake.after(event)
    return ControlRecord(record.offset, record.timestamp, event, after, after is not intake)


class ReadInput(NamedTuple):
    """What an arrival's or an outcome's record gives the log, and the rejected topic.

    It gives neither anything if it is dropped.
    """

    item: ArrivalItem | OutcomeItem | None
    rejection: Rejection | None = None


def read_input(intake: Intake, address: Address, record: Fetched) -> ReadInput:
    """Read a record of the arrivals or the outcomes."""
    return _placed(intake, _read(intake, address, record), record)


def _placed(intake: Intake, item: RegistryItem | Invalid, record: Fetched) -> ReadInput:
    """Add what the registry needs to know of an item that has come through Kafka."""
    if isinstance(item, Invalid):
        if item.is_dropped:
            return ReadInput(None)
        if isinstance(item.trace, UnfitArrival):  # only the registry knows if the subject is new
            item.trace.fault = item.rejection["message"]
            return ReadInput(item.trace)
        return ReadInput(item.trace, item.rejection)
    assert not isinstance(item, ControlItem)
    if isinstance(item, ReportItem) and intake.format > 2:
        item.received = record.timestamp
    return ReadInput(item)


def _read(intake: Intake, address: Address, record: Fetched) -> RegistryItem | Invalid:
    """Read a record with its headers, which may name a role or make it a binary CloudEvent."""
    body = body_with_headers(record) if intake.reading.reads_envelopes else record.value or b""
    role = _headers_of(record).get(ROLE_HEADER)
    return intake.read(body, *address, record.offset, record.timestamp, role)


def body_with_headers(record: Fetched) -> bytes:
    """Join a record's value to its headers, if they make it a CloudEvent in binary mode."""
    if not record.headers:
        return record.value or b""
    ours = {name[3:]: text for name, text in _headers_of(record).items() if name.startswith("ce_")}
    return structured(record.value or b"", ours)


def _headers_of(record: Fetched) -> dict[str, str]:
    given = record.headers
    return {name: value.decode(errors="replace") for name, value in given if value is not None}


def _dated(item: ArrivalItem | OutcomeItem, received: int) -> ArrivalItem | OutcomeItem:
    """Give an arrival its time of receipt, by which a feed tells the outcomes from before it."""
    if type(item) is PlainArrival:
        item = ArrivalWithTerms(item.position, item.partition, item.subject, item.bin, Terms())
    if type(item) is ArrivalWithTerms:
        item.details = item.details or Details()
        item.details.received = received
    return item


def sender_number(partitions: Mapping[str, int], address: Address) -> int:
    """Number an input partition as a sender to the registry.

    `partitions` are the manifest's. Added ones take turns, so that either topic can grow.
    """
    topic, partition = address
    added = partition - partitions[topic]
    if added < 0:
        return partition if topic == "arrivals" else partitions["arrivals"] + partition
    return partitions["arrivals"] + partitions["outcomes"] + 2 * added + INPUTS.index(topic)


def sender_address(partitions: Mapping[str, int], sender: int) -> Address:
    """Find the input partition that has this `sender_number`."""
    for topic in INPUTS:
        if sender < partitions[topic]:
            return Address(topic, sender)
        sender -= partitions[topic]
    added, turn = divmod(sender, len(INPUTS))
    return Address(INPUTS[turn], partitions[INPUTS[turn]] + added)


def registry_partition(subject: str, partitions: int) -> int:
    """Choose the partition of the registry's log that holds everything about a subject."""
    return crc32(subject.encode()) % partitions


def adoption(partitions: Mapping[str, int], present: Mapping[str, int]) -> AdoptItem | None:
    """Make the item that announces the input partitions that have been added, if any."""
    senders = [
        sender_number(partitions, Address(topic, partition))
        for topic in INPUTS
        for partition in range(partitions[topic], present[topic])
    ]
    return AdoptItem(0, senders) if senders else None


@dataclass
class _Cut:
    """The place of a control event among one input partition's records.

    A record follows the event if it is stamped after `time`, or is not before the offset `end`.
    """

    control: ControlRecord
    time: int
    end: int
    read_at: float


class IntakeTask:
    """Turns one input partition into items, and puts each control event's marker among them.

    Its whole state is its `progress`: an offset, and the last control event that it passed.
    `intake` must be the one in force after that event. Before `work`, it must `expect` every
    control event that was acknowledged before its records were read.
    """

    is_full = False

    def __init__(self, intake: Intake, address: Address, sender: int, start: Progress) -> None:
        self.intake = intake
        self.adopted: AdoptItem | None = None  # the input partitions that are not in the manifest
        self.dates_arrivals = False  # only feeds need that, and it takes time and space
        self._topic, self._partition = address
        self._sender = sender
        self.offset = self._fetched_to = start.offset
        self.passed = start.passed or ControlPosition()
        self._fetched: deque[Fetched] = deque()
        self._cuts: deque[_Cut] = deque()

    @property
    def has_work(self) -> bool:
        at_cut = bool(self._cuts) and self.offset >= self._cuts[0].end
        return at_cut or self.offset < self._fetched_to

    @property
    def progress(self) -> Progress:
        return Progress(self.offset, self.passed)

    @property
    def next_control(self) -> ControlRecord | None:
        """The first control event that it expects and has not passed."""
        return self._cuts[0].control if self._cuts else None

    def feed(self, records: Sequence[Fetched], position: int) -> None:
        """Take fetched records, and the consumer's position after them.

        That lies past the last record where transactions left offsets with no event.
        """
        self._fetched.extend(records)
        self._fetched_to = position

    def expect(self, control: ControlRecord, end: int, clock_skew: int, now: float = 0) -> None:
        """Plan where to cut this partition for a control event.

        `end` is the partition's end offset, asked for after the control event was read.
        """
        if control.offset <= self.passed.offset:
            return
        # When in doubt, an outcome goes before a boundary, and an arrival after a withdrawal.
        event = control.event
        is_strict = isinstance(event, ControlItem) and KINDS[event.action].has_strict_cut
        time = control.time - 1 if is_strict else control.time + clock_skew
        for earlier in reversed(self._cuts):
            if earlier.time <= time:
                break
            earlier.time = time
        self._cuts.append(_Cut(control, time, end, now))

    def pass_open_transaction(self, readable_end: int, expected_by: float) -> None:
        """Cut before an open transaction, so that it holds up no other partition.

        This is for the control events that were expected by that time, and `readable_end` was asked
        for later. A marker that comes sooner lets no arrival pass a withdrawal or a pause.

        After a crash the transaction may have ended, and its records then go before the marker.
        Each registry takes whichever order reaches it first, and both must hold the same items. So
        an event that changes how records are read, such as an amendment, goes on waiting.
        """
        if self.offset < readable_end:
            return
        for cut in self._cuts:
            if cut.read_at > expected_by or cut.control.changes_intake:
                return
            cut.end = min(cut.end, self.offset)

    def load(self) -> Reads:
        return iter(())

    def work(self, buffer: OutputBuffer) -> None:
        fetched, cuts = self._fetched, self._cuts
        topic, partition, spread = self._topic, self._partition, buffer.partitions[BY_SUBJECT]
        lanes: list[list[AnyItem]] = [[] for _ in range(spread)]
        rejections: list[Output] = []
        since = fetched[0].timestamp if fetched else 0
        count = min(len(fetched), ROUND_ITEMS)
        for _ in range(count):
            record = fetched.popleft()
            while cuts and (record.timestamp > cuts[0].time or record.offset >= cuts[0].end):
                self._pass(lanes, rejections)
            # This is `read_input`, without its calls for a plain event.
            if record.headers:
                item: Any = _read(self.intake, Address(topic, partition), record)
            else:
                body = record.value or b""
                item = self.intake.read(body, topic, partition, record.offset, record.timestamp)
            if type(item) not in _PLAIN:
                item, rejection = _placed(self.intake, item, record)
                if rejection:
                    rejections.append(rejection)
                elif item is None:
                    buffer.dropped_outcomes += 1
                if item is None:
                    continue
            if self.dates_arrivals and self.intake.format > 2:
                item = _dated(item, record.timestamp)
            lanes[registry_partition(item.subject, spread)].append(item)
        self.offset = fetched[0].offset if fetched else self._fetched_to
        while cuts and self.offset >= cuts[0].end:
            self._pass(lanes, rejections)
        if self.adopted:
            lanes = [[self.adopted, *lane] if lane else lane for lane in lanes]
        buffer.add_items(BY_SUBJECT, self._sender, since, lanes)
        buffer.add_events(rejections)
        buffer.handled[topic] += count

    def save(self) -> None:
        """Do nothing, since the broker keeps the progress."""

    def _pass(self, lanes: list[list[AnyItem]], rejections: list[Output]) -> None:
        control = self._cuts.popleft().control
        self.intake = control.intake
        changes = self.intake.definition.positions
        self.passed = ControlPosition(control.offset, control.time, changes)
        if isinstance(control.event, ControlItem):
            for lane in lanes:
                lane.append(control.event)
        elif self._sender == 0:
            rejections.append(control.event)
