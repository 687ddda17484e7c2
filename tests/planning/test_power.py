"""The power of the final answer, against statsmodels and against what `results` finds."""

import json
from math import ceil, sqrt
from statistics import fmean

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from statsmodels.stats.power import TTestIndPower

from stream_alloc.planning.assumptions import PowerAssumptions
from stream_alloc.planning.power import final_answer
from tests.support.cli import invoke
from tests.support.events import experiment
from tests.support.planned_trials import found_best
from tests.support.site import write_experiment

DESIGN = {"edition": 2, "treatments": ["a", "b"], "outcome": {"better": "lower", "deadline": 0}}
PUBLISHED = ("--difference", 0.05, "--baseline", 0.1, "--subjects", 948)
QUICK = ("--runs", 10, "--processes", 1, "--bins", 1, "--batch-size", 237)


def expected(subjects, difference=0.05, baseline=0.1, sd=None, **changes):
    assumptions = PowerAssumptions(difference, baseline, sd, subjects, 100, 0)
    return final_answer(experiment(**DESIGN | changes), assumptions)


def power_by_counting(size, errors):
    """Add up the chances of every result in which 5% beats each 10%, by Welch's test."""
    counts = np.arange(1, size // 4)
    rates = counts / size
    variances = rates * (1 - rates) / (size - 1)
    leads = (rates - rates[:, None]) / np.sqrt(variances + variances[:, None])
    chances = stats.binom.pmf(counts, size, 0.05)
    for error in errors:
        is_shown = leads > stats.t.isf(error / 2, 2 * size - 2)
        chances *= is_shown @ stats.binom.pmf(counts, size, 0.1)
    return chances.sum()


@pytest.mark.parametrize(
    ("size", "errors"), [(200, [0.05]), (474, [0.05]), (1000, [0.05]), (500, [0.025, 0.05])]
)
def test_the_power_for_rates_is_that_found_by_counting_every_result(size, errors):
    names = list("abc"[: len(errors) + 1])
    stated = expected(size * len(names), treatments=names).power
    assert stated == approx(power_by_counting(size, errors), abs=0.005)


@pytest.mark.parametrize("ratio", [1, 3])
def test_the_power_and_the_size_for_two_means_are_those_of_statsmodels(ratio):
    """The range is so wide that outcomes are normal, as statsmodels takes them to be."""
    tables = {"outcome": {"range": [-860, 1140]}, "allocation": {"ratio": {"a": ratio, "b": 1}}}
    ours, theirs = expected(240, 5, 140, 15, **tables), TTestIndPower()
    assert ours.power == approx(theirs.power(1 / 3, 240 / (1 + ratio), 0.05, ratio), abs=0.002)
    smaller_arm = theirs.solve_power(1 / 3, alpha=0.05, power=0.8, ratio=ratio)
    assert ours.subjects_needed == approx(ceil(smaller_arm * (1 + ratio)), abs=1)


def test_results_finds_the_difference_as_often_as_the_plan_says():
    runs, power = 100, expected(948).power
    found = fmean(found_best({"a": 0.1, "b": 0.05}, 948, seed) for seed in range(runs))
    assert found == approx(power, abs=2.5 * sqrt(power * (1 - power) / runs))


def test_more_treatments_and_an_edition_with_no_final_interval_need_more_subjects():
    two = expected(948).subjects_needed
    assert expected(948, treatments=list("abc")).subjects_needed / 3 > 1.1 * two / 2
    assert expected(948, edition=1).subjects_needed > 1.5 * two


def test_there_is_no_power_before_there_can_be_an_interval():
    assert expected(29, 1, 1).power == 0 and expected(29, 1, 1).subjects_needed == 30


def test_a_published_trials_design_is_large_enough(tmp_path):
    file = write_experiment(tmp_path / "trial.toml", **DESIGN)
    printed = invoke("plan", file, *PUBLISHED, *QUICK)
    assert printed.startswith("This experiment is large enough to find a difference of 0.05.")
    assert "best overall is 84%" in printed and "A power of 80% needs 854 subjects" in printed


def test_an_adaptive_design_is_not_promised_the_power_of_a_fixed_split(tmp_path):
    file = write_experiment(tmp_path / "t.toml", **DESIGN, allocation={"method": "thompson"})
    found = json.loads(invoke("plan", file, *PUBLISHED, *QUICK, "--json"))
    assert found["verdict"] != "large_enough" and found["final_answer"]["power"] > 0.8
    assert found["summary"].endswith("but “turns” would")
