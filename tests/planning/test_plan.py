"""A plan's figures, against the full simulator and against the paper's formulas."""

import json
from math import hypot, log, sqrt

import pytest
from numpy.random import default_rng

from stream_alloc import simulate
from stream_alloc.planning.assumptions import AssumedWorld, PowerAssumptions
from stream_alloc.planning.forecast import DecisionWait, RunOptions, forecast, sample_shares
from stream_alloc.simulation.runner import Measure, run_many
from stream_alloc.simulation.scenario import Scenario
from stream_alloc.simulation.synthetic import SyntheticWorld
from tests.support.cli import invoke
from tests.support.events import experiment
from tests.support.site import write_experiment

TWO = {"treatments": ["a", "b"]}


@pytest.fixture
def plan(tmp_path):
    def plan(options, code=0, **changes):
        file = write_experiment(tmp_path / "trial.toml", **TWO | changes)
        words = ["--runs", 10, "--processes", 1, "--bins", 1, *options.split()]
        printed = invoke("plan", file, *words, code=code)
        return json.loads(printed) if "--json" in options else printed

    return plan


def test_one_bin_at_a_time_with_merged_batches_agrees_with_the_whole_simulation():
    design = experiment(**TWO, outcome={"deadline": 30}, covariates={"g": {"levels": ["x", "y"]}})
    scenario = {
        "subjects": 3000,
        "batch_size": 10,
        "reporting": {"delay": 30},
        "covariates": {"g": {"shares": {"x": 0.75, "y": 0.25}}},
        "treatments": {"a": {"mean": 0.6, "variance": 0.04}, "b": {"mean": 0.5, "variance": 0.04}},
    }
    world = SyntheticWorld(design, Scenario.model_validate(scenario))
    runs = run_many(design, world, runs=50, processes=1)
    planned = forecast(
        design,
        {0.75: 1, 0.25: 1},
        PowerAssumptions(0.1, 0.5, 0.2, 3000, 10, 30),
        RunOptions(120, 0, 1),
    )
    regret = Measure.of(run.regret for run in runs)
    error = hypot(regret.standard_error, planned.regret.standard_error)
    assert abs(planned.regret.mean - regret.mean) < 3 * error < 0.25 * regret.mean
    waits = Measure.of(sum((0.75, 0.25)[e.bin] * e.subjects for e in run.exits) for run in runs)
    assert abs(planned.subjects_until_decision.mean - waits.mean) < 4 * waits.standard_error


def test_the_papers_rule_decides_when_its_formula_says_even_long_past_the_end():
    design = experiment(**TWO, expected_subjects=1000, elimination={"rule": "paper"})
    result = forecast(
        design, {1.0: 1}, PowerAssumptions(0.1, 0.4, None, 1000, 10, 1), RunOptions(10, 0, 1)
    )
    # 32 sqrt(2 / B) = 0.1 for each of two treatments, found to within a merged step of 4%.
    assert result.subjects_until_decision.median == pytest.approx(2 * 204_800, rel=0.05)
    assert result.chance_of_elimination == 0 and result.regret.mean == pytest.approx(50)


@pytest.mark.parametrize("sd", [0.001, 12, 50])
def test_the_premises_outcomes_have_the_stated_mean_and_deviation(sd):
    design = experiment(**TWO, outcome={"range": [60, 220], "better": "lower", "deadline": 0})
    world = AssumedWorld(design, PowerAssumptions(5, 140, sd, 100, 10, 0), 1.0)
    for treatment, mean in enumerate([135, 140]):
        summary = world.treat(default_rng(0), 0, 0, treatment, 10**10).moments.summary()
        assert (summary.mean, sqrt(summary.variance)) == pytest.approx((mean, sd), rel=1e-3)
    assert world.gap == pytest.approx(5)


def test_runs_go_to_bins_as_subjects_do():
    assert sample_shares({0.0625: 4, 0.75: 1}, 100) == {0.0625: 25, 0.75: 75}


def test_a_wait_is_not_averaged_over_only_the_runs_that_ended():
    assert DecisionWait.of([1, 2, 3, float("inf")]) == DecisionWait(
        mean=None, median=2, nine_in_ten=None
    )


def test_it_compares_policies_and_numbers_of_bins(plan):
    result = plan("--difference 0.3 --bins 8 --batch-size 50 --json", expected_subjects=2000)
    assert result["verdict"] == "large_enough" and result["even_split_regret"] == pytest.approx(300)
    regret = {(e["rule"], e["allocation"]): e["regret"]["mean"] for e in result["policies"]}
    assert regret["anytime", "thompson"] < regret["anytime", "turns"] < regret["paper", "turns"]
    one, eight = result["bin_counts"]
    assert (one, eight["bins"]) == (result["design"], 8)
    assert eight["regret"]["mean"] > 3 * one["regret"]["mean"]


