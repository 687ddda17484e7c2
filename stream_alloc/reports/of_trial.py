"""Puts into words what a finished trial itself found, with which a replay's report begins."""

from stream_alloc.backtest.finding import TrialComparison, TrialFinding
from stream_alloc.experiment import Experiment
from stream_alloc.presentation.differences import OutcomeWords
from stream_alloc.presentation.numbers import number
from stream_alloc.presentation.words import quoted

_DESCRIBED = 3  # comparisons


def headline(found: TrialFinding) -> str:
    doubt = ", but its table may mislead" if found.doubts else ""
    if not found.comparisons:
        return f"The trial itself never gave “{found.control}” beside another treatment"
    clear = [
        f"{quoted(names)} {verdict}"
        for verdict in ("better", "worse")
        if (names := [each.treatment for each in found.comparisons if each.verdict == verdict])
    ]
    if clear:
        return f"The trial itself found {' and '.join(clear)} than “{found.control}”{doubt}"
    first, *others = found.comparisons
    rival = "any other treatment" if others else f"“{first.treatment}”"
    return (
        f"The trial itself found no clear difference between “{found.control}” and {rival}{doubt}"
    )


def figures(experiment: Experiment, found: TrialFinding, column: str) -> str:
    """Give the means and the difference, with its interval, for the largest differences."""
    label = experiment.outcome.label or column
    ranked = sorted(found.comparisons, key=lambda c: (c.verdict == "unclear", -abs(c.difference)))
    sentences = [_compared(experiment, found, each, label) for each in ranked[:_DESCRIBED]]
    if len(ranked) > _DESCRIBED:
        sentences.append(f"--json has all {len(ranked)} comparisons.")
    if len(experiment.treatments) > 2:
        sentences.append("The intervals allow for the number of treatments.")
    if found.weighting:
        sentences.append(found.weighting)
    elif found.is_adjusted:
        sentences.append("The treatments’ shares differ by bin, so they are compared within bins.")
    return " ".join(sentences)


def _compared(
    experiment: Experiment, found: TrialFinding, each: TrialComparison, label: str
) -> str:
    if found.is_yes_or_no:  # a rate, whatever range the file gives
        as_rate = experiment.outcome.model_copy(update={"range": (0, 1), "unit": None})
        experiment = experiment.model_copy(update={"outcome": as_rate})
    words = OutcomeWords(experiment)

    def level(mean: float, outcomes: int) -> str:
        if found.is_yes_or_no and not found.is_adjusted:
            return f"{words.level(mean)} ({number(round(mean * outcomes))} of {outcomes:,})"
        return f"{words.level(mean)} (from {outcomes:,} subjects)"

    interval = "The outcomes are too few or too alike for an interval."
    if each.interval:
        interval = f"The 95% interval is {words.changes(each.interval)}."
    return (
        f"The {'rate of' if found.is_yes_or_no else 'mean'} “{label}” was "
        f"{level(each.mean, each.outcomes)} with “{each.treatment}”, against "
        f"{level(each.control_mean, each.control_outcomes)} with “{found.control}”. That is "
        f"{words.change(each.difference)}. {interval}"
    )
