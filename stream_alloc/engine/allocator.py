"""Stage three, keyed by bin: assign, count whole batches in order, and eliminate."""

from collections.abc import Sequence
from functools import partial
from typing import cast

from stream_alloc.engine.draws import Draws
from stream_alloc.engine.editions import edition_of
from stream_alloc.engine.items import AllocatorItem, ControlItem, Enrol, Observe
from stream_alloc.engine.open_batches import BatchKey
from stream_alloc.engine.outputs import OutputEvents
from stream_alloc.engine.rejections import reject
from stream_alloc.engine.rows import AllocatorState, AssignmentRow
from stream_alloc.engine.state import State
from stream_alloc.events import Output, Status
from stream_alloc.experiment import Experiment
from stream_alloc.policy import BinState

_ALL_BINS = 0  # in the index of bins by batch, since batches start at 1


class Allocator:
    """Every partition sees every control event, and the `leader` alone announces them."""

    def __init__(
        self, experiment: Experiment, secret: str, state: State, *, leader: bool = True
    ) -> None:
        edition = edition_of(experiment)
        self._experiment = experiment
        self._policy = edition.policy(experiment)
        self._draws = Draws(secret, experiment.name)
        self._leader = leader
        self.shared = state.head(b"A", AllocatorState())
        self._outputs = OutputEvents(experiment, self._policy, self.shared)
        self._given = state.table(b"g", AssignmentRow)
        self._bins = state.table(b"l", self._policy.bin_state)
        self._batches = edition.open_batches(state)
        self._index = state.table(b"i", list[int])

    def prefetch(self, items: Sequence[AllocatorItem]) -> None:
        observed = [item for item in items if isinstance(item, Observe)]
        enrolled = [item for item in items if isinstance(item, Enrol)]
        subjects = [item.outcome.subject for item in observed]
        self._given.prefetch(subjects + [item.subject for item in enrolled if item.is_repeat])
        bins = {item.bin for item in enrolled}
        self._bins.prefetch(bins)
        batches = {(bin, self.shared.batch) for bin in bins}
        rows = zip(observed, map(self._given.get, subjects), strict=True)
        batches |= {(item.bin, row.batch) for item, row in rows if row}
        self._batches.prefetch(map(BatchKey._make, batches))

    def apply(self, item: AllocatorItem, out: list[Output]) -> None:
        """Add the events that the item causes."""
        if isinstance(item, Enrol):
            given = self._given[item.subject] if item.is_repeat else self._assign(item)
            assert given
            out.append(self._outputs.assignment(item.subject, item.bin, given))
        elif isinstance(item, Observe):
            self._observe(item, out)
        else:
            self.shared.controls += 1
            if item.action == "boundary":
                self._close_batch(item, out)
            else:
                self._intervene(item, out)

    def status(self) -> list[Status]:
        return [self._outputs.status(bin, state) for bin, state in self._all_bins().items()]

    def is_pending(self, subject: str, bin: int) -> bool:
        """Whether the batch of this assigned subject has yet to be counted."""
        return self._is_open(bin, cast(AssignmentRow, self._given[subject]))

    def _assign(self, item: Enrol) -> AssignmentRow:
        shared, bin = self.shared, item.bin
        state = self._bins[bin]
        if state is None:
            state = self._bins[bin] = self._policy.new_bin(shared.withdrawn)
            self._list(_ALL_BINS, bin)
        if not state.open_batches or state.open_batches[-1] != shared.batch:
            self._batches.open(bin, shared.batch, len(state.assigned))
            state.open_batches.append(shared.batch)
            shared.to_review[bin] = None
            self._list(shared.batch, bin)
        choice = self._policy.choose(state, self._draws.draw(shared.season, bin, state.subjects))
        state.add_subjects(choice.treatment, 1)
        given = AssignmentRow(choice.treatment, shared.batch, choice.probability, shared.season)
        self._batches.enrol(bin, given)
        self._given[item.subject] = given
        return given

    def _observe(self, item: Observe, out: list[Output]) -> None:
        outcome = item.outcome
        given = self._given[outcome.subject]
        assert given
        if not self._is_open(item.bin, given):
            when = ", before a restart" if given.season < self.shared.season else ""
            message = f"subject is in batch {given.batch}, which has already been counted{when}"
            out.append(reject(self._experiment, outcome, "late_outcome", message))
        elif self._batches.observe(item.bin, given, outcome.value):
            self.shared.to_review[item.bin] = None

    def _close_batch(self, boundary: ControlItem, out: list[Output]) -> None:
        shared = self.shared
        due = shared.batch - self._experiment.deadline_batches
        bins = set(shared.to_review)
        if due > 0:
            bins.update(self._index[due] or ())
            self._index.discard(due)
        shared.batch += 1
        shared.last_boundary = boundary.time
        shared.to_review.clear()
        for bin, state in self._read_bins(sorted(bins)).items():
            self._count(bin, state, due)
            if state.changed:
                state.changed = False
                for verdict in self._policy.review(bin, state, shared.withdrawn):
                    out.append(self._outputs.elimination(bin, verdict))
                out.append(self._outputs.status(bin, state))

    def _count(self, bin: int, state: BinState, due: int) -> None:
        self._policy.count_batches(state, partial(self._batches.take_if_ready, bin, due))

    def _intervene(self, control: ControlItem, out: list[Output]) -> None:
        shared = self.shared
        if self._leader:
            out.append(self._outputs.control_action(control))
        shared.withdrawn = control.withdrawn_after(shared.withdrawn)
        if control.action == "restart":
            self._restart(out)
        for bin, state in self._all_bins().items():
            self._policy.update_choices(state, shared.withdrawn)
            state.changed = True
            shared.to_review[bin] = None
            out.append(self._outputs.status(bin, state))

    def _restart(self, out: list[Output]) -> None:
        """Count the open batches first, so that no outcome goes unaccounted for."""
        for bin, state in self._all_bins().items():
            if state.open_batches:
                self._count(bin, state, self.shared.batch)
                out.append(self._outputs.status(bin, state))
            self._bins[bin] = self._policy.new_bin(self.shared.withdrawn)
        self.shared.season += 1

    def _is_open(self, bin: int, given: AssignmentRow) -> bool:
        return given.season == self.shared.season and self._batches.is_open(bin, given.batch)

    def _list(self, batch: int, bin: int) -> None:
        bins = self._index[batch]
        if bins is None:
            bins = self._index[batch] = []
        bins.append(bin)

    def _all_bins(self) -> dict[int, BinState]:
        return self._read_bins(sorted(self._index[_ALL_BINS] or ()))

    def _read_bins(self, bins: list[int]) -> dict[int, BinState]:
        self._bins.prefetch(bins)
        states = {bin: cast(BinState, self._bins[bin]) for bin in bins}
        self._batches.prefetch(
            BatchKey(bin, batch)
            for bin, state in states.items()
            for batch in state.open_batches[:2]
        )
        return states
