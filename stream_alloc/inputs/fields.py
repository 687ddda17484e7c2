"""Which of an arrival's covariates an experiment reads."""

from stream_alloc.experiment import Experiment
from stream_alloc.experiment.model import further_outcomes


def baseline_fields(experiment: Experiment) -> list[str]:
    """List the covariates that are some outcome's `baseline`."""
    outcomes = (experiment.outcome, *further_outcomes(experiment).values())
    return list(dict.fromkeys(each.baseline for each in outcomes if each.baseline))


def covariate_fields(experiment: Experiment) -> list[str]:
    """List the fields of `covariates` that make bins, balance, or are baselines."""
    declared = [field for each in experiment.covariates for field in each.score or [each.name]]
    return list(dict.fromkeys(declared + baseline_fields(experiment)))
