"""Stage three, keyed by bin: assign, count whole batches in order, and eliminate."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Generic, Protocol, TypeVar, cast

from stream_alloc.engine.control_steps import ControlCursor, ControlStep
from stream_alloc.engine.definition import Definition
from stream_alloc.engine.draws import Draws
from stream_alloc.engine.items import (
    AllocatorItem,
    ControlItem,
    Enrol,
    EnrolWithTerms,
    Observe,
    OutcomeItem,
    PlainEnrol,
    PlainObserve,
    ReviseFurther,
    Terms,
)
from stream_alloc.engine.outputs import OutputEvents
from stream_alloc.engine.rejections import reject
from stream_alloc.engine.rows import AllocatorState, AssignmentRow, BatchKey
from stream_alloc.engine.state import Reads, State, read_together
from stream_alloc.events import Assignment, Output, Status
from stream_alloc.experiment import Experiment
from stream_alloc.inputs.kinds import KINDS
from stream_alloc.policy import Policy, Stratum
from stream_alloc.policy.policy import StateT

RowT = TypeVar("RowT", bound=AssignmentRow)

_ALL_BINS = 0  # in the index of bins by batch, since batches start at 1
_BINS_A_READ = 100


class OpenBatches(Protocol):
    """Where a bin's batch keeps its outcomes until it is counted."""

    def fetch(self, keys: Iterable[BatchKey]) -> Reads: ...
    def fetch_to_count(self, keys: Sequence[BatchKey], due: int) -> Reads: ...
    def open(self, bin: int, batch: int, treatments: int) -> None: ...
    def is_open(self, bin: int, batch: int) -> bool: ...


