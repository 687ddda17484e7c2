"""What each edition adds to the experiment file.

The models' own defaults are edition 1's, and never change. A later key is None in edition 1.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel

# Sums of fourth powers of outcomes must neither overflow nor vanish.
MAX_OUTCOME = 1e30
UNBOUNDED = (-MAX_OUTCOME, MAX_OUTCOME)
# A guardrail needs the control to outlive its own elimination.
GUARDRAIL_HOLDOUT = 0.1


@dataclass(frozen=True)
class Since:
    """Marks a key as new in an edition, or only these of its `values`."""

    edition: int
    values: tuple[str, ...] = ()


def too_new(section: BaseModel, edition: int, place: str = "") -> Iterator[str]:
    """A message for each key or value that is given, and belongs to a later edition."""
    for key, field in type(section).model_fields.items():
        value = getattr(section, key)
        for mark in field.metadata:
            if not isinstance(mark, Since) or mark.edition <= edition or value is None:
                continue
            if not mark.values or value in mark.values:
                what = f'{place}{key} = "{value}"' if mark.values else place + key
                yield f"{what} is new: add `edition = {mark.edition}` at the top of the file"
        for inner in value if isinstance(value, tuple) else [value]:
            if isinstance(inner, BaseModel):
                # Covariates are a tuple of sections, each of which the file gives under its name.
                name = f"{inner.name}." if inner is not value and hasattr(inner, "name") else ""
                yield from too_new(inner, edition, f"{place}{key}.{name}")


def with_defaults(data: Mapping[str, Any]) -> Mapping[str, Any]:
    """Fill in the edition's defaults. Whatever is malformed is left for the models to explain."""
    if data.get("edition") != 2:
        return data
    outcome, elimination, allocation = (
        _filled(data.get(key, {})) for key in ("outcome", "elimination", "allocation")
    )
    rule = elimination.get("rule") if isinstance(elimination, dict) else None
    bounds = {"range": UNBOUNDED} if rule == "asymptotic" else {}
    resolved = {**data, "outcome": _resolved_outcome(outcome, "outcome", **bounds)}
    holdout = 0.0
    if isinstance(outcome, dict) and isinstance(data.get("outcomes"), Mapping):
        inherited = {key: outcome[key] for key in ("deadline", "window") if key in outcome}
        further = resolved["outcomes"] = {
            name: _resolved_outcome(each, f"outcomes.{name}", **bounds, **inherited)
            for name, each in data["outcomes"].items()
        }
        if any(isinstance(each, dict) and "guardrail" in each for each in further.values()):
            holdout = GUARDRAIL_HOLDOUT
    resolved["allocation"] = _with_learner(_filled(allocation, holdout=holdout))
    if isinstance(allocation, dict) and allocation.get("method", "turns") == "turns":
        resolved["allocation"].setdefault("max_imbalance", 1 if rule == "paper" else 3)
    treatments, covariates = data.get("treatments"), data.get("covariates")
    if data.get("control") is None and treatments and isinstance(treatments, list | tuple):
        resolved["control"] = treatments[0]
    usual = {"use": "bins", "allow_missing": False, "allow_other": False}
    if isinstance(covariates, Mapping):
        resolved["covariates"] = {name: _filled(each, **usual) for name, each in covariates.items()}
    elif isinstance(covariates, list | tuple):
        resolved["covariates"] = [_filled(each, **usual) for each in covariates]
    return resolved


def _resolved_outcome(section: Any, place: str, **defaults: object) -> Any:
    given = _filled(section)
    if not isinstance(given, dict) or "ratio" in given:
        return given
    outcome = _filled(given, beyond_range="clip", combine="first", **defaults)
    if "deadline" in outcome and "missing" not in outcome:
        raise ValueError(
            f"{place}.missing is required: what does it mean when a subject has no outcome by the "
            "deadline? Give the number that it stands for, such as 0 where only purchases or "
            'clicks are reported, or "ignore" where it was just not measured'
        )
    return outcome


def _with_learner(allocation: Any) -> Any:
    """Give each choice of learner one spelling, which for the first learner is no key at all."""
    if not isinstance(allocation, dict):
        return allocation
    options = ("early", "forget")
    switched_off = [key for key in options if allocation.get(key) is False]
    resolved = {key: value for key, value in allocation.items() if key not in switched_off}
    if any(key in resolved for key in options):
        resolved.setdefault("learner", 2)
    elif type(resolved.get("learner")) is int and resolved["learner"] == 1:
        del resolved["learner"]
    return resolved


def _filled(section: Any, **defaults: object) -> Any:
    """A section as a dictionary, with these defaults for the keys that it leaves out."""
    if not isinstance(section, Mapping | BaseModel):
        return section
    return defaults | {key: value for key, value in dict(section).items() if value is not None}
