"""Warns of a design that spreads its subjects over too many bins."""

from stream_alloc.experiment import Experiment
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.policy import Bins
from stream_alloc.presentation.numbers import number

# With so many on each treatment, even a test that is read once misses a gap of a fifth of a
# standard deviation half the time.
FEWEST_IN_CELL = 200
_MANY_BINS = 50


def starvation_warning(experiment: Experiment, subjects: int | None = None) -> str | None:
    """Warn that each bin will have too few subjects to learn from, if that is so.

    There is no warning where bins learn together. `subjects` defaults to `expected_subjects`.
    """
    shortage = _shortage(experiment, subjects)
    if not shortage or experiment.allocation.method == "pooled":
        return None
    return (
        f"{len(Bins(experiment)):,} bins are too many: {shortage}. A bin is a group of similar "
        "subjects, and each bin learns alone, so learning will be slow. "
        f"{remedy_for_starvation(experiment)}"
    )


def pooling_note(experiment: Experiment, subjects: int | None = None) -> str | None:
    """Say that small bins will seldom eliminate anything, even though they learn together."""
    shortage = _shortage(experiment, subjects)
    if not shortage or experiment.allocation.method != "pooled":
        return None
    return (
        "Eliminations will be rare. A treatment is dropped from a bin (a group of similar "
        f"subjects) only on that bin's own outcomes, and {shortage}."
    )


def remedy_for_starvation(experiment: Experiment) -> str:
    """Say how to change a design that has too many bins."""
    sentences = [
        'To get fewer bins, use fewer covariates or cuts, or set use = "balance" on a covariate '
        "that only needs to be spread evenly over the treatments."
    ]
    if experiment.welfare.kind in ("mean", "mean_variance"):
        sentences.append(
            'Or set method = "pooled" and learner = 2 under [allocation], so that bins learn '
            "together."
        )
    else:
        sentences.append('The kind under [welfare] rules out method = "pooled".')
    if not capabilities_of(experiment).can_pool_bins:
        sentences.append('Both "balance" and "pooled" need edition = 2.')
    return " ".join(sentences)


def _shortage(experiment: Experiment, subjects: int | None) -> str | None:
    """Say how few subjects each bin will have, or return None if they are enough."""
    bins, subjects = len(Bins(experiment)), subjects or experiment.expected_subjects
    cells = bins * len(experiment.treatments)
    if subjects is None:
        needed = (
            f"a total of fewer than {cells * FEWEST_IN_CELL:,} subjects leaves too few in a bin"
        )
        return needed if bins > _MANY_BINS else None
    if bins == 1 or subjects >= cells * FEWEST_IN_CELL:
        return None
    each = "less than one" if subjects < cells else f"about {number(subjects / cells, 2)}"
    return f"{subjects:,} subjects leave {each} for each treatment in a bin"
