"""What a round of work must publish, as bytes by topic and partition."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from zlib import crc32

import msgspec

from stream_alloc.engine.items import AnyItem, Parcel
from stream_alloc.events import Output

BY_SUBJECT = "by-subject"
BY_BIN = "by-bin"
MANIFEST_KEY = b"manifest"

Address = tuple[str, int]  # a topic, without the experiment's prefix, and a partition
Record = tuple[bytes | None, bytes]

_MAX_PARCEL_BYTES = 256 * 1024
_json = msgspec.json.Encoder().encode
_msgpack = msgspec.msgpack.Encoder().encode
decode_parcel = msgspec.msgpack.Decoder(Parcel).decode


class Mail:
    def __init__(self, partitions: Mapping[str, int]) -> None:
        self.partitions = partitions
        self.records: defaultdict[Address, list[Record]] = defaultdict(list)
        self.rejections: Counter[str] = Counter()
        self.handled: Counter[str] = Counter()  # events taken in, by the topic they were read from
        self.assigned: list[tuple[int, int]] = []  # how many, and the oldest input's broker time

    def add_events(self, events: Iterable[Output], since: int = 0) -> None:
        records, spread, assigned = self.records, self.partitions["assignments"], 0
        for event in events:
            if event["type"] == "assignment":
                key = event["subject"].encode()
                records["assignments", crc32(key) % spread].append((key, _json(event)))
                assigned += 1
            elif event["type"] == "status":
                records["status", 0].append((event["bin"].encode(), _json(event)))
            elif event["type"] == "rejection":
                records["rejected", 0].append((event["id"].encode(), _json(event)))
                self.rejections[event["reason"]] += 1
            else:
                records["decisions", 0].append((event["id"].encode(), _json(event)))
        if assigned:
            self.assigned.append((assigned, since))

    def add_items(
        self, topic: str, sender: int, since: int, lanes: Sequence[list[AnyItem]]
    ) -> None:
        """Send each lane to the partition of the same number."""
        for partition, items in enumerate(lanes):
            if items:
                self._pack((topic, partition), Parcel(sender, since, items))

    def _pack(self, address: Address, parcel: Parcel) -> None:
        packed = _msgpack(parcel)
        if len(packed) <= _MAX_PARCEL_BYTES:
            self.records[address].append((None, packed))
            return
        half = len(parcel.items) // 2
        for items in (parcel.items[:half], parcel.items[half:]):
            self._pack(address, Parcel(parcel.sender, parcel.since, items))
