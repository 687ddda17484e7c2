"""Stage two, keyed by subject: the first bin wins, and outcomes are routed to it."""

from collections.abc import Sequence

from msgspec import Struct

from stream_alloc.engine.items import (
    AllocatorItem,
    ArrivalItem,
    ControlItem,
    Enrol,
    Observe,
    OutcomeItem,
    RegistryItem,
)
from stream_alloc.engine.rejections import reject
from stream_alloc.engine.state import State
from stream_alloc.events import Output
from stream_alloc.experiment import Experiment
from stream_alloc.policy import Bins

MAX_WAITING = 100_000


class _Subject(Struct, array_like=True, gc=False):
    bin: int | None
    has_outcome: bool = False
    value: float | None = None
    # Until the subject arrives: the key of its outcome among the waiting ones.
    slot: tuple[int, int] | None = None


class _Queue(Struct, array_like=True):
    """The outcomes that began to wait in one batch."""

    slots: int = 0
    waiting: int = 0


class _Head(Struct, array_like=True):
    batch: int = 1
    position: int = 0
    withdrawn: list[int] = []
    queues: dict[int, _Queue] = {}
    overdue: int = 0  # outcomes that are still waiting after a boundary


class Registry:
    """Every partition sees every control event, and the `leader` alone rejects the bad ones."""

    def __init__(self, experiment: Experiment, state: State, *, leader: bool = True) -> None:
        self._experiment = experiment
        self._bins = Bins(experiment)
        self._leader = leader
        self._head = state.head(b"R", _Head())
        self._subjects = state.table(b"s", _Subject)
        self._waiting = state.table(b"w", OutcomeItem)
        self._controls = state.table(b"c", tuple[str, int | None])

    def prefetch(self, items: Sequence[RegistryItem]) -> None:
        subjects = [item.subject for item in items if not isinstance(item, ControlItem)]
        self._subjects.prefetch(subjects)
        if self._head.queues:
            rows = map(self._subjects.get, subjects)
            self._waiting.prefetch(row.slot for row in rows if row and row.slot)

    def apply(self, item: RegistryItem, onward: list[AllocatorItem], out: list[Output]) -> None:
        """Add what the item causes: work for the allocator, and events to publish."""
        # An item causes at most two for the allocator.
        self._head.position += 2
        if isinstance(item, ArrivalItem):
            self._arrive(item, onward, out)
        elif isinstance(item, OutcomeItem):
            self._report(item, onward, out)
        elif self._takes_effect(item, out):
            if item.action == "boundary":
                self._close_batch(out)
            onward.append(item)

    def _arrive(self, arrival: ArrivalItem, onward: list[AllocatorItem], out: list[Output]) -> None:
        name, bin, position = arrival.subject, arrival.bin, self._head.position
        subject = self._subjects[name]
        if subject is None:
            self._subjects[name] = _Subject(bin)
            onward.append(Enrol(position, name, bin, False))
        elif subject.bin is None:
            subject.bin = bin
            onward.append(Enrol(position, name, bin, False))
            onward.append(Observe(position + 1, bin, self._stop_waiting(subject)))
        else:
            onward.append(Enrol(position, name, subject.bin, True))
            if bin != subject.bin:
                first, second = self._bins.label(subject.bin), self._bins.label(bin)
                message = f"covariates give the bin {second!r}, but the first, {first!r}, stands"
                out.append(reject(self._experiment, arrival, "conflicting_arrival", message))

    def _report(self, outcome: OutcomeItem, onward: list[AllocatorItem], out: list[Output]) -> None:
        subject = self._subjects[outcome.subject]
        if subject is None:
            self._wait(outcome, out)
        elif not subject.has_outcome and subject.bin is not None:
            subject.has_outcome, subject.value = True, outcome.value
            onward.append(Observe(self._head.position, subject.bin, outcome))
        elif subject.value != outcome.value:
            first = "null" if subject.value is None else repr(subject.value)
            message = f"value differs from this subject's first outcome, {first}, which stands"
            out.append(reject(self._experiment, outcome, "conflicting_outcome", message))

    def _wait(self, outcome: OutcomeItem, out: list[Output]) -> None:
        head = self._head
        # The open batch is exempt: in a backlog, outcomes are often read before their arrivals.
        if head.overdue >= MAX_WAITING:
            message = f"subject has not arrived, and {MAX_WAITING:,} outcomes are already waiting"
            out.append(reject(self._experiment, outcome, "too_many_waiting", message))
            return
        queue = head.queues.setdefault(head.batch, _Queue())
        slot = (head.batch, queue.slots)
        queue.slots += 1
        queue.waiting += 1
        self._waiting[slot] = outcome
        self._subjects[outcome.subject] = _Subject(None, True, outcome.value, slot)

    def _stop_waiting(self, subject: _Subject) -> OutcomeItem:
        head, slot, subject.slot = self._head, subject.slot, None
        outcome = self._waiting[slot]
        assert slot and outcome
        self._waiting.discard(slot)
        batch = slot[0]
        head.overdue -= batch < head.batch
        head.queues[batch].waiting -= 1
        if not head.queues[batch].waiting:
            del head.queues[batch]
        return outcome

    def _close_batch(self, out: list[Output]) -> None:
        head, deadline = self._head, self._experiment.deadline_batches
        due = head.batch - deadline
        head.overdue += head.queues.get(head.batch, _Queue()).waiting
        head.batch += 1
        slots = [(due, slot) for slot in range(head.queues.get(due, _Queue()).slots)]
        self._waiting.prefetch(slots)
        expired = [outcome for slot in slots if (outcome := self._waiting[slot])]
        self._subjects.prefetch(outcome.subject for outcome in expired)
        message = f"subject had not arrived when batch {head.batch - 1} closed"
        for outcome in expired:
            subject = self._subjects[outcome.subject]
            assert subject
            self._stop_waiting(subject)
            self._subjects.discard(outcome.subject)
            out.append(reject(self._experiment, outcome, "unknown_subject", message))

    def _takes_effect(self, control: ControlItem, out: list[Output]) -> bool:
        seen = self._controls[control.id]
        if seen is not None:
            # Silence would let an operator believe that a treatment had been withdrawn.
            if seen != (control.action, control.treatment) and self._leader:
                message = f"id was already used by a different control event, a {seen[0]}"
                out.append(reject(self._experiment, control, "conflicting_control", message))
            return False
        self._controls[control.id] = (control.action, control.treatment)
        withdrawn = control.withdrawn_after(self._head.withdrawn)
        if len(withdrawn) == len(self._experiment.treatments):
            if self._leader:
                message = "treatment is the last one that is not withdrawn"
                out.append(reject(self._experiment, control, "last_treatment", message))
            return False
        self._head.withdrawn = withdrawn
        return True
