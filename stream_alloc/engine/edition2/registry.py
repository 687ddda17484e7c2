"""Edition 2's registry: several reports for a subject, terms of arrival, amendments and the end."""

import hashlib

from msgspec import Struct, json

from stream_alloc.engine.definition import Definition, StoredChanges
from stream_alloc.engine.edition2.rows import Edition2Subject
from stream_alloc.engine.intake import NOT_IN_TRAFFIC
from stream_alloc.engine.items import (
    AllocatorItem,
    AmendItem,
    AnyOutcome,
    ArrivalItem,
    ArrivalWithTerms,
    ControlItem,
    Enrol,
    EnrolWithTerms,
    FinishItem,
    FurtherValue,
    ModelItem,
    OutcomeItem,
    PlainArrival,
    PlainObserve,
    PlainOutcome,
    RegistryItem,
    ReportItem,
    Revise,
    ReviseFurther,
    ShipItem,
    UnfitArrival,
    UpgradeItem,
)
from stream_alloc.engine.outcome_names import NamedOutcome
from stream_alloc.engine.outcomes import MAX_REPORTS, OutcomeRecord, Refused
from stream_alloc.engine.registry import Registry
from stream_alloc.engine.rows import SubjectRow
from stream_alloc.engine.state import State
from stream_alloc.events import Output, RejectionReason
from stream_alloc.experiment import Experiment
from stream_alloc.inputs.enrolment import EnrolmentState, enrolment_state
from stream_alloc.inputs.kinds import KINDS
from stream_alloc.inputs.traffic import is_in_traffic
from stream_alloc.policy.bin_numbers import NO_BIN


class _EnrolmentFlags(Struct, array_like=True):
    """Whether new subjects are taken. The order of the fields is a stored format."""

    is_finished: bool = False
    rolls_out: bool = False
    finish_was_sent: bool = False  # even with an id that was refused, which the intake cannot know
    # From format 3 on.
    is_paused: bool = False
    ship_was_sent: bool = False  # even with an id that was refused
    has_shipped: bool = False


