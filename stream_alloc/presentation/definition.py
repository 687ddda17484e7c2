"""Explains an experiment's settings in a few lines, for `check`."""

from stream_alloc.experiment import Experiment
from stream_alloc.policy import Bins
from stream_alloc.presentation.words import plural

_COMBINED = {
    "first": "only a subject's first outcome counts",
    "last": "only a subject's last outcome counts",
    "sum": "a subject's outcomes are summed",
    "max": "only a subject's highest outcome counts",
}
_RANKED_BY = {
    "mean": "their mean outcome",
    "mean_variance": "their mean outcome, with a penalty for outcomes that vary",
    "variance": "how little their outcomes vary",
    "sharpe": "their mean outcome divided by its standard deviation",
    "coefficient_of_variation": "how little their outcomes vary, relative to the mean",
    "custom": "your own function",
}
_METHODS = {
    "turns": "draws treatments at random, but keeps their counts in step",
    "random": "draws each subject's treatment independently",
    "thompson": "gives a treatment more often the likelier it is to be the best",
    "pooled": "favours the treatment that has worked best for similar subjects",
}


def describe(experiment: Experiment) -> dict[str, str]:
    """Return a line of explanation under each heading that applies to this experiment."""
    lines = {
        "Treatments": ", ".join(experiment.treatments),
        "Control": experiment.control,
        "Outcome": _outcome(experiment),
        "Values": _values(experiment),
        "Deadline": _deadline(experiment),
        "Welfare": f"treatments are ranked by {_RANKED_BY[experiment.welfare.kind]}",
        "Elimination": _elimination(experiment),
        "Allocation": _allocation(experiment),
        "Balance": _balance(experiment),
    }
    return {heading: text for heading, text in lines.items() if text}


def _outcome(experiment: Experiment) -> str:
    outcome = experiment.outcome
    low, high = outcome.range
    text = f"a number from {low:.15g} to {high:.15g}" if outcome.is_bounded else "any number"
    if outcome.unit:
        text += f" {outcome.unit}" if outcome.is_bounded else f" of {outcome.unit}"
    if outcome.label:
        text = f"{outcome.label}, {text}"
    return f"{text}; {outcome.better} is better"


def _values(experiment: Experiment) -> str | None:
    outcome = experiment.outcome
    if outcome.combine is None:
        return None
    text = _COMBINED[outcome.combine]
    if not outcome.is_bounded:
        return text
    fate = "counts as its nearest end" if outcome.beyond_range == "clip" else "is rejected"
    return f"{text}; a value outside the range {fate}"


def _deadline(experiment: Experiment) -> str:
    batches, missing = experiment.deadline_batches, experiment.outcome.missing
    due = f"{plural(batches, 'batch')} after" if batches else "when"
    fate = "is ignored" if missing == "ignore" else f"counts as {missing:.15g}"
    return f"an outcome is due {due} the subject's batch closes; a missing one {fate}"


def _elimination(experiment: Experiment) -> str:
    elimination = experiment.elimination
    parts = [f'rule "{elimination.rule}" drops a treatment that is clearly worse']
    if elimination.margin:
        parts.append(f"it also drops one that cannot lead by the margin {elimination.margin:.15g}")
    if elimination.rule != "paper":
        parts.append(f"it accepts a {100 * elimination.error:g}% risk of a mistake in each bin")
    return "; ".join(parts)


def _allocation(experiment: Experiment) -> str:
    allocation = experiment.allocation
    parts = [f'method "{allocation.method}" {_METHODS[allocation.method]}']
    if allocation.ratio:
        ratio = ":".join(str(allocation.ratio.get(each, 1)) for each in experiment.treatments)
        parts.append(f"treatments are given in the ratio {ratio}")
    if allocation.max_imbalance:
        parts.append(f"none gets more than {plural(allocation.max_imbalance, 'turn')} ahead")
    if allocation.min_probability:
        least = f"{100 * allocation.min_probability:g}%"
        parts.append(f"each remaining treatment keeps a chance of at least {least}")
    if allocation.holdout:
        share = f"{100 * allocation.holdout:g}%"
        parts.append(f"{share} of subjects are held out, and get the control whatever is learnt")
    return "; ".join(parts)


def _balance(experiment: Experiment) -> str | None:
    names = ", ".join(each.name for each in experiment.covariates if each.use == "balance")
    if not names:
        return None
    groups = plural(len(Bins(experiment, "balance")), "group")
    return f"{names} ({groups} in each bin, over which the treatments are spread evenly)"
