"""Counts the fields that events had and the experiment did not read."""

from collections.abc import Mapping
from dataclasses import dataclass, field

_MOST_FIELDS = 100  # beyond these, someone is using data as the names of fields


@dataclass
class UnreadField:
    """One field of one type of event."""

    events: int = 0
    fingerprints: set[int] = field(default_factory=set)  # so it had at least so many values


class UnreadFields(dict[tuple[str, str], UnreadField]):
    """The unread fields of a season, by the type of event and the field's name."""

    def add(self, type: str, unread: Mapping[str, int]) -> None:
        for name, fingerprint in unread.items():
            if (type, name) in self or len(self) < _MOST_FIELDS:
                found = self.setdefault((type, name), UnreadField())
                found.events += 1
                found.fingerprints.add(fingerprint)