class Allocator(ABC, Generic[StateT, RowT]):
    """Gives subjects their treatments, counts their outcomes, and drops beaten treatments.

    Every partition sees every control event, and the `leader` alone announces them. An edition says
    how a subject is drawn, and how an outcome is kept until it is counted.
    """

    shared_row: type[AllocatorState]
    assignment_row: type[RowT]
    definition: Definition
    _policy: Policy[StateT]
    _batches: OpenBatches
    _outputs: OutputEvents[StateT]

    def __init__(
        self, experiment: Experiment, secret: str, state: State, *, leader: bool = True
    ) -> None:
        """Begin from the log's first definition, and carry on from what `state` holds."""
        self._draws = Draws(secret, experiment.name)
        self._leader = leader
        # For a row that an older release saved. Where the registry is at hand, it can tell.
        self.is_known_as_excluded: Callable[[str], bool] = lambda subject: False
        self.shared = state.head(b"A", self.shared_row())
        self._set_up(experiment, state)
        self._given = state.table(b"g", self.assignment_row)
        self._bins = state.table(b"l", self._policy.bin_state)
        self._index = state.table(b"i", list[int])

    def fetch(self, items: Sequence[AllocatorItem]) -> Reads:
        """Load the rows that these items will need, in few round trips."""
        observed = [item for item in items if isinstance(item, Observe)]
        further = [item.outcome.subject for item in items if type(item) is ReviseFurther]
        enrolled = [item for item in items if isinstance(item, Enrol)]
        subjects = [item.outcome.subject for item in observed]
        repeats = [item.subject for item in enrolled if item.is_repeat]
        yield from self._given.fetch(subjects + repeats + further)
        bins = {item.bin for item in enrolled}
        yield from self._bins.fetch(bins)
        batch, states = self.shared.batch, self._bins
        batches = {
            (bin, batch)
            for bin in bins
            if (state := states[bin]) and batch in state.open_batches[-1:]
        }
        rows = zip(observed, map(self._given.get, subjects), strict=True)
        batches |= {(item.bin, row.batch) for item, row in rows if row}
        yield from self._batches.fetch(map(BatchKey._make, batches))

    def apply(self, item: AllocatorItem, out: list[Output]) -> None:
        """Add the events that the item causes."""
        # The usual items are told by their exact type, which is much quicker than `isinstance`.
        if type(item) is PlainEnrol:
            self._enrol(item, out)
        elif type(item) is PlainObserve or isinstance(item, Observe):
            self._observe(item, out)
        elif isinstance(item, Enrol):
            self._enrol(item, out)
        elif isinstance(item, ReviseFurther):
            self._observe_further(item, out)
        else:
            self.apply_control(item, ControlCursor(), sys.maxsize, out)

    def apply_control(
        self, control: ControlItem, cursor: ControlCursor, most_bins: int, out: list[Output]
    ) -> int:
        """Apply a control event to at most so many bins, and return how many it visited.

        It carries on from `cursor`. Apply nothing else until that is done.
        """
        steps, visited = self._control(control, out), 0
        while cursor.bins_left or cursor.steps_begun < len(steps):
            if not cursor.bins_left:
                cursor.bins_left = steps[cursor.steps_begun].begin() or []
                cursor.steps_begun += 1
                continue
            if visited >= most_bins:
                return visited
            some = cursor.bins_left[: most_bins - visited]
            visit = steps[cursor.steps_begun - 1].visit
            assert visit
            for bin, state in self._read(some):
                visit(bin, state, out)
            del cursor.bins_left[: len(some)]
            visited += len(some)
        cursor.is_done = True
        return visited

    @property
    def cached_bins(self) -> int:
        return len(self._bins)

    def status(self) -> list[Status]:
        return list(self.each_status())

    def each_status(self) -> Iterator[Status]:
        return (self._outputs.status(bin, state) for bin, state in self._read(self._bin_list()))

    def first_pending_batch(self) -> int:
        """Find the oldest batch that some bin has yet to count."""
        states = (state for _, state in self._read(self._bin_list()))
        waiting = (state.open_batches[0] for state in states if state.open_batches)
        return min(waiting, default=self.shared.batch)

    def chances(self, bin: int, allowed: Sequence[int] | None) -> dict[int, float]:
        """Give the long-run chances of the subject who has just been randomised in this bin."""
        return self._policy.probabilities(cast(StateT, self._bins[bin]), self.shared.withdrawn)

    def given_to(self, subject: str) -> RowT:
        """Look up what a subject who has been assigned was given."""
        return cast(RowT, self._given[subject])

    def assignment_of(self, subject: str, bin: int, terms: Terms | None = None) -> Assignment:
        """Give an assignment again, with what to give its subject now. Nothing changes."""
        out: list[Output] = []
        if terms:
            self._enrol(EnrolWithTerms(0, subject, bin, is_repeat=True, terms=terms), out)
        else:
            self._enrol(PlainEnrol(0, subject, bin, is_repeat=True), out)
        return cast(Assignment, out[0])

    def is_pending(self, subject: str, bin: int) -> bool:
        """Say whether the batch of this assigned subject has yet to be counted."""
        return self._is_open(bin, self.given_to(subject))

    @abstractmethod
    def _set_up(self, experiment: Experiment, state: State) -> None:
        """Set the definition, the policy, the open batches and the outputs."""

    @abstractmethod
    def _enrol(self, item: Enrol, out: list[Output]) -> None: ...

    @abstractmethod
    def _observe(self, item: Observe, out: list[Output]) -> None: ...

    @abstractmethod
    def _take_if_ready(self, bin: int, state: StateT, due: int, batch: int) -> list[Stratum] | None:
        """Remove the batch if it is complete, or is no later than the batch `due`."""

    @abstractmethod
    def _close_season(self, bin: int, state: StateT) -> None:
        """Account for the bin's open batches at a restart."""

    def _observe_further(self, item: ReviseFurther, out: list[Output]) -> None:
        raise AssertionError("this edition has only one outcome")

    def _open_bin(self, bin: int) -> StateT:
        """Return the bin's state, with the present batch open in it."""
        shared, state = self.shared, self._bins[bin]
        if state is None:
            state = self._bins[bin] = self._policy.new_bin(shared.withdrawn)
            self._list(_ALL_BINS, bin)
        if not state.open_batches or state.open_batches[-1] != shared.batch:
            self._batches.open(bin, shared.batch, len(state.assigned))
            state.open_batches.append(shared.batch)
            shared.to_review[bin] = None
            self._list(shared.batch, bin)
        return state

    def _reject_late(self, outcome: OutcomeItem, given: RowT, out: list[Output]) -> None:
        when = ", before a restart" if given.season < self.shared.season else ""
        message = f"subject is in batch {given.batch}, which has already been counted{when}"
        out.append(reject(self.definition.experiment, outcome, "late_outcome", message))

    def _control(self, control: ControlItem, out: list[Output]) -> list[ControlStep]:
        """List the steps of a control event.

        They must depend on the event alone, since they are asked for again to carry on.
        """
        if control.action == "boundary":
            return [ControlStep(partial(self._close_batch, control), self._review)]
        steps = [ControlStep(partial(self._intervene, control, out))]
        if control.action == "restart":
            steps.append(ControlStep(self._bin_list, self._end_season))
            steps.append(ControlStep(self._begin_season, self._reset))
        if KINDS[control.action].visits_every_bin:
            steps.append(ControlStep(self._bin_list, self._reconsider))
        return steps

    def _close_batch(self, boundary: ControlItem) -> list[int]:
        shared = self.shared
        shared.controls += 1
        bins = set(shared.to_review)
        due = self._due_batches(shared.batch - self.definition.experiment.deadline_batches)
        self._index.prefetch([*due, shared.batch + 1])
        for batch in due:
            bins.update(self._index[batch] or ())
            self._index.discard(batch)
        shared.batch += 1
        shared.last_boundary = boundary.time
        shared.to_review.clear()
        return sorted(bins)

    def _review(self, bin: int, state: StateT, out: list[Output]) -> None:
        shared = self.shared
        self._count(bin, state, self._last_due)
        if state.changed:
            state.changed = False
            for verdict in self._policy.review(self._place(bin), state, shared.withdrawn):
                out.append(self._outputs.elimination(bin, verdict))
            out.append(self._outputs.status(bin, state))

    @property
    def _last_due(self) -> int:
        """The latest batch whose deadline has passed."""
        return self.shared.batch - 1 - self.definition.experiment.deadline_batches

    def _due_batches(self, due: int) -> range:
        return range(max(1, due), due + 1)

    def _count(self, bin: int, state: StateT, due: int) -> None:
        self._policy.count_batches(state, partial(self._take_if_ready, bin, state, due))

    def _intervene(self, control: ControlItem, out: list[Output]) -> None:
        shared = self.shared
        shared.controls += 1
        if self._leader:
            out.append(self._outputs.control_action(control))
        shared.withdrawn = control.withdrawn_after(shared.withdrawn)

    def _reconsider(self, bin: int, state: StateT, out: list[Output]) -> None:
        for verdict in self._policy.reconsider(self._place(bin), state, self.shared.withdrawn):
            out.append(self._outputs.elimination(bin, verdict))
        state.changed = True
        self.shared.to_review[bin] = None
        out.append(self._outputs.status(bin, state))

    def _end_season(self, bin: int, state: StateT, out: list[Output]) -> None:
        if state.open_batches:
            self._close_season(bin, state)
            out.append(self._outputs.status(bin, state))

    def _begin_season(self) -> list[int]:
        self.shared.season += 1
        bins = self._bin_list()
        kept = [bin for bin in bins if self.definition.bins.place(bin) is not None]
        if kept != bins:
            self._index[_ALL_BINS] = kept
        return bins

    def _reset(self, bin: int, state: StateT, out: list[Output]) -> None:
        if self.definition.bins.place(bin) is None:  # an amendment has cut the bins differently
            self._bins.discard(bin)
            self.shared.to_review.pop(bin, None)
        else:
            self._bins[bin] = self._policy.new_bin(self.shared.withdrawn)

    def _place(self, bin: int) -> int:
        return self.definition.bins.place(bin) or 0

    def _is_open(self, bin: int, given: RowT) -> bool:
        return given.season == self.shared.season and self._batches.is_open(bin, given.batch)

    def _list(self, batch: int, bin: int) -> None:
        bins = self._index[batch]
        if bins is None:
            bins = self._index[batch] = []
        bins.append(bin)

    def _bin_list(self) -> list[int]:
        return sorted(self._index[_ALL_BINS] or ())

    def _read(self, bins: list[int]) -> Iterator[tuple[int, StateT]]:
        """Load the bins that have not been dropped, in a few round trips."""
        for start in range(0, len(bins), _BINS_A_READ):
            some = bins[start : start + _BINS_A_READ]
            self._bins.prefetch(some)
            found = [(bin, state) for bin in some if (state := self._bins[bin])]
            keys = [BatchKey(bin, each) for bin, state in found for each in state.open_batches[:2]]
            read_together(self._batches.fetch_to_count(keys, self._last_due))
            yield from found
