"""Explains the few terms that the reports cannot avoid, in the same words in every report."""

from stream_alloc.experiment import Experiment
from stream_alloc.policy import Bins
from stream_alloc.presentation.words import plural

WELFARE = "the welfare score that ranks the treatments"
_LONGEST_EXAMPLE = 50  # characters


def explain_bins(experiment: Experiment, label: str | None = None) -> str:
    """Say what a bin is. The example is the bin with this label, or else the first one."""
    bins = Bins(experiment)
    if len(bins) == 1:
        return "All subjects are compared as one group, which is called a bin."
    label = label or bins.label(0)
    example = f", such as “{label}”" if len(label) <= _LONGEST_EXAMPLE else ""
    return f"A bin is a group of similar subjects{example}, in which treatments are compared."


def explain_regret(experiment: Experiment) -> str:
    """Say what regret is, with an example."""
    measure = "in the outcome’s units" if experiment.welfare.kind == "mean" else f"in {WELFARE}"
    return (
        "Regret is the total cost of not giving every subject the best treatment for their bin, "
        f"{measure}. For example, if 100 subjects get a treatment that is worse by 2, the regret "
        "is 200."
    )


def explain_delay(batches: int) -> str:
    """Say how long an outcome takes to become known."""
    if batches == 0:
        return "Each outcome is known by the end of its subject’s batch."
    return f"Each outcome becomes known {plural(batches, 'batch')} after its subject’s batch."


def in_groups(count: int, total: int) -> str:
    """End a headline with how many bins it is true of. A headline has no room to explain "bin"."""
    return f" in {count:,} of {total:,} groups of subjects" if total > 1 else ""
