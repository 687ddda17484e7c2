"""What edition 2 adds to the allocator's events."""

from collections.abc import Iterator
from copy import deepcopy
from typing import cast

import msgspec

from stream_alloc.engine.definition import Definition
from stream_alloc.engine.edition2.models import ModelInForce, status_cohorts
from stream_alloc.engine.edition2.restricted import RestrictedSubjects
from stream_alloc.engine.edition2.rows import Edition2AllocatorState
from stream_alloc.engine.items import (
    AmendItem,
    ControlItem,
    FinishItem,
    ModelItem,
    OutcomeItem,
    ShipItem,
    Terms,
)
from stream_alloc.engine.outputs import OutputEvents
from stream_alloc.engine.rows import AssignmentRow
from stream_alloc.events import (
    ControlAction,
    Elimination,
    Status,
    StatusSums,
    TreatmentStatus,
    WarningEvent,
    WarningKind,
)
from stream_alloc.policy import Moments, Verdict
from stream_alloc.policy.edition2.comparison import pair_key
from stream_alloc.policy.edition2.policy import Edition2Policy
from stream_alloc.policy.edition2.state import Edition2BinState, LearnerSums


class Edition2Outputs(OutputEvents[Edition2BinState]):
    """Adds edition 2's fields to the allocator's events, and makes its warnings."""

    _policy: Edition2Policy
    _shared: Edition2AllocatorState

    def __init__(
        self,
        definition: Definition,
        policy: Edition2Policy,
        shared: Edition2AllocatorState,
        restricted: RestrictedSubjects,
        model: ModelInForce,
    ) -> None:
        super().__init__(definition, policy, shared)
        self._restricted, self._model, self._bins = restricted, model, definition.bins
        allocation = definition.experiment.allocation
        self._is_pooled = allocation.method == "pooled"
        self._shows_cohorts = allocation.early or allocation.forget
        self._control_index = definition.experiment.control_index
        self._control = self._treatments[self._control_index]

    def elimination(self, bin: int, verdict: Verdict) -> Elimination:
        event = super().elimination(bin, verdict)
        # A treatment can come back and go again between two boundaries.
        event["id"] += f":{self._shared.controls}"
        return event

    def control_action(self, control: ControlItem) -> ControlAction:
        event = super().control_action(control)
        if isinstance(control, FinishItem):
            event["roll_out"] = control.roll_out
            if control.keeps_batch_open:
                event["keep_batch_open"] = True
        elif isinstance(control, ShipItem):
            event["everyone"] = control.everyone
            if control.rules:
                event["rules"] = deepcopy(control.rules)  # the caller may change its own
        elif isinstance(control, AmendItem):
            event["id"] = f"{self._name}:amendment:{control.id}"  # their ids are apart
            event["restart"] = control.restart
            event["experiment"] = msgspec.json.decode(control.definition or b"")
        elif isinstance(control, ModelItem):
            event["id"] = f"{self._name}:model:{control.id}"
            if control.model and control.model.changes:
                event["changes"] = msgspec.to_builtins(control.model.changes)
        if control.details:
            event |= cast(ControlAction, control.details.sending())
        return event

    def status(self, bin: int, state: Edition2BinState) -> Status:
        self._model.inform(self._bins, bin, state)
        status = super().status(bin, state)
        status["control"], status["finished"] = self._control, self._shared.is_finished
        for treatment, counts in self._restricted.of(bin).items():
            status["treatments"][self._treatments[treatment]]["restricted"] = counts
        if self._is_pooled:
            status["model"] = self._model.id
            status["first_pending_batch"] = state.open_batches[0] if state.open_batches else None
            status["sums"] = list(map(self._sums, state.sums))
            if self._shows_cohorts:
                status["cohorts"] = status_cohorts(state, self._treatments)
        return status

    def model_stale(self, bin: int) -> WarningEvent:
        model = self._model.id
        standing = f"the model {model} stays in force" if model else "the split stays even"
        return {
            "type": "warning",
            "id": f"{self._name}:warning:model_stale:{bin}:{self._shared.batch}",
            "kind": "model_stale",
            "message": f"the learner has sent no model for the latest outcomes, so {standing}",
            "bin": self._label(bin),
        }

    def value_clipped(self, report: OutcomeItem, message: str) -> WarningEvent:
        return self._warning("value_clipped", _place_of(report), report.subject, message)

    def counted_late(self, report: OutcomeItem, batch: int) -> WarningEvent:
        message = (
            f"the outcome is inside its window, so the results count it; but batch {batch} had "
            "already been counted, so it changes no status or elimination"
        )
        return self._warning("counted_late", _place_of(report), report.subject, message)

    def warnings_on_return(
        self, subject: str, given: AssignmentRow, terms: Terms | None
    ) -> Iterator[WarningEvent]:
        """Warn if a returning subject's treatment should not be given. The assignment stands."""
        first = f"the subject's treatment, {self._treatments[given.treatment]!r},"
        place = f"{self._shared.controls}:{subject}"
        if given.treatment in self._shared.withdrawn:
            message = f"{first} has been withdrawn since it was assigned"
            yield self._warning("treatment_withdrawn", place, subject, message)
        wanted = terms.wanted if terms else None
        if wanted and given.treatment not in wanted:
            message = f"{first} is not one that this arrival allows or forces"
            yield self._warning("treatment_not_allowed", place, subject, message)

    def _sums(self, sums: LearnerSums) -> StatusSums:
        names = self._treatments
        return {
            "treatment": names[sums.treatment],
            "allowed": [names[each] for each in sums.allowed] if sums.allowed else None,
            "moments": list(msgspec.structs.astuple(sums.moments)),
            "batches": sums.batches,
            "last_batch": sums.last_batch,
        }

    def _warning(self, kind: WarningKind, place: str, subject: str, message: str) -> WarningEvent:
        id = f"{self._name}:warning:{kind}:{place}"
        return {"type": "warning", "id": id, "kind": kind, "message": message, "subject": subject}

    def _treatment_status(
        self, state: Edition2BinState, treatment: int, probability: float
    ) -> TreatmentStatus:
        status = super()._treatment_status(state, treatment, probability)
        record = state.records[treatment]
        if record.clipped or record.rejected or record.excluded or record.cut_short:
            status["pending"] -= record.rejected + record.excluded
            status["clipped"], status["rejected"] = record.clipped, record.rejected
            status["excluded"], status["cut_short"] = record.excluded, record.cut_short
        if pair := state.pairs.get(pair_key(treatment, self._control_index)):
            status["difference"], interval = self._policy.difference(state, treatment)
            status["difference_interval"] = list(interval) if interval else None
            status["compared"] = pair.outcomes
        if record.beaten_by is not None:
            status["beaten_by"] = self._treatments[record.beaten_by]
        status["returned"] = record.has_returned
        return status

    def _template(self, moments: Moments) -> TreatmentStatus:
        summary = moments.summary() if moments.count else None
        return super()._template(moments) | {
            "clipped": 0,
            "rejected": 0,
            "excluded": 0,
            "cut_short": 0,
            "difference": None,
            "difference_interval": None,
            "compared": 0.0,
            "third_moment": summary.third if summary else None,
            "fourth_moment": summary.fourth if summary else None,
            "beaten_by": None,
            "returned": False,
        }


def _place_of(report: OutcomeItem) -> str:
    position = str(report.position)
    return position if report.partition is None else f"{report.partition}:{position}"
