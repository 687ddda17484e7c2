"""How events are read: which spellings are one subject or one level, and what a wrapper holds.

Reading an id differently could give a subject a second treatment. So an experiment keeps the
reading of the format that it began in, even after an upgrade, and a released reading never changes.
"""

import re
import unicodedata
from dataclasses import dataclass

UUID_LENGTH = 36
_UUID = re.compile(r"\{?[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\}?", re.IGNORECASE | re.ASCII)
_NIL_UUID = "00000000-0000-0000-0000-000000000000"
_FIRST_PLACEHOLDERS = frozenset(["undefined", "null", "None", "NaN", "[object Object]"])
_LATER_PLACEHOLDERS = frozenset(
    [
        *(_NIL_UUID, f"{{{_NIL_UUID}}}", _NIL_UUID.replace("-", ""), "<nil>", "(null)", "<NA>"),
        *(
            spelling
            for word in ("anonymous", "undefined", "null", "none", "nan", "nil")
            for spelling in (word, word.title(), word.upper())
        ),
    ]
)


@dataclass(frozen=True)
class InputReading:
    """The rules by which one experiment reads what it is sent."""

    tidies_ids: bool = False  # spaces round an id, and the form of its accents, do not count
    folds_uuids: bool = False  # nor does a UUID's letter case
    placeholders: frozenset[str] = frozenset()  # what programs write when they have no id
    merges_padded_levels: bool = True  # the text "1.10" is the level "1.1"
    # A wrapper's own facts count: a row's columns and schema, and a CloudEvent's attributes.
    reads_envelopes: bool = False

    def spelling(self, subject: str) -> str:
        """Give a subject's id its one spelling, so that no two spellings get two treatments."""
        if self.tidies_ids:
            subject = unicodedata.normalize("NFC", subject.strip())
        may_fold = self.folds_uuids and len(subject) >= UUID_LENGTH
        return subject.lower() if may_fold and _UUID.fullmatch(subject) else subject


# By the format in which an experiment began.
READINGS = {
    1: InputReading(),
    2: InputReading(tidies_ids=True, placeholders=_FIRST_PLACEHOLDERS),
    3: InputReading(
        tidies_ids=True,
        folds_uuids=True,
        placeholders=_FIRST_PLACEHOLDERS | _LATER_PLACEHOLDERS,
        merges_padded_levels=False,
        reads_envelopes=True,
    ),
}
NEWEST_READING = READINGS[max(READINGS)]
