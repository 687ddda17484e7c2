"""Takes some subjects' ids out of a log, and leaves every decision as it was."""

import hmac
import re
from collections.abc import Collection, Iterable, Iterator

from msgspec.structs import replace

from stream_alloc.engine.intake import Invalid
from stream_alloc.engine.items import (
    AmendItem,
    ArrivalItem,
    ArrivalWithTerms,
    ControlItem,
    Details,
    ModelItem,
    OutcomeItem,
    RegistryItem,
    ReportItem,
    UnfitArrival,
    UpgradeItem,
)
from stream_alloc.events import Rejection
from stream_alloc.log.entries import number_of
from stream_alloc.log.rejections import is_of_arrival
from stream_alloc.transfer.passages import Answered, Passage

_ERASED = "erased"
_LONGEST_SHIFT_MS = 10**12  # about thirty years
_WORD_OR_MARK = re.compile(r"[^\W_]+|\S")
_SHORTEST_ID, _SHORTEST_NUMBER = 3, 6  # that is unlikely to stand in another id by chance


class Erasure:
    """Gives each of these subjects a new id, which nobody can work out without the `key`.

    Leaving a subject out would change the draws of everyone who came later.
    """

    def __init__(self, subjects: Collection[str], key: str, *, excludes: bool) -> None:
        self._key, self._excludes = key.encode(), excludes
        self._new_ids = {subject: self._new_id(subject) for subject in subjects}
        self._in_text = {subject.casefold(): new for subject, new in self._new_ids.items()}
        self._longest = max(map(len, self._in_text), default=0)

    def applied_to(self, passages: Iterable[Passage]) -> Iterator[Passage]:
        """Yield the log without the ids, and then an exclusion for each that was enrolled."""
        enrolled: dict[str, None] = {}
        last_number = 0
        for passage in passages:
            yield self._passage(passage)
            erased = (self._new_ids.get(each.subject) for each in passage.answered)
            enrolled |= dict.fromkeys(filter(None, erased))
            last_number = number_of(passage.read[-1])
        if enrolled and self._excludes:
            yield Passage(
                [
                    ReportItem(number, None, subject, None, "exclude", "erasure", _ERASED)
                    for number, subject in enumerate(enrolled, last_number + 1)
                ]
            )

    def _passage(self, passage: Passage) -> Passage:
        read, corrections = list(map(self._item, passage.read)), dict(passage.corrections)
        for old, new in zip(passage.read, read, strict=True):
            if old != new:  # so the event as it was sent must go too
                corrections.pop(number_of(old), None)
        answered = [Answered(self._new_ids.get(id, id), given) for id, given in passage.answered]
        return Passage(read, corrections, answered)

    def _item(self, item: RegistryItem | Invalid) -> RegistryItem | Invalid:
        if isinstance(item, Invalid):
            return Invalid(self._rejection(item.rejection))
        if isinstance(item, ModelItem | UpgradeItem):  # no user wrote any of it
            return item
        if isinstance(item, ControlItem):
            return self._control(item)
        if new_id := self._new_ids.get(item.subject):
            return self._of_erased_subject(item, new_id)
        if isinstance(item, ArrivalWithTerms | ReportItem):
            item = replace(item, details=self._details(item.details))
        if not isinstance(item, ReportItem):
            return item
        id = item.id and self._without_ids(item.id, owner=item.subject)
        return replace(item, id=id, reason=item.reason and self._without_ids(item.reason))

    def _of_erased_subject(self, item: ArrivalItem | OutcomeItem, new_id: str) -> RegistryItem:
        """Keep only what decides something, which for a time is its distance from the others."""
        if isinstance(item, ArrivalWithTerms | ReportItem):
            item = replace(item, details=self._only_order_of(item))
        if isinstance(item, ReportItem):  # its id may be the number of an order or a sample
            item.id = item.id and self._new_id(f"{item.subject}\0{item.id}")
            item.reason, item.parts = item.reason and _ERASED, None
        elif isinstance(item, UnfitArrival):  # the fault quotes a covariate
            item = replace(item, fault=item.fault and _ERASED)
        return replace(item, subject=new_id)

    def _only_order_of(self, item: ArrivalWithTerms | ReportItem) -> Details | None:
        """Move all of a subject's times by one secret span, so that its windows stay the same."""
        if item.details is None or item.details.moment is None:
            return None
        digest = hmac.digest(self._key, f"time\0{item.subject}".encode(), "sha256")
        shift = int.from_bytes(digest[:8]) % _LONGEST_SHIFT_MS
        if item.details.time is None:
            return Details(received=item.details.moment - shift)
        return Details(time=item.details.time - shift)

    def _details(self, details: Details | None) -> Details | None:
        """Take the erased ids out of what someone else's event says."""
        if details is None:
            return None
        by, ticket = (each and self._without_ids(each) for each in (details.by, details.ticket))
        unread = {self._without_ids(name): each for name, each in (details.unread or {}).items()}
        return replace(details, by=by, ticket=ticket, unread=unread or None)

    def _control(self, item: ControlItem) -> ControlItem:
        reason = item.reason and self._without_ids(item.reason)
        item = replace(item, details=self._details(item.details))
        item = replace(item, id=self._without_ids(item.id, owner=""), reason=reason)
        if isinstance(item, AmendItem) and item.refusal:
            item.refusal = self._without_ids(item.refusal)
        return item

    def _rejection(self, rejection: Rejection) -> Rejection:
        """Drop the text of an invalid event, which may hold an id in any form."""
        subject = rejection["subject"]
        return rejection | {
            "subject": subject and self._new_ids.get(subject, subject),
            "message": "the event was invalid, and its text has been erased",
            "event": '{"type":"arrival"}' if is_of_arrival(rejection) else "",
        }

    def _without_ids(self, text: str, owner: str | None = None) -> str:
        """Replace each erased id that stands in the text as whole words, in any letter case.

        With an `owner`, the text is the id of that subject's event. Changing it would let a repeat
        count twice, so a match that may be chance is left.
        """
        words, kept, copied_to = list(_WORD_OR_MARK.finditer(text)), "", 0
        for number, first in enumerate(words):
            if first.start() < copied_to:
                continue
            ends = [each.end() for each in words[number : number + self._longest]]
            for end in reversed(ends):
                found = text[first.start() : end].casefold()
                if found in self._in_text and (owner is None or _is_telling(found, owner)):
                    kept += text[copied_to : first.start()] + self._in_text[found]
                    copied_to = end
                    break
        return kept + text[copied_to:]

    def _new_id(self, text: str) -> str:
        digest = hmac.digest(self._key, text.encode(errors="surrogatepass"), "sha256")
        return f"{_ERASED}-{digest[:10].hex()}"


def _is_telling(id: str, owner: str) -> bool:
    shortest = _SHORTEST_NUMBER if id.isdigit() else _SHORTEST_ID
    return len(id) >= shortest and id not in owner.casefold()
