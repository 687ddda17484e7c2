"""A few runs of each world in `python -m benchmarks.results_answer`."""

import pytest

from tests.support.answer_worlds import WORLDS, measured

RUNS = {"clean_trials": 20, "sites_and_a_trend": 6, "the_control_leaves_at_once": 10}


@pytest.mark.parametrize("name", WORLDS)
def test_the_answer_is_right(name):
    found = measured(name, RUNS.get(name, 2))
    assert [(figure, values) for figure, values, target in found if not target.is_met(values)] == []
