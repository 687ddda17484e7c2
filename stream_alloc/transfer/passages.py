"""A journal's log in the form in which it is written somewhere else, a passage at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from stream_alloc.engine.intake import Invalid
from stream_alloc.engine.items import RegistryItem, ReportItem, UnfitArrival
from stream_alloc.errors import Refusal
from stream_alloc.events import Rejection
from stream_alloc.log.entries import JournalEntry, number_of
from stream_alloc.log.journal import Journal, encode_lines
from stream_alloc.log.rejections import rejections_among

_ITEMS_A_PASSAGE = 2000


class Answered(NamedTuple):
    """The treatment that one arrival was told of."""

    subject: str
    treatment: str


@dataclass
class Passage:
    """Some consecutive items of a log, with what was published for them."""

    # With the intake's rejections in their places, since no replay gives those.
    read: list[RegistryItem | Invalid] = field(default_factory=list)
    corrections: dict[int, bytes] = field(default_factory=dict)
    answered: list[Answered] = field(default_factory=list)

    def check(self, replayed: Iterable[Answered]) -> None:
        """Refuse unless a replay of the items gave every subject the treatment that it was told."""
        if not set(replayed).issuperset(self.answered):
            raise Refusal(
                "a replay of the log does not give the treatments that were published. Check the "
                "experiment's file and secret, and run `stream-alloc audit`"
            )

    def record_in(self, journal: Journal) -> None:
        effects = journal.record_read(self.read, self.corrections)
        self.check(
            answered_in(encode_lines([each for effect in effects for each in effect.outputs]))
        )


def passages_of(entries: Iterable[JournalEntry]) -> Iterator[Passage]:
    """Read a log from its first entry. Small entries are joined, to need fewer writes."""
    passage, last_number = Passage(), 0
    for entry in entries:
        invalid = map(Invalid, _rejections_by_intake(entry, last_number))
        passage.read += sorted([*invalid, *entry.items], key=number_of)
        passage.corrections |= entry.corrections
        passage.answered += answered_in(entry.lines)
        last_number = max([last_number, *(item.position for item in entry.items)])
        if len(passage.read) >= _ITEMS_A_PASSAGE:
            yield passage
            passage = Passage()
    if passage.read:
        yield passage


def answered_in(lines: bytes) -> list[Answered]:
    """Pick the assignments out of some outputs, which are JSON Lines."""
    return [
        Answered(event.subject or "", event.treatment or "")
        for event in _read_outputs(lines)
        if event.type == "assignment"
    ]


def _rejections_by_intake(entry: JournalEntry, last_number: int) -> list[Rejection]:
    """Find the rejections of this entry's events that never reached the log.

    The allocator also calls an outcome invalid, but that one is in this entry or an earlier one.
    """
    logged = {item.position for item in entry.items if not _is_trace(item)}
    return [
        rejection
        for rejection in rejections_among(entry.lines.splitlines())
        if rejection["reason"] == "invalid_event"
        and rejection["source"]["offset"] > last_number
        and rejection["source"]["offset"] not in logged
    ]


def _is_trace(item: RegistryItem) -> bool:
    """Say whether an item only tells the log of an event that the intake rejected."""
    if isinstance(item, UnfitArrival):
        return item.fault is None
    return isinstance(item, ReportItem) and item.kind == "rejected"


class _AnswerFields(msgspec.Struct):
    """The fields of an output that tell who was given what."""

    type: str
    subject: str | None = None
    treatment: str | None = None


_read_outputs = msgspec.json.Decoder(_AnswerFields).decode_lines
