"""What a round of work must publish, as bytes by topic and partition."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import NamedTuple
from zlib import crc32

import msgspec

from stream_alloc.engine.giving import AdvisedAssignment
from stream_alloc.engine.items import AnyItem, Envelope
from stream_alloc.events import Output
from stream_alloc.flow.assignment_headers import WARNING, headers_of

BY_SUBJECT = "by-subject"
BY_BIN = "by-bin"
MANIFEST_KEY = b"manifest"


class Address(NamedTuple):
    """A topic, without the experiment's prefix, and one of its partitions."""

    topic: str
    partition: int


class OutputRecord(msgspec.Struct, gc=False):
    """One Kafka record that is yet to be published."""

    key: bytes | None
    value: bytes
    headers: Sequence[tuple[str, bytes]] = ()


class AssignmentGroup(NamedTuple):
    """Assignments that were made together, for the latency metric."""

    size: int
    since: int  # the broker's time of the oldest input behind them


CONTROL = Address("control", 0)
DECISIONS, STATUS, REJECTED = (Address(topic, 0) for topic in ("decisions", "status", "rejected"))

_ON_RETURN = ("treatment_withdrawn", "treatment_not_allowed")
_MAX_ENVELOPE_BYTES = 256 * 1024
_json = msgspec.json.Encoder().encode
_msgpack = msgspec.msgpack.Encoder().encode
decode_envelope = msgspec.msgpack.Decoder(Envelope).decode


class OutputBuffer:
    """Collects a round's events and items, each routed to its topic and partition."""

    def __init__(self, partitions: Mapping[str, int]) -> None:
        self.partitions = partitions
        self.records: defaultdict[Address, list[OutputRecord]] = defaultdict(list)
        self.rejections: Counter[str] = Counter()
        self.handled: Counter[str] = Counter()  # events taken in, by the topic they were read from
        self.matched_outcomes = self.unmatched_outcomes = 0  # as the registry counts them
        self.dropped_outcomes = 0  # of subjects outside the traffic
        self.assigned: list[AssignmentGroup] = []

    def add_events(self, events: Iterable[Output], since: int = 0) -> None:
        records, assigned = self.records, 0
        lanes = _addresses("assignments", self.partitions["assignments"])
        for event in events:
            if event["type"] == "assignment":
                key = event["subject"].encode()
                record = OutputRecord(key, _json(event))
                if type(event) is AdvisedAssignment:
                    record.headers = headers_of(event)
                records[lanes[crc32(key) % len(lanes)]].append(record)
                assigned += 1
            elif event["type"] == "status":
                records[STATUS].append(OutputRecord(event["bin"].encode(), _json(event)))
            elif event["type"] == "rejection":
                records[REJECTED].append(OutputRecord(event["id"].encode(), _json(event)))
                self.rejections[event["reason"]] += 1
            elif event["type"] == "warning":
                body = _json(event)
                records[REJECTED].append(OutputRecord(event["id"].encode(), body))
                if event["kind"] in _ON_RETURN:  # it comes straight after its assignment
                    answer = records[lanes[crc32(event["subject"].encode()) % len(lanes)]][-1]
                    answer.headers = [*answer.headers, (WARNING, body)]
            else:
                records[DECISIONS].append(OutputRecord(event["id"].encode(), _json(event)))
        if assigned:
            self.assigned.append(AssignmentGroup(assigned, since))

    def add_items(
        self, topic: str, sender: int, since: int, lanes: Sequence[list[AnyItem]]
    ) -> None:
        """Send each lane to the partition of the same number."""
        for partition, items in enumerate(lanes):
            if items:
                self._pack(Address(topic, partition), Envelope(sender, since, items))

    def _pack(self, address: Address, envelope: Envelope) -> None:
        packed = _msgpack(envelope)
        if len(packed) <= _MAX_ENVELOPE_BYTES or len(envelope.items) == 1:
            self.records[address].append(OutputRecord(None, packed))
            return
        half = len(envelope.items) // 2
        for items in (envelope.items[:half], envelope.items[half:]):
            self._pack(address, Envelope(envelope.sender, envelope.since, items))


@cache
def _addresses(topic: str, partitions: int) -> list[Address]:
    return [Address(topic, partition) for partition in range(partitions)]
