"""Edition 2's registry: several reports for a subject, terms of arrival, amendments and the end."""

from msgspec import Struct

from stream_alloc.engine.definition import Definition, StoredAmendments
from stream_alloc.engine.items import (
    AllocatorItem,
    AmendItem,
    ArrivalItem,
    ArrivalWithTerms,
    ControlItem,
    Enrol,
    EnrolWithTerms,
    FinishItem,
    ModelItem,
    Observe,
    OutcomeItem,
    RegistryItem,
    ReportItem,
    Revise,
)
from stream_alloc.engine.outcomes import MAX_REPORTS, OutcomeRecord, Refused
from stream_alloc.engine.registry import Registry, SubjectRow
from stream_alloc.engine.state import State
from stream_alloc.events import Output, RejectionReason
from stream_alloc.experiment import Experiment
from stream_alloc.policy.bin_numbers import NO_BIN


class _SubjectRow(SubjectRow, array_like=True, gc=False):
    """A subject with one plain outcome needs no `record`."""

    record: OutcomeRecord | None = None
    earlier_slots: list[tuple[int, int]] | None = None  # of reports that wait, besides `slot`

    def outcome_record(self) -> OutcomeRecord:
        return self.record or OutcomeRecord({"": self.value} if self.has_outcome else {})


class _Ending(Struct, array_like=True):
    is_finished: bool = False
    rolls_out: bool = False
    was_sent: bool = False  # even with an id that was refused, which the intake cannot know


