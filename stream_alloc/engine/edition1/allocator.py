"""Edition 1's allocator: one outcome for each subject, added to its batch as it comes."""

from typing import Any

from stream_alloc.engine.allocator import Allocator
from stream_alloc.engine.definition import Definition
from stream_alloc.engine.edition1.open_batches import BatchTotals
from stream_alloc.engine.edition1.rows import Edition1AllocatorState, Edition1Assignment
from stream_alloc.engine.giving import Dispenser, SubjectFacts, advised
from stream_alloc.engine.items import Enrol, Observe
from stream_alloc.engine.outputs import OutputEvents
from stream_alloc.engine.state import State
from stream_alloc.events import Assignment, Output
from stream_alloc.experiment import Experiment
from stream_alloc.policy import BinState, Stratum
from stream_alloc.policy.edition1.policy import Edition1Policy


class Edition1Allocator(Allocator[BinState, Edition1Assignment]):
    """Draws each treatment from the bin's chances, and keeps only totals of an open batch."""

    shared_row = Edition1AllocatorState
    assignment_row = Edition1Assignment
    _policy: Edition1Policy
    _batches: BatchTotals

    def _set_up(self, experiment: Experiment, state: State) -> None:
        self.definition = Definition.first(experiment)
        self._policy = Edition1Policy(experiment)
        self._batches = BatchTotals(state)
        self._outputs = OutputEvents(self.definition, self._policy, self.shared)

    def _enrol(self, item: Enrol, out: list[Output]) -> None:
        if item.is_repeat:
            given = self._given[item.subject]
            assert given
        else:
            shared, state = self.shared, self._open_bin(item.bin)
            draw = self._draws.draw(shared.season, item.bin, state.subjects)
            treatment, probability = self._policy.choose(state, draw)
            state.add_subjects(treatment, 1)
            given = Edition1Assignment(treatment, shared.batch, probability, shared.season)
            self._batches.enrol(item.bin, given)
            self._given[item.subject] = given
        assignment = self._outputs.assignment(item.subject, item.bin, given)
        out.append(self._on_return(assignment) if item.is_repeat else assignment)

    def _on_return(self, assignment: Assignment) -> Any:
        """Add what to give the subject now, which only a withdrawal can change."""
        own, experiment = assignment["treatment"], self.definition.experiment
        if not self.shared.withdrawn:
            return advised(assignment, own)
        withdrawn = [experiment.treatments[each] for each in self.shared.withdrawn]
        give, reason = Dispenser(experiment, withdrawn).for_returning_subject(
            SubjectFacts(own, None)
        )
        return advised(assignment, give, reason)

    def _observe(self, item: Observe, out: list[Output]) -> None:
        given = self._given[item.outcome.subject]
        assert given
        if not self._is_open(item.bin, given):
            self._reject_late(item.outcome, given, out)
        elif self._batches.observe(item.bin, given, item.outcome.value):
            self.shared.to_review[item.bin] = None

    def _take_if_ready(
        self, bin: int, state: BinState, due: int, batch: int
    ) -> list[Stratum] | None:
        return self._batches.take_if_ready(bin, due, batch)

    def _close_season(self, bin: int, state: BinState) -> None:
        self._count(bin, state, self.shared.batch)