class Edition2Registry(Registry):
    """Combines a subject's reports, and turns away the new subjects who cannot be enrolled."""

    subject_row = Edition2Subject
    waiting_row = AnyOutcome

    def __init__(self, experiment: Experiment, state: State, *, leader: bool = True) -> None:
        super().__init__(experiment, state, leader=leader)
        self._changes = StoredChanges(state, b"m")
        self._enrolment = state.head(b"F", _EnrolmentFlags())
        self._follow(self._changes.load(experiment))
        self._refused = state.table(b"x", tuple[RejectionReason, str])

    @property
    def enrolment(self) -> EnrolmentState:
        flags = self._enrolment
        return enrolment_state(
            is_paused=flags.is_paused, is_finished=flags.is_finished, rolls_out=flags.rolls_out
        )

    def is_excluded(self, subject: str) -> bool:
        row = self._subjects[subject]
        return isinstance(row, Edition2Subject) and bool(row.record and row.record.is_excluded)

    def _follow(self, definition: Definition) -> None:
        flags = self._enrolment
        if flags.finish_was_sent:
            definition = definition.ended(by_ship=flags.ship_was_sent)
        self.definition = definition
        self._outcomes = outcomes = definition.outcomes
        self._has_plain_outcomes = outcomes.changed_by("outcome", None) == [outcomes.primary]
        self._has_one_rule = not (outcomes.further or outcomes.has_windows)

    def _arrive(self, arrival: ArrivalItem, onward: list[AllocatorItem], out: list[Output]) -> None:
        flags = self._enrolment
        if type(arrival) is PlainArrival and not flags.finish_was_sent and not flags.is_paused:
            Registry._arrive(self, arrival, onward, out)
            return
        subject = self._subjects[arrival.subject]
        details = arrival.details if isinstance(arrival, ArrivalWithTerms) else None
        if subject is None or subject.bin is None:
            if self._turns_away(arrival, out):
                return
            if details and self._outcomes.has_windows:
                self._note_time(arrival.subject, details.moment)
        first = len(onward)
        Registry._arrive(self, arrival, onward, out)
        if isinstance(arrival, ArrivalWithTerms | UnfitArrival):
            enrol = onward[first]
            assert isinstance(enrol, Enrol)
            onward[first] = EnrolWithTerms(
                enrol.position, enrol.subject, enrol.bin, enrol.is_repeat, arrival.terms, details
            )

    def _note_time(self, name: str, time: int | None) -> None:
        """Keep a new subject's time of arrival, before any outcome that waited is judged by it."""
        subject = self._subjects[name] = self._subjects[name] or Edition2Subject(None)
        assert isinstance(subject, Edition2Subject)
        subject.arrived = time

    def _conflicts(self, first: int, second: int) -> bool:
        """Say whether a returning subject's bins disagree. They cannot if the cuts have changed."""
        if first == second or NO_BIN in (first, second):
            return False
        return self.definition.bins.place(first) is not None

    def _turns_away(self, arrival: ArrivalItem, out: list[Output]) -> bool:
        """Reject a new subject who cannot be enrolled. Nothing is kept, so it can come again."""
        if isinstance(arrival, UnfitArrival):
            if arrival.fault:
                self._reject(arrival, "invalid_event", arrival.fault, out)
            return True
        if self._enrolment.is_finished and not self._enrolment.rolls_out:
            self._reject(arrival, "finished", "the experiment has finished enrolling", out)
            return True
        # The intake lets everyone in after a `ship`, and cannot know if that was refused.
        is_unchecked = self._enrolment.ship_was_sent and not self._enrolment.has_shipped
        if is_unchecked and not is_in_traffic(self.definition.experiment, arrival.subject):
            self._reject(arrival, "not_in_traffic", NOT_IN_TRAFFIC, out)
            return True
        if self._enrolment.is_paused:
            message = "enrolment is paused: send this arrival again once it has resumed"
            self._reject(arrival, "paused", message, out)
            return True
        if isinstance(arrival, ArrivalWithTerms):
            wanted = arrival.terms.wanted
            if wanted and all(each in self._head.withdrawn for each in wanted):
                message = "every treatment that this subject may have is withdrawn"
                self._reject(arrival, "no_treatment_allowed", message, out)
                return True
        return False

    def _report(self, outcome: OutcomeItem, onward: list[AllocatorItem], out: list[Output]) -> None:
        subject = self._subjects[outcome.subject]
        if type(subject) is not Edition2Subject:
            self._wait(outcome, out)
        elif subject.bin is None:
            self._wait_again(subject, outcome, out)
        elif (
            type(outcome) is PlainOutcome
            and self._has_plain_outcomes
            and not subject.has_outcome
            and not subject.record
        ):
            subject.has_outcome, subject.value = True, outcome.value
            onward.append(PlainObserve(self._head.position, subject.bin, outcome))
        elif self._has_one_rule and not getattr(outcome, "name", None):
            self._revise_primary(subject, subject.bin, outcome, onward, out)
        else:
            self._revise(subject, subject.bin, outcome, onward, out)

    def _revise_primary(
        self,
        subject: Edition2Subject,
        bin: int,
        report: OutcomeItem,
        onward: list[AllocatorItem],
        out: list[Output],
    ) -> None:
        """Do as `_revise` would with one outcome and no window, but sooner."""
        record, combine = subject.outcome_record(None), self._outcomes.primary.combine
        try:
            is_news = record.add(report, combine)
        except Refused as refusal:
            self._reject(report, refusal.reason, refusal.message, out)
            return
        if is_news:
            subject.record, value = record, record.value(combine)
            onward.append(Revise(self._head.position, bin, report, value, record.state))

    def _revise(
        self,
        subject: Edition2Subject,
        bin: int,
        report: OutcomeItem,
        onward: list[AllocatorItem],
        out: list[Output],
    ) -> None:
        """Add a report to each outcome that it bears on. It is rejected only if none takes it."""
        outcomes, refusals = self._changed_by(report), []
        further: dict[str, FurtherValue] = {}
        for outcome in outcomes:
            record = subject.outcome_record(outcome.name)
            had_reported = record.state == "reported"
            try:
                if not _add(record, report, outcome, subject.arrived):
                    continue
            except Refused as refusal:
                refusals.append(refusal)
                continue
            subject.keep(outcome.name, record)
            value, state = record.value(outcome.combine), record.state
            if outcome.name is None:
                onward.append(Revise(self._head.position, bin, report, value, state))
            else:
                is_first = state == "reported" and not had_reported
                further[outcome.name] = FurtherValue(value, state, is_first)
        if further:
            self._head.position += 1
            onward.append(ReviseFurther(self._head.position, bin, report, further))
        elif not outcomes:
            self._reject(report, "invalid_event", "an amendment has removed this outcome", out)
        elif len(refusals) == len(outcomes):
            self._reject(report, refusals[0].reason, refusals[0].message, out)

    def _changed_by(self, report: OutcomeItem) -> list[NamedOutcome]:
        if isinstance(report, ReportItem):
            return self._outcomes.changed_by(report.kind, report.name)
        return self._outcomes.changed_by("outcome", None)

    def _wait_again(self, subject: Edition2Subject, report: OutcomeItem, out: list[Output]) -> None:
        """Queue one more report. None is combined yet, since the oldest may prove too old."""
        slots = self._slots(subject)
        self._waiting.prefetch(slots)
        # With no id, an equal outcome in a later batch may be a new one.
        has_id = isinstance(report, ReportItem) and bool(report.id)
        content = _content(report)
        copies = (slot for slot in slots if has_id or slot[0] == self._head.batch)
        is_copy = any(content == _content(self._waiting[slot]) for slot in copies)
        if is_copy and not _may_restore(report, [self._waiting[slot] for slot in slots]):
            return
        if len(slots) >= MAX_REPORTS:
            message = f"subject has not arrived, and {MAX_REPORTS:,} of its outcomes are waiting"
            self._reject(report, "too_many_outcomes", message, out)
        elif slot := self._queue(report, out):
            subject.earlier_slots, subject.slot = slots, slot

    def _release(
        self, subject: SubjectRow, bin: int, onward: list[AllocatorItem], out: list[Output]
    ) -> None:
        assert isinstance(subject, Edition2Subject)
        if subject.slot is None:  # the row holds only its time of arrival
            return
        slots, head = self._slots(subject), self._head
        subject.has_outcome, subject.value = False, None
        subject.slot = subject.earlier_slots = None
        self._waiting.prefetch(slots)
        for slot in slots:
            report = self._unqueue(slot)
            head.position += 1
            if slot[0] >= head.batch - 1 or self._may_come_early(report):
                self._report(report, onward, out)
                continue
            if (
                isinstance(report, ReportItem)
                and report.id
                and not self._set_aside(subject, report)
            ):
                continue
            message = (
                f"it was sent in batch {slot[0]}, and the subject arrived in batch "
                f"{head.batch}, so the treatment cannot have caused it"
            )
            self._reject(report, "outcome_before_arrival", message, out)

    def _may_come_early(self, report: OutcomeItem) -> bool:
        """Say whether a report holds, however long before its subject's arrival it was sent."""
        if not isinstance(report, ReportItem):
            return False
        has_window = any(each.window for each in self._changed_by(report)[:1])
        is_dated = report.kind == "outcome" and has_window and report.details is not None
        return is_dated or report.concerns_exclusion

    def _set_aside(self, subject: Edition2Subject, report: ReportItem) -> bool:
        """Make sure that a report never counts, even if it is sent again. Say if it is news."""
        is_news = False
        for outcome in self._changed_by(report):
            subject.keep(outcome.name, record := subject.outcome_record(outcome.name))
            is_news = record.set_aside(report) or is_news
        return is_news

    def _forget(self, report: OutcomeItem) -> None:
        """Drop a report that has expired. The oldest go first, so the one in `slot` is last."""
        subject = self._subjects[report.subject]
        assert isinstance(subject, Edition2Subject)
        if subject.earlier_slots:
            del subject.earlier_slots[0]
        else:
            super()._forget(report)

    def _control(
        self, control: ControlItem, onward: list[AllocatorItem], out: list[Output]
    ) -> None:
        if isinstance(control, ModelItem):  # the allocator knows whether it is new
            onward.append(control)
            return
        if KINDS[control.action].ends_enrolment:
            self._enrolment.finish_was_sent = True
            self._enrolment.ship_was_sent |= isinstance(control, ShipItem)
            self._follow(self.definition)
        if not isinstance(control, AmendItem):
            super()._control(control, onward, out)
        elif control.definition:
            # After a copy, the control topic repeats the copied amendments for the intake's sake.
            if all(each.id != control.id for each in self.definition.amendments):
                self._follow(self._changes.add(self.definition, control))
                onward.append(control)
        elif control.refusal and self._leader:
            self._reject(control, "invalid_amendment", control.refusal, out)

    def _act(self, control: ControlItem, out: list[Output]) -> None:
        super()._act(control, out)
        if control.action in ("pause", "resume"):
            self._enrolment.is_paused = control.action == "pause"
        elif isinstance(control, UpgradeItem):
            self._follow(self._changes.add(self.definition, control))
        elif isinstance(control, FinishItem | ShipItem):
            if control.closes_batch and not self._enrolment.is_finished:
                self._close_batch(out)
            self._enrolment.is_finished = True
            self._enrolment.has_shipped |= isinstance(control, ShipItem)
            self._enrolment.rolls_out = isinstance(control, ShipItem) or control.roll_out

    def _refusal(self, control: ControlItem) -> tuple[RejectionReason, str] | None:
        refusal = super()._refusal(control)
        if control.action == "reinstate" and control.treatment not in self._head.withdrawn:
            refusal = (
                "not_withdrawn",
                "treatment is not withdrawn, and only `restart` undoes an elimination",
            )
        if control.action == "restart" and self._enrolment.is_finished:
            refusal = "finished", "the experiment has finished, so there is nothing to learn afresh"
        if refusal:
            self._refused[control.id] = refusal
        return refusal

    def _repeat(self, control: ControlItem, out: list[Output]) -> None:
        """Refuse again a control event that was refused the first time."""
        if self._leader and (refusal := self._refused[control.id]):
            self._reject(control, refusal[0], f"{refusal[1]}; a new attempt needs a new id", out)

    def _signature(self, control: ControlItem) -> tuple[str, int | None]:
        if isinstance(control, FinishItem):
            return control.action, 1 if control.roll_out else 0
        if isinstance(control, ShipItem):
            content = json.encode([control.treatment, control.rules, control.everyone])
            return control.action, int.from_bytes(hashlib.blake2b(content, digest_size=7).digest())
        return super()._signature(control)

    def _reject(
        self, item: RegistryItem, reason: RejectionReason, message: str, out: list[Output]
    ) -> None:
        is_rejected_already = isinstance(item, ReportItem) and item.kind == "rejected"
        if not is_rejected_already:
            super()._reject(item, reason, message, out)

    def _slots(self, subject: Edition2Subject) -> list[tuple[int, int]]:
        assert subject.slot
        return [*(subject.earlier_slots or ()), subject.slot]


