"""An experiment's definition in a few lines."""

from stream_alloc.experiment import Experiment
from stream_alloc.policy import Bins
from stream_alloc.presentation.words import plural

_COMBINED = {
    "first": "a subject's first counts",
    "last": "a subject's last counts",
    "sum": "a subject's are summed",
    "max": "a subject's highest counts",
}


def describe(experiment: Experiment) -> dict[str, str]:
    """The text under each heading that applies."""
    outcome = experiment.outcome
    missing = "ignored" if outcome.missing == "ignore" else f"counted as {outcome.missing:.15g}"
    lines = {
        "Treatments": ", ".join(experiment.treatments),
        "Control": experiment.control,
        "Outcome": _outcome(experiment),
        "Values": _values(experiment),
        "Deadline": f"batch b+{experiment.deadline_batches}; missing outcomes are {missing}",
        "Welfare": experiment.welfare.kind,
        "Elimination": _elimination(experiment),
        "Allocation": _allocation(experiment),
        "Balance": _balance(experiment),
    }
    return {heading: text for heading, text in lines.items() if text}


def _outcome(experiment: Experiment) -> str:
    outcome = experiment.outcome
    low, high = outcome.range
    ends = f"{low:.15g} to {high:.15g}" if outcome.is_bounded else "any number"
    if outcome.unit:
        ends += f" {outcome.unit}" if outcome.is_bounded else f" of {outcome.unit}"
    return _joined(outcome.label, ends, f"{outcome.better} is better")


def _values(experiment: Experiment) -> str | None:
    outcome = experiment.outcome
    if outcome.combine is None:
        return None
    fate = "counts as the nearest end" if outcome.beyond_range == "clip" else "is rejected"
    return _COMBINED[outcome.combine] + f"; one beyond the range {fate}" * outcome.is_bounded


def _elimination(experiment: Experiment) -> str:
    elimination = experiment.elimination
    return _joined(
        elimination.rule,
        elimination.rule != "paper" and f"error {elimination.error:g} per bin",
        elimination.margin and f"margin {elimination.margin:.15g}",
    )


def _allocation(experiment: Experiment) -> str:
    allocation = experiment.allocation
    ratio = ":".join(str((allocation.ratio or {}).get(each, 1)) for each in experiment.treatments)
    return _joined(
        allocation.method,
        allocation.ratio and f"ratio {ratio}",
        allocation.max_imbalance and f"imbalance at most {allocation.max_imbalance}",
        allocation.min_probability and f"each chance at least {allocation.min_probability:g}",
        allocation.holdout and f"{100 * allocation.holdout:g}% held out on the control",
    )


def _balance(experiment: Experiment) -> str | None:
    names = ", ".join(each.name for each in experiment.covariates if each.use == "balance")
    groups = plural(len(Bins(experiment, "balance")), "group")
    return f"{names} ({groups} in each bin)" if names else None


def _joined(*parts: object) -> str:
    return ", ".join(str(part) for part in parts if part)
