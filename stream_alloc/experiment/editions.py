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
                name = f"{inner.name}." if hasattr(inner, "name") else ""
                yield from too_new(inner, edition, f"{place}{key}.{name}")


def with_defaults(data: Mapping[str, Any]) -> Mapping[str, Any]:
    """Fill in the edition's defaults. Whatever is malformed is left for the models to explain."""
    if data.get("edition") != 2:
        return data
    outcome, elimination, allocation = (
        _filled(data.get(key, {})) for key in ("outcome", "elimination", "allocation")
    )
    rule = elimination.get("rule") if isinstance(elimination, dict) else None
    if isinstance(outcome, dict) and "deadline" in outcome and "missing" not in outcome:
        raise ValueError(
            "outcome.missing is required: what does it mean when a subject has no outcome by the "
            "deadline? Give the number that it stands for, such as 0 where only purchases or "
            'clicks are reported, or "ignore" where it was just not measured'
        )
    bounds = {"range": UNBOUNDED} if rule == "asymptotic" else {}
    resolved = {
        **data,
        "outcome": _filled(outcome, beyond_range="clip", combine="first", **bounds),
        "allocation": _filled(allocation, holdout=0.0),
    }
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


def _filled(section: Any, **defaults: object) -> Any:
    """A section as a dictionary, with these defaults for the keys that it leaves out."""
    if not isinstance(section, Mapping | BaseModel):
        return section
    return defaults | {key: value for key, value in dict(section).items() if value is not None}
