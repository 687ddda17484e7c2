"""What the enrolment page is built from. Each role gets its own form, and neither holds a result.

A form's `version` is a digest of all that it shows. So it changes exactly when someone who filled
the form in should look at it again, and every gateway works out the same one.
"""

import hashlib
from collections.abc import Collection
from typing import TypedDict

import msgspec

from stream_alloc.experiment import Experiment
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.experiment.model import further_outcomes
from stream_alloc.experiment.outcomes import Combine, MeasuredOutcome
from stream_alloc.files.columns import covariate_fields
from stream_alloc.http.shapes import Field, Form
from stream_alloc.inputs.enrolment import EnrolmentState


class OutcomeField(TypedDict):
    """One outcome. If it is made `of` another's reports, it can only be corrected."""

    name: str | None
    label: str | None
    unit: str | None
    range: tuple[float, float] | None
    clips: bool
    combine: Combine
    window: tuple[str, str] | None
    of: str | None


class DeskForm(msgspec.Struct):
    """What both of the page's forms have."""

    is_basic: bool  # it is of edition 1, and takes no restriction, correction or sender's name

    @property
    def version(self) -> str:
        return hashlib.blake2b(msgspec.json.encode(self), digest_size=8).hexdigest()


class EnrolmentForm(DeskForm):
    """What one who enrols sees. It never says why a treatment was withdrawn, or what shipped."""

    state: EnrolmentState
    limits_traffic: bool
    treatments: list[str]
    withdrawn: list[str]
    fields: list[Field]
    baselines: list[str]  # the names of those fields that are an outcome's baseline


class OutcomeForm(DeskForm):
    """What one who reports outcomes sees. It names no treatment."""

    outcomes: list[OutcomeField]


def enrolment_form(
    experiment: Experiment, withdrawn: Collection[str], state: EnrolmentState
) -> EnrolmentForm:
    fields = {each["name"]: each for each in _covariate_fields(experiment)}
    baselines = [each.baseline for each in _outcomes(experiment).values() if each.baseline]
    for name in baselines:
        optional = Field(name=name, levels=None, range=None, allow_missing=True, allow_other=False)
        fields.setdefault(name, optional)
    return EnrolmentForm(
        is_basic=not capabilities_of(experiment).takes_terms,
        state=state,
        limits_traffic=bool(experiment.enrolment and experiment.enrolment.traffic != (0, 1)),
        treatments=list(experiment.treatments),
        withdrawn=sorted(withdrawn),
        fields=list(fields.values()),
        baselines=baselines,
    )


def outcome_form(experiment: Experiment) -> OutcomeForm:
    return OutcomeForm(
        is_basic=not capabilities_of(experiment).takes_corrections,
        outcomes=[_outcome_field(*each) for each in _outcomes(experiment).items()],
    )


def form_of(experiment: Experiment) -> Form:
    """Describe an experiment for `GET /v1/experiments`, which any role may read."""
    outcome = experiment.outcome
    return {
        "name": experiment.name,
        "edition": experiment.edition,
        "treatments": list(experiment.treatments),
        "fields": _covariate_fields(experiment),
        "label": outcome.label,
        "unit": outcome.unit,
        "range": list(outcome.range) if outcome.is_bounded else None,
        "needs_outcome_id": outcome.combine not in (None, "first"),
    }


def _outcomes(experiment: Experiment) -> dict[str | None, MeasuredOutcome]:
    outcomes: dict[str | None, MeasuredOutcome] = {experiment.outcome.name: experiment.outcome}
    outcomes.update(further_outcomes(experiment).items())
    return outcomes


def _outcome_field(name: str | None, outcome: MeasuredOutcome) -> OutcomeField:
    return {
        "name": name,
        "label": outcome.label,
        "unit": outcome.unit,
        "range": outcome.range if outcome.is_bounded else None,
        "clips": outcome.beyond_range == "clip",
        "combine": outcome.combine or "first",
        "window": outcome.window,
        "of": getattr(outcome, "of", None),
    }


def _covariate_fields(experiment: Experiment) -> list[Field]:
    return [_field(experiment, *each) for each in covariate_fields(experiment).items()]


def _field(experiment: Experiment, name: str, levels: list[str] | None) -> Field:
    """Describe one field of the form. It may be a covariate, a term of some scores, or both."""
    users = [each for each in experiment.covariates if name in (each.score or [each.name])]
    ends = next((each.range for each in users if each.range and not each.score), None)
    return {
        "name": name,
        "levels": levels,
        "range": list(ends) if ends else None,
        "allow_missing": all(each.allow_missing for each in users),
        "allow_other": all(each.allow_other for each in users),
    }
