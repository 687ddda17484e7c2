"""Checks a `ship` event's rules against the experiment's bins."""

from collections.abc import Sequence

from stream_alloc.engine.intake import InvalidEvent
from stream_alloc.events import ShipCondition, ShipRule
from stream_alloc.experiment.reading import unknown
from stream_alloc.policy.bins import Factor


def check_rules(rules: Sequence[ShipRule], factors: Sequence[Factor]) -> None:
    """Raise `InvalidEvent` unless the rules name real groups, and leave nobody out."""
    *earlier, last = rules
    if last["conditions"]:
        raise InvalidEvent(
            'the last of the rules must have "conditions": [], to say what everyone else gets'
        )
    parts = {factor.covariate: factor.parts for factor in factors}
    for number, rule in enumerate(earlier, 1):
        if not rule["conditions"]:
            raise InvalidEvent(f"rule {number} has no conditions, so no later rule could apply")
        for condition in rule["conditions"]:
            if fault := _fault(condition, parts):
                raise InvalidEvent(f"rule {number}: {fault}")


def _fault(condition: ShipCondition, parts: dict[str, list[str]]) -> str | None:
    covariate = condition["covariate"]
    if not parts:
        return "this experiment has one bin, so no condition can tell its subjects apart"
    if covariate not in parts:
        return unknown("covariate", covariate, list(parts))
    known = set(parts[covariate])
    for part in condition["parts"]:
        if part not in known:
            return unknown("part", part, parts[covariate])
    return None
