"""The warning for a design whose bins are too many for its subjects."""

from stream_alloc.experiment import Experiment
from stream_alloc.policy import Bins
from stream_alloc.presentation.numbers import number

# With so many on each treatment, even a test that is read once misses a gap of a fifth of a
# standard deviation half the time.
FEWEST_IN_CELL = 200
_MANY_BINS = 50


def starvation_warning(experiment: Experiment, subjects: int | None = None) -> str | None:
    """None if the bins will be fed. `subjects` defaults to the file's `expected_subjects`."""
    bins, subjects = len(Bins(experiment)), subjects or experiment.expected_subjects
    cells = bins * len(experiment.treatments)
    if bins == 1:
        return None
    if subjects is None and bins > _MANY_BINS:
        cause = f"{bins:,} bins will starve with fewer than {cells * FEWEST_IN_CELL:,} subjects"
    elif subjects is not None and subjects < cells * FEWEST_IN_CELL:
        cause = (
            f"{bins:,} bins will starve: {subjects:,} subjects leave about "
            f"{number(subjects / cells, 2)} for each treatment in a bin"
        )
    else:
        return None
    return f"{cause}, and each bin learns alone. {remedy_for_starvation(experiment)}"


def remedy_for_starvation(experiment: Experiment) -> str:
    remedy = 'Use fewer covariates or cuts, or give use = "balance" to those that need only balance'
    return remedy + (", which needs edition = 2." if experiment.edition == 1 else ".")
