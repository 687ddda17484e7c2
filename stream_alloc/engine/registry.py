"""Stage two, keyed by subject: the first bin wins, and outcomes are routed to it."""

from collections.abc import Sequence
from itertools import takewhile
from typing import Any, ClassVar

from msgspec import Struct

from stream_alloc.engine.definition import Definition
from stream_alloc.engine.edition1.rows import Edition1Subject
from stream_alloc.engine.items import (
    AllocatorItem,
    ArrivalItem,
    ControlItem,
    OutcomeItem,
    PlainArrival,
    PlainEnrol,
    PlainObserve,
    PlainOutcome,
    RegistryItem,
    ReportItem,
)
from stream_alloc.engine.rejections import reject
from stream_alloc.engine.rows import SubjectRow
from stream_alloc.engine.state import Reads, State, StateTable
from stream_alloc.events import Output, RejectionReason
from stream_alloc.experiment import Experiment
from stream_alloc.inputs.enrolment import EnrolmentState

MAX_WAITING = 100_000


class _WaitingOutcomes(Struct, array_like=True):
    """The outcomes that began to wait in one batch."""

    slots: int = 0
    waiting: int = 0


class _RegistryHead(Struct, array_like=True):
    """What a partition of the registry keeps besides its subjects."""

    batch: int = 1
    position: int = 0
    withdrawn: list[int] = []
    queues: dict[int, _WaitingOutcomes] = {}
    overdue: int = 0  # outcomes that are still waiting after a boundary


