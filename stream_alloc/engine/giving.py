"""What to give a subject now. Its assignment never changes, but a later event can overrule it."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, Self

from stream_alloc.events import GiveReason, ShipRule
from stream_alloc.experiment import Experiment


class Shipment(NamedTuple):
    """What the latest `ship` event gives. The last of its rules has no condition."""

    rules: Sequence[ShipRule]
    is_for_everyone: bool

    @classmethod
    def of(cls, fields: Mapping[str, Any]) -> Self:
        """Read a valid `ship` event, or its announcement."""
        rules = fields.get("rules") or [{"conditions": [], "treatment": fields["treatment"]}]
        return cls(rules, bool(fields.get("everyone")))

    def treatment_for(self, parts: Collection[str] | None) -> str | None:
        """Find the first rule that fits a bin. Only a rule for all can fit one that is unknown."""
        for rule in self.rules:
            if not rule["conditions"]:
                return str(rule["treatment"])
            if parts is None:
                break
            if all(any(part in parts for part in each["parts"]) for each in rule["conditions"]):
                return str(rule["treatment"])
        return None


class SubjectFacts(NamedTuple):
    """All that decides what an enrolled subject is given, besides the control events."""

    treatment: str  # its assignment's
    parts: Collection[str] | None  # of its bin, unless it has none among the present bins
    allowed: Sequence[str] | None = None
    is_excluded: bool = False


class Dispenser(NamedTuple):
    """Says what subjects are given, as the control events so far have left the experiment."""

    experiment: Experiment
    withdrawn: Collection[str]
    shipment: Shipment | None = None

    def fallback(self, allowed: Sequence[str] | None = None) -> str | None:
        """Choose the control if it may be given, or else the only treatment left, if one is."""
        treatments = self.experiment.treatments
        left = [each for each in treatments if self._may_give(each, allowed)]
        control = treatments[self.experiment.control_index]
        if control in left:
            return control
        return left[0] if len(left) == 1 else None

    def for_new_subject(self, parts: Collection[str], allowed: Sequence[str] | None) -> str | None:
        """Choose what was shipped, or the fallback if this subject may not be given that."""
        assert self.shipment
        shipped = self.shipment.treatment_for(parts)
        return shipped if shipped and self._may_give(shipped, allowed) else self.fallback(allowed)

    def for_returning_subject(self, subject: SubjectFacts) -> tuple[str | None, GiveReason | None]:
        """Choose what to give, and say why if that is not simply the assignment's treatment."""
        own, allowed = subject.treatment, subject.allowed
        if subject.is_excluded:
            return self.fallback(allowed), "excluded"
        shipped = self._shipped_to(subject)
        if shipped and shipped not in self.withdrawn:
            return shipped, None if shipped == own else "shipped"
        # The subject may have switched to a shipped treatment before that was withdrawn.
        if shipped and (fallback := self.fallback(allowed)):
            return fallback, None if fallback == own else "withdrawn"
        if self._may_give(own, allowed):
            return own, None
        return self.fallback(allowed), "withdrawn" if own in self.withdrawn else "not_allowed"

    def _shipped_to(self, subject: SubjectFacts) -> str | None:
        if self.shipment is None or not self.shipment.is_for_everyone:
            return None
        shipped = self.shipment.treatment_for(subject.parts)
        return shipped if subject.allowed is None or shipped in subject.allowed else None

    def _may_give(self, treatment: str, allowed: Sequence[str] | None) -> bool:
        return treatment not in self.withdrawn and (allowed is None or treatment in allowed)


class AdvisedAssignment(dict[str, Any]):
    """An assignment that also knows what to give its subject now.

    It compares and is encoded as the plain assignment, whose fields can never change.
    """

    __slots__ = ("allowed", "give", "reason", "ticket")
    give: str | None
    reason: GiveReason | None
    allowed: Sequence[str] | None  # the list that the subject was enrolled with
    ticket: str | None  # of the arrival that enrolled it


def advised(
    assignment: Mapping[str, Any],
    give: str | None,
    reason: GiveReason | None = None,
    allowed: Sequence[str] | None = None,
    ticket: str | None = None,
) -> Any:
    found = AdvisedAssignment(assignment)
    found.give, found.reason, found.allowed, found.ticket = give, reason, allowed, ticket
    return found


def give_fields(give: str | None, reason: GiveReason | None) -> dict[str, Any]:
    """Make the fields that an answer has besides those of the assignment."""
    return {"give": give, "give_reason": reason} if reason else {"give": give}


def with_give(assignment: Mapping[str, Any]) -> dict[str, Any]:
    """Make an answer from an assignment. One that has its `give` already keeps it."""
    if isinstance(assignment, AdvisedAssignment):
        answer = {**assignment, **give_fields(assignment.give, assignment.reason)}
        if assignment.ticket:
            answer["ticket"] = assignment.ticket
        return answer
    return {**assignment, "give": assignment.get("give", assignment["treatment"])}
