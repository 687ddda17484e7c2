"""The allocator's events. Each id names the fact that it reports, so a repeat has the same one."""

from functools import cache
from typing import cast

from stream_alloc.engine.items import Control
from stream_alloc.engine.ledger import Calendar, Ledger
from stream_alloc.events import Assignment, ControlAction, Elimination, Status, TreatmentStatus
from stream_alloc.experiment import Experiment
from stream_alloc.policy import Bins, Policy, Verdict


class Reports:
    def __init__(self, experiment: Experiment, policy: Policy, calendar: Calendar) -> None:
        self._name = experiment.name
        self._treatments = experiment.treatments
        self._label = cache(Bins(experiment).label)
        self._policy = policy
        self._calendar = calendar

    def assignment(
        self, subject: str, treatment: int, bin: int, batch: int, probability: float
    ) -> Assignment:
        return {
            "type": "assignment",
            "id": f"{self._name}:assignment:{subject}",
            "subject": subject,
            "treatment": self._treatments[treatment],
            "bin": self._label(bin),
            "batch": batch,
            "probability": probability,
        }

    def elimination(self, bin: int, verdict: Verdict) -> Elimination:
        closed = self._calendar.batch - 1
        event: Elimination = {
            "type": "elimination",
            "id": f"{self._name}:elimination:{bin}:{closed}:{verdict.treatment}",
            "bin": self._label(bin),
            "treatment": self._treatments[verdict.treatment],
            "beaten_by": self._treatments[verdict.beaten_by],
            "batch": closed,
        }
        return cast(Elimination, {**event, **verdict.evidence})

    def control_action(self, control: Control) -> ControlAction:
        return {
            "type": "control",
            "id": f"{self._name}:control:{control.id}",
            "action": control.action,
            "control_id": control.id,
            "treatment": None if control.treatment is None else self._treatments[control.treatment],
            "reason": control.reason,
            "batch": self._calendar.batch,
        }

    def status(self, bin: int, ledger: Ledger) -> Status:
        calendar = self._calendar
        best = self._policy.recommend(ledger.moments, ledger.assigned, ledger.remaining)
        probabilities = ledger.probabilities()
        revision = f"{calendar.season}:{calendar.controls}:{ledger.subjects}"
        return {
            "type": "status",
            "id": f"{self._name}:status:{bin}:{revision}",
            "bin": self._label(bin),
            "batch": calendar.batch - 1,
            "season": calendar.season,
            "recommended": self._treatments[best],
            "treatments": {
                name: self._treatment_status(ledger, treatment, probabilities.get(treatment))
                for treatment, name in enumerate(self._treatments)
            },
        }

    def _treatment_status(
        self, ledger: Ledger, treatment: int, probability: float | None
    ) -> TreatmentStatus:
        estimate = self._policy.estimate(ledger.moments[treatment])
        assigned = ledger.assigned[treatment]
        counted, missing = ledger.counted[treatment], ledger.missing[treatment]
        return {
            "active": probability is not None,
            "withdrawn": treatment in self._calendar.withdrawn,
            "probability": probability or 0.0,
            "assigned": assigned,
            "counted": counted,
            "pending": assigned - counted - missing,
            "missing": missing,
            "mean": estimate.mean,
            "variance": estimate.variance,
            "welfare": estimate.welfare,
            "interval": None if estimate.interval is None else list(estimate.interval),
        }
