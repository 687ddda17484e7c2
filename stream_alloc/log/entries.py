"""The rows of a journal. The order of each one's fields is a stored format."""

from collections.abc import Iterator

import msgspec

from stream_alloc.engine.intake import Invalid
from stream_alloc.engine.items import OutcomeItem, RegistryItem
from stream_alloc.log.item_events import report_event

SHARD, HEAD, ENTRIES = "journal", b"J", b"e"  # where a store keeps them


class JournalEntry(msgspec.Struct, array_like=True, omit_defaults=True):
    """The events of one write, and their outputs as JSON Lines."""

    items: list[RegistryItem]
    lines: bytes
    # By position, as they were sent: a correction from a table says more than its item keeps.
    corrections: dict[int, bytes] = {}
    # For the monitor: when it was written, in Unix seconds, and the registry's `take_matches`.
    time: float | None = None
    matches: tuple[int, int] = (0, 0)

    def reports(self) -> Iterator[tuple[int, bytes]]:
        """Yield each valid event about an outcome, after its position."""
        for item in self.items:
            if isinstance(item, OutcomeItem) and (event := report_event(item)):
                yield item.position, self.corrections.get(item.position) or event


def number_of(item: RegistryItem | Invalid) -> int:
    """Give the number of the event that an item was read from."""
    return item.rejection["source"]["offset"] if isinstance(item, Invalid) else item.position


class JournalHead(msgspec.Struct, array_like=True):
    """How many events and entries the journal holds, and how many entries were delivered."""

    events: int = 0
    entries: int = 0
    delivered: int = 0


class Tally(msgspec.Struct, array_like=True):
    """Counts what `status` would otherwise read every output for.

    A release of format 1 does not keep it, so it may be behind when a folder is opened.
    """

    entries: int = 0
    unknown_subjects: int = 0  # in this season
    dropped: int = 0  # outcomes outside the traffic, which no entry tells of

    def add(self, lines: bytes) -> None:
        """Count the outputs of the next entry."""
        self.entries += 1
        if b'"unknown_subject"' not in lines and b'"restart"' not in lines:
            return
        for event in _read_marks(lines):
            if event.type == "rejection":
                if event.reason == "unknown_subject":
                    self.unknown_subjects += 1
            elif event.action == "restart" or event.restart:
                self.unknown_subjects = 0


class _TalliedFields(msgspec.Struct):
    """The fields of an output that the tally looks at."""

    type: str
    reason: str | None = None
    action: str | None = None
    restart: bool = False


_read_marks = msgspec.json.Decoder(_TalliedFields).decode_lines