class Edition2Registry(Registry):
    subject_row = _SubjectRow
    waiting_row = OutcomeItem | ReportItem

    def __init__(self, experiment: Experiment, state: State, *, leader: bool = True) -> None:
        super().__init__(experiment, state, leader=leader)
        self._amendments = StoredAmendments(state, b"m")
        self._ending = state.head(b"F", _Ending())
        self._follow(self._amendments.load(experiment))
        self._refused = state.table(b"x", tuple[RejectionReason, str])

    def _follow(self, definition: Definition) -> None:
        self.definition = definition.ended() if self._ending.was_sent else definition
        self._combine = definition.experiment.outcome.combine or "first"

    def _arrive(self, arrival: ArrivalItem, onward: list[AllocatorItem], out: list[Output]) -> None:
        terms = arrival.terms if type(arrival) is ArrivalWithTerms else None
        if terms is None and not self._ending.is_finished:
            Registry._arrive(self, arrival, onward, out)
            return
        subject = self._subjects[arrival.subject]
        if (subject is None or subject.bin is None) and self._turns_away(arrival, out):
            return
        first = len(onward)
        Registry._arrive(self, arrival, onward, out)
        if terms:
            enrol = onward[first]
            assert isinstance(enrol, Enrol)
            onward[first] = EnrolWithTerms(
                enrol.position, enrol.subject, enrol.bin, enrol.is_repeat, terms
            )

    def _conflicts(self, first: int, second: int) -> bool:
        """Only bins of the present grid can: a subject may return after the cuts have changed."""
        if first == second or NO_BIN in (first, second):
            return False
        return self.definition.bins.place(first) is not None

    def _turns_away(self, arrival: ArrivalItem, out: list[Output]) -> bool:
        """Before its bin is fixed, so that the subject can arrive again."""
        if self._ending.is_finished and not self._ending.rolls_out:
            self._reject(arrival, "finished", "the experiment has finished enrolling", out)
            return True
        if isinstance(arrival, ArrivalWithTerms):
            forced, allowed = arrival.terms.forced, arrival.terms.allowed
            possible = allowed if forced is None else [forced]
            if possible and all(each in self._head.withdrawn for each in possible):
                message = "every treatment that this subject may have is withdrawn"
                self._reject(arrival, "no_treatment_allowed", message, out)
                return True
        return False

    def _report(self, outcome: OutcomeItem, onward: list[AllocatorItem], out: list[Output]) -> None:
        subject = self._subjects[outcome.subject]
        if type(subject) is not _SubjectRow:
            self._wait(outcome, out)
        elif subject.bin is None:
            self._wait_again(subject, outcome, out)
        elif type(outcome) is OutcomeItem and not subject.has_outcome and not subject.record:
            subject.has_outcome, subject.value = True, outcome.value
            onward.append(Observe(self._head.position, subject.bin, outcome))
        else:
            self._revise(subject, subject.bin, outcome, onward, out)

    def _revise(
        self,
        subject: _SubjectRow,
        bin: int,
        report: OutcomeItem,
        onward: list[AllocatorItem],
        out: list[Output],
    ) -> None:
        record = subject.outcome_record()
        try:
            if not record.add(report, self._combine):
                return
        except Refused as refusal:
            self._reject(report, refusal.reason, refusal.message, out)
            return
        subject.record = record
        value = record.value(self._combine)
        onward.append(Revise(self._head.position, bin, report, value, record.state))

    def _wait_again(self, subject: _SubjectRow, report: OutcomeItem, out: list[Output]) -> None:
        """Nothing is combined yet, since the oldest may turn out to be too old."""
        slots = self._slots(subject)
        self._waiting.prefetch(slots)
        # With no id, an equal outcome in a later batch may be a new one.
        has_id, content = isinstance(report, ReportItem) and report.id, _content(report)
        copies = (slot for slot in slots if has_id or slot[0] == self._head.batch)
        if any(content == _content(self._waiting[slot]) for slot in copies):
            return
        if len(slots) >= MAX_REPORTS:
            message = f"subject has not arrived, and {MAX_REPORTS:,} of its outcomes are waiting"
            self._reject(report, "too_many_outcomes", message, out)
        elif slot := self._queue(report, out):
            subject.earlier_slots, subject.slot = slots, slot

    def _release(
        self, subject: SubjectRow, bin: int, onward: list[AllocatorItem], out: list[Output]
    ) -> None:
        assert isinstance(subject, _SubjectRow)
        slots, head = self._slots(subject), self._head
        subject.has_outcome, subject.value = False, None
        subject.slot = subject.earlier_slots = None
        self._waiting.prefetch(slots)
        for slot in slots:
            report = self._unqueue(slot)
            head.position += 1
            is_exclusion = isinstance(report, ReportItem) and report.kind == "exclude"
            if slot[0] >= head.batch - 1 or is_exclusion:
                self._report(report, onward, out)
                continue
            if isinstance(report, ReportItem) and report.id:
                subject.record = subject.outcome_record()
                if not subject.record.set_aside(report):
                    continue
            message = (
                f"it was sent in batch {slot[0]}, and the subject arrived in batch "
                f"{head.batch}, so the treatment cannot have caused it"
            )
            self._reject(report, "outcome_before_arrival", message, out)

    def _forget(self, report: OutcomeItem) -> None:
        """Reports expire oldest first, so the one in `slot` is the last to go."""
        subject = self._subjects[report.subject]
        assert isinstance(subject, _SubjectRow)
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
        if isinstance(control, FinishItem):
            self._ending.was_sent = True
            self._follow(self.definition)
        if not isinstance(control, AmendItem):
            super()._control(control, onward, out)
            return
        if not control.definition and not control.refusal:  # it has been made already
            return
        if control.definition:
            self._follow(self._amendments.add(self.definition, control))
            onward.append(control)
        elif control.refusal and self._leader:
            self._reject(control, "invalid_amendment", control.refusal, out)

    def _act(self, control: ControlItem, out: list[Output]) -> None:
        super()._act(control, out)
        if isinstance(control, FinishItem):
            if not self._ending.is_finished:
                self._close_batch(out)
            self._ending.is_finished, self._ending.rolls_out = True, control.roll_out

    def _refusal(self, control: ControlItem) -> tuple[RejectionReason, str] | None:
        refusal = super()._refusal(control)
        if control.action == "reinstate" and control.treatment not in self._head.withdrawn:
            refusal = (
                "not_withdrawn",
                "treatment is not withdrawn, and only `restart` undoes an elimination",
            )
        if control.action == "restart" and self._ending.is_finished:
            refusal = "finished", "the experiment has finished, so there is nothing to learn afresh"
        if refusal:
            self._refused[control.id] = refusal
        return refusal

    def _repeat(self, control: ControlItem, out: list[Output]) -> None:
        """A retry of a refused event is told so again."""
        if self._leader and (refusal := self._refused[control.id]):
            self._reject(control, refusal[0], f"{refusal[1]}; a new attempt needs a new id", out)

    def _signature(self, control: ControlItem) -> tuple[str, int | None]:
        if isinstance(control, FinishItem):
            return control.action, int(control.roll_out)
        return super()._signature(control)

    def _reject(
        self, item: RegistryItem, reason: RejectionReason, message: str, out: list[Output]
    ) -> None:
        if not (isinstance(item, ReportItem) and item.kind == "rejected"):  # the intake has
            super()._reject(item, reason, message, out)

    def _slots(self, subject: _SubjectRow) -> list[tuple[int, int]]:
        assert subject.slot
        return [*(subject.earlier_slots or ()), subject.slot]


def _content(report: OutcomeItem | None) -> object:
    if isinstance(report, ReportItem):
        return report.kind, report.id, report.value
    return report and report.value, None
