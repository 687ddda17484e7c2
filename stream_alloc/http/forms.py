"""What the enrolment page is built from."""

from stream_alloc.experiment import Experiment
from stream_alloc.files.columns import covariate_fields
from stream_alloc.http.shapes import Field, Form


def form_of(experiment: Experiment) -> Form:
    outcome = experiment.outcome
    return {
        "name": experiment.name,
        "edition": experiment.edition,
        "treatments": list(experiment.treatments),
        "fields": [_field(experiment, *each) for each in covariate_fields(experiment).items()],
        "label": outcome.label,
        "unit": outcome.unit,
        "range": list(outcome.range) if outcome.is_bounded else None,
        "needs_outcome_id": outcome.combine not in (None, "first"),
    }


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