def _add(
    record: OutcomeRecord, report: OutcomeItem, outcome: NamedOutcome, arrived: int | None
) -> bool:
    """Add a report to one outcome's record, if it is inside any window. Say whether it is news."""
    if outcome.window is None or not isinstance(report, ReportItem) or report.kind != "outcome":
        return record.add(report, outcome.combine)
    time = report.details.moment if report.details else None
    # Either time is unknown only if the event came before an amendment added the window.
    if time is not None and arrived is not None and report.id not in record.outcomes:
        outcome.check_window(time, arrived)
    is_news = record.add(report, outcome.combine)
    if is_news and time is not None and outcome.combine in ("last", "earliest"):
        record.times[report.id or ""] = time
    return is_news


def _may_restore(copy: OutcomeItem, waiting: list[OutcomeItem | None]) -> bool:
    """Say whether a copy of a waiting report is news, since a later one has undone the first."""
    if not isinstance(copy, ReportItem):
        return False
    reports = [each for each in waiting if isinstance(each, ReportItem)]
    if copy.kind == "exclude" and not copy.id:
        return [each.kind for each in reports if each.concerns_exclusion][-1] == "include"
    versions = [
        each.value
        for each in reports
        if each.change and (each.name, each.id) == (copy.name, copy.id)
    ]
    return bool(copy.change and versions) and versions[-1] != copy.value


def _content(report: OutcomeItem | None) -> object:
    """Reduce a waiting report to what it says, so that a copy of it can be recognised."""
    assert report
    if isinstance(report, ReportItem):
        # Only its time tells an outcome inside a window from an equal one outside.
        time = report.details.moment if report.details and report.kind == "outcome" else None
        return report.kind, report.name, report.id, report.value, time
    return report.value
