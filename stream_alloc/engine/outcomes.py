"""A subject's one outcome, made from all that has been reported about it."""

from math import fsum
from typing import Literal

from msgspec import Struct

from stream_alloc.engine.items import OutcomeItem, OutcomeState, ReportItem
from stream_alloc.events import RejectionReason
from stream_alloc.experiment.model import Outcome

MAX_REPORTS = 1000  # outcomes of one subject, and as many corrections


CountedState = Literal["reported", "clipped", "rejected", "excluded"]


def counted_as(
    rules: Outcome, value: float | None, state: OutcomeState = "reported"
) -> tuple[CountedState, float | None]:
    """Apply the experiment's range to a subject's outcome, and return its state and its value.

    The allocator and the results both call this, so they count every outcome alike.
    """
    if state != "reported":
        return state, None
    low, high = rules.range
    if value is None or low <= value <= high:
        return "reported", value
    if rules.beyond_range == "clip":
        return "clipped", min(high, max(low, value))
    return "rejected", None


class Refused(Exception):
    """Raised for a report that a subject's record cannot take, with its rejection's reason."""

    def __init__(self, reason: RejectionReason, message: str) -> None:
        self.reason, self.message = reason, message


class OutcomeRecord(Struct, array_like=True, gc=False):
    """All that has been reported about one subject. The order of the fields is stored."""

    outcomes: dict[str, float | None] = {}  # by id, or "" for one with none
    corrections: dict[str, float | None] = {}
    superseded: int = 0  # so many outcomes came before the last correction
    was_rejected: bool = False
    is_excluded: bool = False
    too_early: list[tuple[str, str]] = []  # the kind and id of each that came before the arrival

    def add(self, report: OutcomeItem, combine: str) -> bool:
        """Take a report, and say whether it is news. Raises `Refused` if it cannot be taken."""
        kind, id = (report.kind, report.id) if isinstance(report, ReportItem) else ("outcome", None)
        if (kind, id) in self.too_early:
            return False
        if kind == "exclude":
            is_news, self.is_excluded = not self.is_excluded, True
            return is_news
        if kind == "rejected":
            is_news, self.was_rejected = not self.was_rejected, True
            return is_news
        seen = self.corrections if kind == "correction" else self.outcomes
        if id in seen:
            if seen[id] == report.value:
                return False
            raise Refused(
                "conflicting_outcome",
                f"id was already used for the value {_shown(seen[id])}, which stands; to change "
                "it, send a `correction` with a new id",
            )
        if (
            kind == "outcome"
            and (combine == "first" or id is None)
            and (self.outcomes or self.corrections)
        ):
            known = [*self.outcomes.values(), *self.corrections.values()]
            if id is None and report.value in known:
                return False
            raise Refused(
                "conflicting_outcome",
                f"subject already has the outcome {_shown(known[-1])}, which stands; to change it "
                "send a `correction`, and to count several set `combine` under [outcome]",
            )
        if len(seen) >= MAX_REPORTS:
            message = f"subject has {MAX_REPORTS:,} {kind}s, which is the limit"
            raise Refused("too_many_outcomes", message)
        seen[id or ""] = report.value
        if kind == "correction":
            self.superseded = len(self.outcomes)
        return True

    def set_aside(self, report: ReportItem) -> bool:
        """Remember a report that came too early, so that it never counts. Say if it is news."""
        key = report.kind, report.id or ""
        is_news = key not in self.too_early
        if is_news:
            self.too_early.append(key)
        return is_news

    def value(self, combine: str) -> float | None:
        """Combine the reports into one outcome.

        A correction replaces all that came before it, and a null adds nothing.
        """
        last_correction = list(self.corrections.values())[-1:]
        later_outcomes = list(self.outcomes.values())[self.superseded :]
        known = [part for part in last_correction + later_outcomes if part is not None]
        if not known:
            return None
        if combine == "sum":
            return fsum(known)
        return max(known) if combine == "max" else known[-1]

    @property
    def state(self) -> OutcomeState:
        if self.is_excluded:
            return "excluded"
        return "reported" if self.outcomes or self.corrections else "rejected"


def _shown(value: float | None) -> str:
    return "null" if value is None else repr(value)
