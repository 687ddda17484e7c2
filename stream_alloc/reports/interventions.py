"""Reads the operators' actions: which are in force, and what each one did."""

from collections.abc import Sequence

from stream_alloc.analysis.shapes import Intervention
from stream_alloc.inputs.kinds import KINDS
from stream_alloc.presentation.shipping import in_a_line


def ending_in_force(interventions: Sequence[Intervention]) -> Intervention | None:
    """Find the latest `finish` or `ship`, which decides what new subjects get."""
    endings = [each for each in interventions if _ends_enrolment(each["action"])]
    return endings[-1] if endings else None


def ship_in_force(interventions: Sequence[Intervention]) -> Intervention | None:
    ending = ending_in_force(interventions)
    return ending if ending and ending["action"] == "ship" else None


def pause_in_force(interventions: Sequence[Intervention]) -> Intervention | None:
    """Find the pause that turns new subjects away, unless a plain `finish` does so anyway."""
    ending = ending_in_force(interventions)
    if ending and ending["action"] == "finish" and not ending.get("roll_out"):
        return None
    switches = [each for each in interventions if each["action"] in ("pause", "resume")]
    return switches[-1] if switches and switches[-1]["action"] == "pause" else None


def what_it_did(intervention: Intervention) -> str:
    if intervention["action"] == "ship":
        switch = "; returning subjects switch too" if intervention.get("everyone") else ""
        return in_a_line(intervention) + switch
    return intervention["treatment"] or "; ".join(intervention["changes"])


def _ends_enrolment(action: str) -> bool:
    """The monitor may read an action of a later release, which is not in the table."""
    return action in KINDS and KINDS[action].ends_enrolment