def test_it_says_when_an_experiment_is_too_small_and_what_would_do(plan):
    printed = plan("--difference 0.02 --subjects 200 --batch-size 50")
    assert printed.startswith("This experiment is too small to decide anything")
    assert "9 times in 10 by " in printed


def test_with_no_size_it_finds_one(plan):
    result = plan("--difference 0.3 --json")
    assert result["design"]["chance_of_decision"] >= 0.9 and "No size" in result["notes"][0]


def test_the_best_delay_lies_between_noise_and_lateness(plan, tmp_path):
    (tmp_path / "noise.csv").write_text("Delay;Noise_range\n30;0,19\n0;1\n2;0,2\n")
    options = f"--difference 0.05 --batch-size 200 --noise {tmp_path / 'noise.csv'} --json"
    result = plan(options, expected_subjects=10_000)
    assert (result["best_delay"], result["best_delay_by_bound"]) == (2, 0)
    # The first bound is the adaptive one, ā²/Δ · log(nΔ²/ā²), and so is the second.
    bounds = [1 / 0.05 * log(25) + 200, 0.04 / 0.05 * log(625) + 200 * 3]
    assert result["delays"][1]["relative_bound"] == pytest.approx(bounds[1] / bounds[0])
    (tmp_path / "noise.csv").write_text("delay,noise_range\n0,1\n1,7\n")
    assert "row 3: noise_range must be" in plan(options.removesuffix("--json"), code=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--difference nan", "--difference must be a positive number"),
        ("--difference 2", "outside the outcome's range"),
        ("--difference 0.1 --baseline 0.95", "a mean of 1.05"),
        ("--difference 0.1 --sd 3", "--sd 3 is impossible"),
        ("--difference 0.1 --bins 0", "--bins takes"),
    ],
)
def test_a_mistake_gets_one_message(plan, options, message):
    assert message in plan(options, code=2)


@pytest.mark.parametrize("batch_size", [4, 12])
def test_merged_batches_do_not_hide_what_small_strata_cost(batch_size):
    sites = {"site": {"levels": ["x", "y"], "use": "balance"}}
    design = experiment(**TWO, edition=2, covariates=sites, allocation={"method": "random"})
    assumptions = PowerAssumptions(0.15, 0.4, None, 4000, batch_size, 1)
    planned = forecast(design, {1.0: 1}, assumptions, RunOptions(80, 0, 1)).regret
    means = dict(zip(design.treatments, ({"mean": 0.55}, {"mean": 0.4}), strict=True))
    world = {"subjects": 4000, "batch_size": batch_size, "treatments": means}
    world = Scenario.model_validate(world | {"reporting": {"delay": 1}})
    whole = simulate(design, world, runs=80, baselines=False, processes=1).policies["design"].regret
    error = hypot(planned.standard_error, whole.standard_error)
    assert abs(planned.mean - whole.mean) < 3 * error < 0.45 * whole.mean


def test_a_plan_for_an_outcome_with_no_range(tmp_path):
    tables = {"elimination": {"rule": "asymptotic", "margin": 1}, "allocation": {"holdout": 0.05}}
    trial = write_experiment(tmp_path / "t.toml", **TWO, edition=2, **tables)
    words = ("plan", trial, "--difference", 5, "--subjects", 1000, "--runs", 10, "--bins", 1)
    words += ("--processes", 1)
    assert "give its standard deviation with --sd" in invoke(*words, code=2)
    found = json.loads(invoke(*words, "--sd", 15, "--json"))
    assert {each["rule"] for each in found["policies"]} == {"asymptotic"}
    assert 100 <= found["design"]["subjects_until_decision"]["median"] < 500


def test_a_plan_warns_of_too_many_bins(plan):
    grid = {name: {"range": [0, 1], "splits": 24} for name in "xy"}
    notes = plan("--difference 0.3 --subjects 400 --json", covariates=grid)["notes"]
    assert any("576 bins are too many" in note for note in notes)


def test_bins_that_outnumber_the_subjects_learn_nothing_unless_pooled(plan):
    grid = {"edition": 2, "covariates": {f"x{n}": {"cuts": [1, 2, 3]} for n in range(12)}}
    options = "--difference 0.4 --subjects 400 --batch-size 40 --delay 0 --runs 3 --bins 16777216"
    result = plan(f"{options} --json", **grid, allocation={"method": "pooled"})
    pooled, *alone = (each["regret"]["mean"] for each in result["policies"])
    assert alone == pytest.approx([80] * 5) and 4 < pooled < 20
    assert result["summary"].startswith(
        "The method “pooled” would avoid"
    ) and "too many" not in str(result)
