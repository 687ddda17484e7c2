"""What may change in a running experiment, and what needs a new season."""

import json
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from stream_alloc.engine.rejections import shorten
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.covariates import Covariate, level_key
from stream_alloc.experiment.enrolment import EnrolmentLimits
from stream_alloc.policy.bins import automatic_splits

Effect = Literal["at_once", "new_season", "refused"]

_AT_ONCE = {
    "expected_subjects",
    "outcome.label",
    "outcome.unit",
    "batches.every",
    "allocation.ratio",
    "allocation.holdout",
    "allocation.min_probability",
    "allocation.learner",
    "allocation.early",
    "ignored_fields",
    "stopping.subjects",
    "stopping.drop_losers",
}
# These keys of a further outcome change how it is shown or judged, and no subject's value of it.
_AT_ONCE_IN_FURTHER = {"label", "unit", "better", "guardrail", "margin", "ratio"}
# A subject who came before one of these was set simply has none, so only a later change matters.
_AT_ONCE_IF_UNSET = {"name", "baseline"}
# An event must never name code for a worker to run.
_FIXED = {"edition", "name", "prefix", "control", "welfare.function"}
_WHY_REFUSED = {
    "treatments": "that can never change; treatments can be added or withdrawn",
    "enrolment.traffic": "traffic can only widen; to enrol nobody for a while, use `pause`",
}


class Change(NamedTuple):
    """One key that differs between two definitions, and what it takes to change it."""

    key: str
    before: Any
    after: Any
    effect: Effect

    def __str__(self) -> str:
        before, after = (
            "not set" if each is None else shorten(json.dumps(each, ensure_ascii=False), 120)
            for each in (self.before, self.after)
        )
        return f"{self.key} was {before} and is now {after}"


def in_order_of(before: Experiment, after: Experiment) -> Experiment:
    """Put the treatments that `after` adds last, so that every treatment keeps its number."""
    kept = [name for name in before.treatments if name in after.treatments]
    added = [name for name in after.treatments if name not in before.treatments]
    return after.model_copy(update={"treatments": (*kept, *added)})


def changes(before: Experiment, after: Experiment) -> list[Change]:
    """List every difference between two definitions, with what it takes to make it."""
    old, new = _flattened(before), _flattened(in_order_of(before, after))
    found = [
        Change(key, old.get(key), new.get(key), _effect(key, before, after))
        for key in old | new
        if old.get(key) != new.get(key)
    ]
    return [
        *found,
        *_outcome_changes(before, after),
        *_enrolment_changes(before, after),
        *_covariate_changes(before, after),
    ]


def refusal(
    found: list[Change], *, restart: bool, remedy: str = 'add "restart": true'
) -> str | None:
    """Say why these changes cannot be made, or return None if they can."""
    for change in found:
        if change.effect == "refused":
            return f"{change}, and {_WHY_REFUSED.get(change.key, 'that can never change')}"
    for change in found:
        if change.effect == "new_season" and not restart:
            return f"{change}, which needs a new season: {remedy}"
    return None


def _flattened(experiment: Experiment) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    compared_apart = {"covariates", "outcomes", "enrolment"}
    for key, value in experiment.model_dump(mode="json", exclude=compared_apart).items():
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": each for inner, each in value.items()}
        else:
            flat[key] = value
    return flat


def _effect(key: str, before: Experiment, after: Experiment) -> Effect:
    if key == "treatments":
        if not set(before.treatments) <= set(after.treatments):
            return "refused"
        # The paper's rule compares lifetime totals, which is unfair to a latecomer.
        return "new_season" if after.elimination.rule == "paper" else "at_once"
    if key == "welfare.function" and after.welfare.function is None:
        return "new_season"
    if key in _FIXED:
        return "refused"
    section, _, inner = key.partition(".")
    if section == "outcome" and inner in _AT_ONCE_IF_UNSET:
        return "new_season" if getattr(before.outcome, inner) else "at_once"
    return "at_once" if key in _AT_ONCE else "new_season"


def _outcome_changes(before: Experiment, after: Experiment) -> Iterator[Change]:
    old, new = (
        each.model_dump(mode="json", exclude_none=True).get("outcomes", {})
        for each in (before, after)
    )
    for name in old | new:
        was, now = old.get(name), new.get(name)
        if was is None or now is None:
            # Nothing rests on a ratio, but subjects have values of any other outcome.
            is_harmless = was is None or "ratio" in was
            yield Change(f"outcomes.{name}", was, now, "at_once" if is_harmless else "new_season")
            continue
        for key in was | now:
            if was.get(key) != now.get(key):
                is_first = key in _AT_ONCE_IF_UNSET and key not in was
                is_harmless = is_first or key in _AT_ONCE_IN_FURTHER
                effect: Effect = "at_once" if is_harmless else "new_season"
                yield Change(f"outcomes.{name}.{key}", was.get(key), now.get(key), effect)


def _enrolment_changes(before: Experiment, after: Experiment) -> Iterator[Change]:
    """Allow only what keeps everyone who could enrol before inside the traffic."""
    old, new = (each.enrolment or EnrolmentLimits() for each in (before, after))
    if (old.layer or before.name) != (new.layer or before.name):
        yield Change("enrolment.layer", old.layer, new.layer, "refused")
    if old.traffic != new.traffic:
        widens = new.traffic[0] <= old.traffic[0] and old.traffic[1] <= new.traffic[1]
        effect: Effect = "at_once" if widens else "refused"
        yield Change("enrolment.traffic", old.traffic, new.traffic, effect)


def _covariate_changes(before: Experiment, after: Experiment) -> Iterator[Change]:
    old = {each.name: each for each in before.covariates}
    new = {each.name: each for each in after.covariates}
    if list(old) != list(new):
        yield Change("covariates", list(old), list(new), "new_season")
    for name in old:
        if name not in new:
            continue
        was, now = old[name].model_dump(mode="json"), new[name].model_dump(mode="json")
        for key in was:
            if was[key] != now[key]:
                only_adds = _only_adds(key, old[name], new[name])
                effect: Effect = "at_once" if only_adds else "new_season"
                yield Change(f"covariates.{name}.{key}", was[key], now[key], effect)
        if old[name].splits == new[name].splits == "auto":
            old_splits, new_splits = automatic_splits(before), automatic_splits(after)
            if old_splits != new_splits:
                yield Change(f"covariates.{name}.splits", old_splits, new_splits, "new_season")


def _only_adds(key: str, old: Covariate, new: Covariate) -> bool:
    if key in ("allow_missing", "allow_other"):
        return bool(getattr(new, key))
    if key in ("levels", "groups"):
        return bool(old.parts) and _memberships(old) <= _memberships(new)
    if key == "cuts_for":  # for a level that is being added
        kept = (old.cuts_for or {}).items() <= (new.cuts_for or {}).items()
        return kept and old.cuts is None and old.splits is None
    return False


def _memberships(covariate: Covariate) -> set[tuple[str, object]]:
    parts = covariate.parts or {}
    return {(part, level_key(level)) for part, levels in parts.items() for level in levels}
