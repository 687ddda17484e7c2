"""Explains an experiment's settings in a few lines, for `check`."""

from collections.abc import Iterator

from stream_alloc.experiment import Experiment
from stream_alloc.experiment.outcomes import FurtherOutcome, MeasuredOutcome, RatioOutcome
from stream_alloc.policy import Bins
from stream_alloc.presentation.words import plural

_COMBINED = {
    "first": "only a subject's first outcome counts",
    "last": "only a subject's last outcome counts",
    "sum": "a subject's outcomes are summed",
    "max": "only a subject's highest outcome counts",
    "mean": "a subject's outcomes are averaged",
    "count": "a subject's outcomes are counted",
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


def describe(experiment: Experiment) -> list[tuple[str, str]]:
    """Return a line of explanation under each heading that applies to this experiment."""
    lines = [
        ("Treatments", ", ".join(experiment.treatments)),
        ("Control", experiment.control),
        *_measured(experiment, experiment.outcome.name, experiment.outcome),
        *_further_outcomes(experiment),
        ("Welfare", f"treatments are ranked by {_RANKED_BY[experiment.welfare.kind]}"),
        ("Elimination", _elimination(experiment)),
        ("Allocation", _allocation(experiment)),
        ("Balance", _balance(experiment)),
        ("Stopping", _stopping(experiment)),
        ("Traffic", _traffic(experiment)),
    ]
    return [(heading, text) for heading, text in lines if text]


def _measured(
    experiment: Experiment, name: str | None, outcome: MeasuredOutcome
) -> Iterator[tuple[str, str | None]]:
    yield "Outcome", f"{name}: {_outcome(outcome)}" if name else _outcome(outcome)
    yield "Values", _values(outcome)
    yield "Deadline", _deadline(experiment, outcome)
    if outcome.window:
        start, end = outcome.window
        yield "Window", f"an outcome counts if it happens from {start} to {end} after the arrival"
    if outcome.baseline:
        yield "Baseline", f"the results allow for each subject's {outcome.baseline}"


def _further_outcomes(experiment: Experiment) -> Iterator[tuple[str, str | None]]:
    for name, outcome in (experiment.outcomes or {}).items():
        if isinstance(outcome, RatioOutcome):
            above, below = outcome.ratio
            yield "Outcome", f"{name}: the total of {above} divided by the total of {below}"
            continue
        title = f"{name}, made from {outcome.of}" if outcome.of else name
        for heading, text in _measured(experiment, title, outcome):
            yield heading if heading == "Outcome" else f"  {heading}", text
        yield "  Guardrail", _guardrail(experiment, outcome)


def _guardrail(experiment: Experiment, outcome: FurtherOutcome) -> str | None:
    if not outcome.guardrail:
        return None
    action = "is withdrawn" if outcome.guardrail == "withdraw" else "raises a warning"
    margin = f" by over {outcome.margin:.15g}" if outcome.margin else ""
    # The subject's own batch must close too.
    batches, every = (
        outcome.deadline_batches(experiment.batches.every) + 1,
        experiment.batches.every,
    )
    wait = plural(batches, "batch") + (f" of {every}" if every else "")
    return (
        f"a treatment {action} once it is shown to be worse than the control{margin}; "
        f"harm to a subject is seen up to {wait} after they arrive"
    )


def _stopping(experiment: Experiment) -> str:
    stopping, parts = experiment.stopping, []
    if stopping and stopping.subjects:
        parts.append(f"enrolment ends once a batch brings it to {stopping.subjects:,} subjects")
    if stopping and stopping.drop_losers:
        parts.append("a treatment that is clearly worse overall is withdrawn from every bin")
    return "; ".join(parts)


def _traffic(experiment: Experiment) -> str | None:
    if experiment.enrolment is None:
        return None
    (low, high), layer = experiment.enrolment.traffic, experiment.enrolment.layer
    text = f"{100 * (high - low):.6g}% of subjects may enrol"
    return f'{text}: those from {low:g} to {high:g} in the layer "{layer}"' if layer else text


def _outcome(outcome: MeasuredOutcome) -> str:
    low, high = outcome.range
    text = f"a number from {low:.15g} to {high:.15g}" if outcome.is_bounded else "any number"
    if outcome.unit:
        text += f" {outcome.unit}" if outcome.is_bounded else f" of {outcome.unit}"
    if outcome.label:
        text = f"{outcome.label}, {text}"
    return f"{text}; {outcome.better} is better"


def _values(outcome: MeasuredOutcome) -> str | None:
    if outcome.combine is None:
        return None
    text = _COMBINED[outcome.combine]
    if not outcome.is_bounded:
        return text
    fate = "counts as its nearest end" if outcome.beyond_range == "clip" else "is rejected"
    return f"{text}; a value outside the range {fate}"


def _deadline(experiment: Experiment, outcome: MeasuredOutcome) -> str:
    batches, missing = outcome.deadline_batches(experiment.batches.every), outcome.missing
    due = f"{plural(batches, 'batch')} after" if batches else "when"
    fate = "is ignored" if missing == "ignore" else f"counts as {missing:.15g}"
    return f"an outcome is due {due} the subject's batch closes; a missing one {fate}"


def _elimination(experiment: Experiment) -> str:
    if experiment.allocation.forget:
        return "none, since `forget` lets a worse treatment become the best later"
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
    if allocation.early:
        parts.append("it learns from outcomes before their deadline")
    if allocation.forget:
        parts.append("it forgets old outcomes when the treatments change")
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
