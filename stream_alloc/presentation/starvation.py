"""The warning for a design whose bins are too many for its subjects."""

from stream_alloc.experiment import Experiment
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.policy import Bins
from stream_alloc.presentation.numbers import number

# With so many on each treatment, even a test that is read once misses a gap of a fifth of a
# standard deviation half the time.
FEWEST_IN_CELL = 200
_MANY_BINS = 50


def starvation_warning(experiment: Experiment, subjects: int | None = None) -> str | None:
    """None if the bins are fed, or learn together. `subjects` defaults to `expected_subjects`."""
    shortage = _shortage(experiment, subjects)
    if not shortage or experiment.allocation.method == "pooled":
        return None
    return (
        f"{len(Bins(experiment)):,} bins will starve: {shortage}, and each bin learns alone. "
        f"{remedy_for_starvation(experiment)}"
    )


def pooling_note(experiment: Experiment, subjects: int | None = None) -> str | None:
    """What thin bins still mean where they learn together."""
    shortage = _shortage(experiment, subjects)
    if not shortage or experiment.allocation.method != "pooled":
        return None
    return f"Eliminations will be rare, since each rests on a single bin: {shortage}."


def remedy_for_starvation(experiment: Experiment) -> str:
    balance = 'give use = "balance" to the covariates that need only balance'
    if experiment.welfare.kind in ("mean", "mean_variance"):
        remedy = (
            f'Set method = "pooled" under [allocation], so that they learn together; {balance};'
        )
    else:
        remedy = f'This welfare rules out method = "pooled", so {balance},'
    edition = "" if capabilities_of(experiment).can_pool_bins else " Those keys need edition = 2."
    return f"{remedy} or use fewer covariates or cuts.{edition}"


def _shortage(experiment: Experiment, subjects: int | None) -> str | None:
    bins, subjects = len(Bins(experiment)), subjects or experiment.expected_subjects
    cells = bins * len(experiment.treatments)
    if subjects is None:
        needed = f"fewer than {cells * FEWEST_IN_CELL:,} subjects leave too few in a bin"
        return needed if bins > _MANY_BINS else None
    if bins == 1 or subjects >= cells * FEWEST_IN_CELL:
        return None
    each = "under one" if subjects < cells else f"about {number(subjects / cells, 2)}"
    return f"{subjects:,} subjects leave {each} for each treatment in a bin"
