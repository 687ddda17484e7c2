"""A subject's value of one outcome, made from all that has been reported about it."""

from math import fsum, inf
from operator import itemgetter
from typing import Literal

from msgspec import Struct

from stream_alloc.engine.items import OutcomeItem, OutcomeState, ReportItem
from stream_alloc.events import RejectionReason
from stream_alloc.experiment.outcomes import MeasuredOutcome

MAX_REPORTS = 1000  # outcomes of one subject, and as many corrections
_LAST_STEP = "s"  # among the stamps, the key of the exclusion or inclusion that stands


CountedState = Literal["reported", "clipped", "rejected", "excluded", "awaited"]


def counted_as(
    rules: MeasuredOutcome, value: float | None, state: OutcomeState = "reported"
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
    """All that has been reported of one subject's outcome. The order of the fields is stored."""

    outcomes: dict[str, float | None] = {}  # by id, or "" for one with none
    corrections: dict[str, float | None] = {}
    superseded: int = 0  # so many outcomes came before the last correction
    was_rejected: bool = False
    is_excluded: bool = False
    too_early: list[tuple[str, str]] = []  # the kind and id of each that came before the arrival
    # From format 3 on.
    steps: list[tuple[str, str]] = []  # the kind and id of each report that has no value
    stamps: dict[str, tuple[int, int]] = {}  # by `_key`: the broker's time, and the partition
    times: dict[str, int] = {}  # of the outcomes, by id, where their order goes by `time`

    def add(self, report: OutcomeItem, combine: str) -> bool:
        """Take a report, and say whether it is news. Raises `Refused` if it cannot be taken."""
        kind, id = (report.kind, report.id) if type(report) is ReportItem else ("outcome", None)
        if (kind, id) in self.too_early:
            return False
        if type(report) is ReportItem and (kind != "outcome" or report.change):
            if report.concerns_exclusion:
                return self._take_step(report)
            if kind == "covariates":
                return self._note_step(report)
            if report.change and (is_news := self._take_row(report)) is not None:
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
        if type(report) is ReportItem and report.received is not None:
            self._insert_by_time(report)
        else:
            seen[id or ""] = report.value
            if kind == "correction":
                self.superseded = len(self.outcomes)
        return True

    def _take_step(self, report: ReportItem) -> bool:
        """Take an exclusion or an inclusion. The one that was sent last stands."""
        excludes = report.kind == "exclude"
        if not self._note_step(report):
            return False
        is_news = not (excludes and self.is_excluded)
        if not self._was_sent_before(report, _LAST_STEP):
            self.is_excluded = excludes
            self._stamp(report, _LAST_STEP)
        return is_news

    def _note_step(self, report: ReportItem) -> bool:
        """Remember the id of a report that has no value. Say if it is new."""
        if report.id:
            if (report.kind, report.id) in self.steps:
                return False
            if len(self.steps) < MAX_REPORTS:
                self.steps.append((report.kind, report.id))
            elif report.kind != "exclude":  # nothing may stand in the way of an exclusion
                message = f"subject has {MAX_REPORTS:,} events with no value, which is the limit"
                raise Refused("too_many_outcomes", message)
        return True

    def _take_row(self, report: ReportItem) -> bool | None:
        """Take a new version of a database's row. Return None if it is like any other outcome."""
        key = report.id or ""
        if key in self.outcomes and (report.id or report.change == "update"):
            is_news, self.outcomes[key] = self.outcomes[key] != report.value, report.value
            return is_news
        return False if report.value is None else None  # a NULL may yet be filled in

    def _insert_by_time(self, report: ReportItem) -> None:
        """Put a report where it was sent, though another partition may have overtaken it."""
        id = report.id or ""
        outcomes_before = self._place(report, "outcome", self.outcomes)
        corrections_before = self._place(report, "correction", self.corrections)
        is_replaced = corrections_before < len(self.corrections)
        if report.kind == "correction":
            self.corrections = _inserted(self.corrections, corrections_before, id, report.value)
            if not is_replaced:
                self.superseded = max(self.superseded, outcomes_before)
        elif is_replaced:
            self.outcomes = _inserted(self.outcomes, self.superseded, id, report.value)
            self.superseded += 1
        else:
            place = max(outcomes_before, self.superseded)
            self.outcomes = _inserted(self.outcomes, place, id, report.value)
        self._stamp(report, _key(report.kind, id))

    def _place(self, report: ReportItem, kind: str, others: dict[str, float | None]) -> int:
        """Count the reports of one kind that come before this one."""
        place = len(others)
        for id in reversed(others):
            # When in doubt, a correction replaces an outcome of its own millisecond.
            wins_tie = (report.kind, kind) == ("outcome", "correction")
            if not self._was_sent_before(report, _key(kind, id), wins_tie):
                break
            place -= 1
        return place

    def _was_sent_before(self, report: ReportItem, key: str, wins_tie: bool = False) -> bool:
        if report.received is None or key not in self.stamps:
            return False
        time, partition = self.stamps[key]
        if partition == report.partition:  # it keeps its order, whatever the clock says
            return False
        return report.received <= time if wins_tie else report.received < time

    def _stamp(self, report: ReportItem, key: str) -> None:
        if report.received is not None and report.partition is not None:
            self.stamps[key] = report.received, report.partition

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
        last_correction, parts = [], list(self.outcomes.values())
        if self.corrections:
            last_correction = list(self.corrections.values())[-1:]
            parts[: self.superseded] = last_correction
        known = [part for part in parts if part is not None]
        if not known:
            return None
        if combine == "sum":
            return fsum(known)
        if combine == "max":
            return max(known)
        corrected = [part for part in last_correction if part is not None]
        later = known[len(corrected) :]
        if combine == "count":
            return fsum(corrected) + len(later)
        if combine == "mean":  # a corrected mean weighs as much as the outcomes that it replaced
            replaced = list(self.outcomes.values())[: self.superseded]
            weighted = corrected * max(1, len(replaced) - replaced.count(None)) + later
            return fsum(weighted) / len(weighted)
        if combine == "earliest" and corrected:
            return corrected[0]
        in_order = self._by_time(corrected) if self.times else known
        return in_order[0] if combine == "earliest" else in_order[-1]

    def _by_time(self, corrected: list[float]) -> list[float]:
        """Order the values that stand. A correction takes the place of the latest it replaced."""
        dated = [(self.times.get(id, -inf), value) for id, value in self.outcomes.items()]
        replaced, later = dated[: self.superseded], dated[self.superseded :]
        corrected_at = max((time for time, value in replaced if value is not None), default=-inf)
        standing = [(corrected_at, value) for value in corrected] + later
        return [value for _, value in sorted(standing, key=itemgetter(0)) if value is not None]

    @property
    def state(self) -> OutcomeState:
        if self.is_excluded:
            return "excluded"
        if self.outcomes or self.corrections:
            return "reported"
        return "rejected" if self.was_rejected else "awaited"


def _key(kind: str, id: str) -> str:
    return kind[0] + id


def _inserted(
    values: dict[str, float | None], place: int, id: str, value: float | None
) -> dict[str, float | None]:
    if place == len(values):
        values[id] = value
        return values
    items = list(values.items())
    return dict([*items[:place], (id, value), *items[place:]])


def _shown(value: float | None) -> str:
    return "null" if value is None else repr(value)