class Registry:
    """Remembers each subject's bin, and passes its arrivals and outcomes on to that bin.

    Every partition sees every control event, and the `leader` alone rejects the bad ones.
    """

    subject_row: ClassVar[type[SubjectRow]] = Edition1Subject
    waiting_row: ClassVar[Any] = PlainOutcome

    def __init__(self, experiment: Experiment, state: State, *, leader: bool = True) -> None:
        """Begin from the log's first definition, and carry on from what `state` holds."""
        self.definition = Definition.first(experiment)
        self._leader = leader
        self._head = state.head(b"R", _RegistryHead())
        self._subjects = state.table(b"s", self.subject_row)
        self._waiting: StateTable[Any, OutcomeItem] = state.table(b"w", self.waiting_row)
        self._controls = state.table(b"c", tuple[str, int | None])
        self._reports = self._unmatched = 0  # since `take_matches`, and in memory only

    @property
    def enrolment(self) -> EnrolmentState:
        """How new subjects are received. Edition 1 takes them for ever."""
        return "open"

    def take_matches(self) -> tuple[int, int]:
        """Count the outcomes since the last call that found their subject, and those that did not.

        One that waited counts as found once its subject comes, so the second can be negative.
        """
        matches = self._reports - self._unmatched, self._unmatched
        self._reports = self._unmatched = 0
        return matches

    def has_seen_control(self, id: str) -> bool:
        return self._controls[id] is not None

    def bin_of(self, subject: str) -> int | None:
        """Look up a subject's bin, which is None if it has not arrived."""
        row = self._subjects[subject]
        return row.bin if row else None

    def is_excluded(self, subject: str) -> bool:
        """Say whether a subject is excluded, which none can be in edition 1."""
        return False

    def refusal_of_withdrawal(self, control: ControlItem) -> tuple[RejectionReason, str] | None:
        """Refuse a control event that would leave no treatment to give. Nothing changes."""
        withdrawn = control.withdrawn_after(self._head.withdrawn)
        if len(withdrawn) == len(self.definition.experiment.treatments):
            return "last_treatment", "treatment is the last one that is not withdrawn"
        return None

    def fetch(self, items: Sequence[RegistryItem]) -> Reads:
        """Load the rows that these items will need, in few round trips."""
        subjects = [item.subject for item in items if not isinstance(item, ControlItem)]
        yield from self._subjects.fetch(subjects)
        if self._head.queues:
            rows = map(self._subjects.get, subjects)
            yield from self._waiting.fetch(row.slot for row in rows if row and row.slot)

    def apply(self, item: RegistryItem, onward: list[AllocatorItem], out: list[Output]) -> None:
        """Add what the item causes: work for the allocator, and events to publish."""
        # Room for an enrolment and the outcome that waited for it.
        self._head.position += 2
        # The usual items are told by their exact type, which is much quicker than `isinstance`.
        if type(item) is PlainArrival:
            self._arrive(item, onward, out)
        elif type(item) is PlainOutcome or isinstance(item, OutcomeItem):
            if type(item) is PlainOutcome or _is_valid_outcome(item):
                self._reports += 1
            self._report(item, onward, out)
        elif isinstance(item, ArrivalItem):
            self._arrive(item, onward, out)
        else:
            self._control(item, onward, out)

    def _arrive(self, arrival: ArrivalItem, onward: list[AllocatorItem], out: list[Output]) -> None:
        name, bin, position = arrival.subject, arrival.bin, self._head.position
        subject = self._subjects[name]
        if subject is None:
            self._subjects[name] = self.subject_row(bin)
            onward.append(PlainEnrol(position, name, bin, False))
        elif subject.bin is None:
            subject.bin = bin
            onward.append(PlainEnrol(position, name, bin, False))
            self._release(subject, bin, onward, out)
        else:
            onward.append(PlainEnrol(position, name, subject.bin, True))
            if self._conflicts(subject.bin, bin):
                first, second = map(self.definition.bins.label, (subject.bin, bin))
                message = f"covariates give the bin {second!r}, but the first, {first!r}, stands"
                self._reject(arrival, "conflicting_arrival", message, out)

    def _conflicts(self, first: int, second: int) -> bool:
        return first != second

    def _report(self, outcome: OutcomeItem, onward: list[AllocatorItem], out: list[Output]) -> None:
        subject = self._subjects[outcome.subject]
        if subject is None:
            self._wait(outcome, out)
        elif not subject.has_outcome and subject.bin is not None:
            subject.has_outcome, subject.value = True, outcome.value
            onward.append(PlainObserve(self._head.position, subject.bin, outcome))
        elif subject.value != outcome.value:
            first = "null" if subject.value is None else repr(subject.value)
            message = f"value differs from this subject's first outcome, {first}, which stands"
            self._reject(outcome, "conflicting_outcome", message, out)

    def _wait(self, outcome: OutcomeItem, out: list[Output]) -> None:
        if slot := self._queue(outcome, out):
            self._subjects[outcome.subject] = self.subject_row(None, True, outcome.value, slot)

    def _release(
        self, subject: SubjectRow, bin: int, onward: list[AllocatorItem], out: list[Output]
    ) -> None:
        """Pass on what was waiting for the subject to arrive."""
        slot, subject.slot = subject.slot, None
        assert slot
        onward.append(PlainObserve(self._head.position + 1, bin, self._unqueue(slot)))

    def _forget(self, outcome: OutcomeItem) -> None:
        self._subjects.discard(outcome.subject)

    def _queue(self, outcome: OutcomeItem, out: list[Output]) -> tuple[int, int] | None:
        head = self._head
        if _is_valid_outcome(outcome):
            self._unmatched += 1
        # The open batch is exempt: in a backlog, outcomes are often read before their arrivals.
        if head.overdue >= MAX_WAITING:
            message = f"subject has not arrived, and {MAX_WAITING:,} outcomes are already waiting"
            self._reject(outcome, "too_many_waiting", message, out)
            return None
        queue = head.queues.setdefault(head.batch, _WaitingOutcomes())
        slot = (head.batch, queue.slots)
        queue.slots += 1
        queue.waiting += 1
        self._waiting[slot] = outcome
        return slot

    def _unqueue(self, slot: tuple[int, int]) -> OutcomeItem:
        head, outcome, batch = self._head, self._waiting[slot], slot[0]
        assert outcome
        self._waiting.discard(slot)
        if _is_valid_outcome(outcome):
            self._unmatched -= 1
        if batch < head.batch:
            head.overdue -= 1
        head.queues[batch].waiting -= 1
        if not head.queues[batch].waiting:
            del head.queues[batch]
        return outcome

    def _close_batch(self, out: list[Output]) -> None:
        head = self._head
        due = head.batch - self.definition.experiment.deadline_batches
        head.overdue += head.queues.get(head.batch, _WaitingOutcomes()).waiting
        head.batch += 1
        batches = takewhile(lambda batch: batch <= due, head.queues)
        slots = [(batch, slot) for batch in batches for slot in range(head.queues[batch].slots)]
        self._waiting.prefetch(slots)
        expired = [self._unqueue(slot) for slot in slots if self._waiting[slot]]
        self._unmatched += len(list(filter(_is_valid_outcome, expired)))  # they never found one
        self._subjects.prefetch(outcome.subject for outcome in expired)
        message = f"subject had not arrived when batch {head.batch - 1} closed"
        for outcome in expired:
            self._forget(outcome)
            self._reject(outcome, "unknown_subject", message, out)

    def _control(
        self, control: ControlItem, onward: list[AllocatorItem], out: list[Output]
    ) -> None:
        seen = self._controls[control.id]
        if seen is None:
            self._controls[control.id] = self._signature(control)
            if not (refusal := self._refusal(control)):
                self._act(control, out)
                onward.append(control)
            elif self._leader:
                self._reject(control, *refusal, out)
        elif seen == self._signature(control):
            self._repeat(control, out)
        elif self._leader:
            # Silence would let an operator believe that a treatment had been withdrawn.
            message = f"id was already used by a different control event, a {seen[0]}"
            self._reject(control, "conflicting_control", message, out)

    def _signature(self, control: ControlItem) -> tuple[str, int | None]:
        """Sum up a control event, to tell a repeat from another event with the same id."""
        return control.action, control.treatment

    def _refusal(self, control: ControlItem) -> tuple[RejectionReason, str] | None:
        """Say why a new control event cannot act, or return None if it can."""
        return self.refusal_of_withdrawal(control)

    def _act(self, control: ControlItem, out: list[Output]) -> None:
        self._head.withdrawn = control.withdrawn_after(self._head.withdrawn)
        if control.action == "boundary":
            self._close_batch(out)

    def _repeat(self, control: ControlItem, out: list[Output]) -> None:
        """Answer a control event that was seen before. Edition 1 says nothing."""

    def _reject(
        self, item: RegistryItem, reason: RejectionReason, message: str, out: list[Output]
    ) -> None:
        out.append(reject(self.definition.experiment, item, reason, message))


def _is_valid_outcome(item: OutcomeItem) -> bool:
    """Tell an outcome from an invalid one or a correction, which is no sign of a sound feed."""
    return not isinstance(item, ReportItem) or item.kind == "outcome"
