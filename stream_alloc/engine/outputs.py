"""The allocator's events. Each id names the fact that it reports, so a repeat has the same one."""

from functools import lru_cache
from typing import Generic, NamedTuple, Self, cast

from msgspec.structs import astuple

from stream_alloc.engine.definition import Definition
from stream_alloc.engine.items import ControlItem
from stream_alloc.engine.rows import AllocatorState, AssignmentRow
from stream_alloc.events import Assignment, ControlAction, Elimination, Status, TreatmentStatus
from stream_alloc.policy import Moments, Policy, Verdict
from stream_alloc.policy.policy import StateT

UNTRIED: TreatmentStatus = {
    "active": True,
    "withdrawn": False,
    "probability": 0.0,
    "assigned": 0,
    "counted": 0,
    "pending": 0,
    "missing": 0,
    "mean": None,
    "variance": None,
    "welfare": None,
    "interval": None,
}


class Revision(NamedTuple):
    """Orders the statuses of one bin. A status's `id` ends with it."""

    season: int
    controls: int
    subjects: int

    @classmethod
    def of(cls, status: Status) -> Self:
        """Read a status's revision. Raises `ValueError` if its id is not one of ours."""
        *_, season, controls, subjects = status["id"].split(":")
        return cls(int(season), int(controls), int(subjects))


class OutputEvents(Generic[StateT]):
    """Makes the events that the allocator publishes, with names in place of numbers."""

    def __init__(
        self, definition: Definition, policy: Policy[StateT], shared: AllocatorState
    ) -> None:
        self._name = definition.experiment.name
        self._treatments = definition.experiment.treatments
        self._label = lru_cache(maxsize=65_536)(definition.bins.label)
        self._policy = policy
        self._shared = shared
        # Thin bins have the same few outcomes again and again.
        self._templates = lru_cache(maxsize=512)(lambda sums: self._template(Moments(*sums)))

    def assignment(self, subject: str, bin: int, given: AssignmentRow) -> Assignment:
        return {
            "type": "assignment",
            "id": f"{self._name}:assignment:{subject}",
            "subject": subject,
            "treatment": self._treatments[given.treatment],
            "bin": self._label(bin),
            "batch": given.batch,
            "probability": given.probability,
        }

    def elimination(self, bin: int, verdict: Verdict) -> Elimination:
        closed = self._shared.batch - 1
        event: Elimination = {
            "type": "elimination",
            "id": f"{self._name}:elimination:{bin}:{closed}:{verdict.treatment}",
            "bin": self._label(bin),
            "treatment": self._treatments[verdict.treatment],
            "beaten_by": self._treatments[verdict.beaten_by],
            "batch": closed,
        }
        return cast(Elimination, {**event, **verdict.evidence})

    def control_action(self, control: ControlItem) -> ControlAction:
        return {
            "type": "control",
            "id": f"{self._name}:control:{control.id}",
            "action": control.action,
            "control_id": control.id,
            "treatment": None if control.treatment is None else self._treatments[control.treatment],
            "reason": control.reason,
            "batch": self._shared.batch,
        }

    def status(self, bin: int, state: StateT) -> Status:
        shared = self._shared
        best = self._policy.recommended(state)
        probabilities = self._policy.probabilities(state, shared.withdrawn)
        return {
            "type": "status",
            "id": f"{self._name}:status:{bin}:{shared.season}:{shared.controls}:{state.subjects}",
            "bin": self._label(bin),
            "batch": shared.batch - 1,
            "season": shared.season,
            "recommended": self._treatments[best],
            "treatments": {
                name: self._treatment_status(state, treatment, probabilities.get(treatment, 0.0))
                for treatment, name in enumerate(self._treatments)
            },
        }

    def _treatment_status(
        self, state: StateT, treatment: int, probability: float
    ) -> TreatmentStatus:
        status = self._templates(astuple(state.moments[treatment])).copy()
        if interval := status["interval"]:
            status["interval"] = interval.copy()
        status["active"] = treatment in state.remaining
        status["withdrawn"] = treatment in self._shared.withdrawn
        status["probability"] = probability
        status["assigned"] = assigned = state.assigned[treatment]
        status["counted"] = counted = state.counted[treatment]
        status["missing"] = missing = state.missing[treatment]
        status["pending"] = assigned - counted - missing
        return status

    def _template(self, moments: Moments) -> TreatmentStatus:
        """Fill in what follows from a treatment's outcomes alone, with a place for all else."""
        estimate = self._policy.estimate(moments)
        return UNTRIED | {
            "mean": estimate.mean,
            "variance": estimate.variance,
            "welfare": estimate.welfare,
            "interval": None if estimate.interval is None else list(estimate.interval),
        }
