"""Says which keys of an experiment a simulated run does not act on."""

from collections.abc import Iterator

from stream_alloc.experiment import Experiment
from stream_alloc.policy.rules import guardrails_of
from stream_alloc.presentation.numbers import percent


def omissions(experiment: Experiment) -> Iterator[str]:
    """Write a note for each that `plan`, `simulate` and `replay` all leave out."""
    if experiment.outcomes:
        names = ", ".join(f"“{name}”" for name in experiment.outcomes)
        note = f"These figures are for the primary outcome alone, and leave out {names}"
        if guardrails_of(experiment):
            note += ". So no guardrail ever withdraws a treatment here"
        yield note
    if experiment.outcome.baseline:
        yield "These figures leave out `baseline`, which narrows the intervals of real results"
    if experiment.outcome.window:
        yield "These figures leave out `window`: they take every outcome to fall inside it"
    low, high = experiment.enrolment.traffic if experiment.enrolment else (0, 1)
    if high - low < 1:
        yield (
            "Every subject here is one who enrols. Under `traffic`, those are only "
            f"{percent(high - low)} of the subjects who arrive"
        )
