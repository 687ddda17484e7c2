"""A few runs of each world in `python -m benchmarks.results_answer`."""

from statistics import fmean

import pytest
from scipy import stats

from tests.support.answer_worlds import WORLDS, measured

RUNS = {
    "clean_trials": 20,
    "sites_and_a_trend": 8,
    "the_control_leaves_at_once": 10,
    "thompson_in_four_bins": 6,
}


def chance_if_met(values, target):
    """The chance of so bad a miss by luck, exactly, since the runs are too few to approximate."""
    mean = fmean(values)
    if target.least <= mean <= target.most:
        return 1.0
    nearest, side = (target.least, "less") if mean < target.least else (target.most, "greater")
    if isinstance(values[0], bool):
        return stats.binomtest(sum(values), len(values), nearest, alternative=side).pvalue
    return stats.ttest_1samp(values, nearest, alternative=side).pvalue


@pytest.mark.parametrize("name", WORLDS)
def test_the_answer_is_right(name):
    for figure, values, target in measured(name, RUNS.get(name, 3)):
        assert chance_if_met(values, target) > 0.01, (figure, values)
