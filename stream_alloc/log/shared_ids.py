"""Gathers the signs that several people have been enrolled under one id."""

from bisect import insort

from stream_alloc.events import Rejection
from stream_alloc.experiment.covariates import MISSING
from stream_alloc.inputs.readings import NEWEST_READING
from stream_alloc.log.subjects import Subject

MOST_IDS = 100  # of each kind


class SharedIds:
    """Keeps the first few suspect ids in sorted order, so that the replay's order has no effect."""

    def __init__(self) -> None:
        self.placeholders: list[str] = []  # which only an older experiment enrols
        self.in_other_groups: list[str] = []  # they came back with other balancing covariates
        self.in_other_bins: list[str] = []
        self.returns = 0
        self.returns_in_other_bins = 0

    def add_subject(self, id: str) -> None:
        if id in NEWEST_READING.placeholders:
            _add(self.placeholders, id)

    def add_return(self, subject: Subject, balance: tuple[str, ...]) -> None:
        """Compare a return's balancing covariates with those of the first arrival."""
        first = subject.draw.balance if subject.draw else ()
        for parts in zip(first, balance, strict=False):
            is_known = not any(part.endswith(f"={MISSING}") for part in parts)
            if is_known and parts[0] != parts[1]:
                _add(self.in_other_groups, subject.id)

    def add_rejection(self, rejection: Rejection) -> None:
        if rejection["reason"] == "conflicting_arrival" and rejection["subject"]:
            self.returns_in_other_bins += 1
            _add(self.in_other_bins, rejection["subject"])


def _add(ids: list[str], id: str) -> None:
    if id not in ids:
        insort(ids, id)
        del ids[MOST_IDS:]
