"""Quick seeded versions of edition 2's benchmarks, and the scenarios that they need."""

import numpy as np
import pytest
from numpy.random import SeedSequence

from stream_alloc import ExperimentError, simulate
from stream_alloc.simulation.run import run_once
from stream_alloc.simulation.runner import run_many
from stream_alloc.simulation.synthetic import SyntheticWorld
from tests.policy.designs import design
from tests.support import drawn_worlds, drift_worlds, misleading_worlds, skewed_worlds
from tests.support.hillstrom import TRIALS
from tests.support.method_worlds import scenario
from tests.support.misleading_worlds import SITUATIONS, timed


def needs_its_table(name):
    if "Hillstrom" in name and not (TRIALS / "hillstrom.csv").exists():
        pytest.skip("the public trials are not in ../shared/trials")


@pytest.mark.parametrize(
    "name", [name for name, (*_, is_promised) in SITUATIONS.items() if is_promised]
)
def test_a_situation_that_misled_edition_1_comes_out_right(name):
    wrong = SITUATIONS[name][0]
    assert wrong(2, 10) == 0
    assert "`random`" in name or wrong(1, 10) >= 2


@pytest.mark.parametrize("name", drift_worlds.WORLDS)
def test_the_best_survives_drift(name):
    """A large `error` lets few runs show a broken promise. `thompson` is among the situations."""
    runs = 12 if "Twenty" in name else 32
    assert drift_worlds.mistakes(name, "random", runs, error=0.25, processes=1) <= 0.25 * runs


@pytest.mark.parametrize("name", drawn_worlds.CASES)
def test_the_outcomes_needed_are_not_clearly_above_their_reach(name):
    needs_its_table(name)
    *_, (reach, _, asymptotic_reach) = drawn_worlds.CASES[name]
    for rule, most in (("anytime", reach), ("asymptotic", asymptotic_reach)):
        needed = drawn_worlds.each_runs_outcomes(name, rule, 30, 1, growth=0.1)
        # If the median were at its reach, fewer than 9 in 30 would be below it one time in 120.
        assert sum(each <= most for each in needed) >= 9


@pytest.mark.parametrize("name", ["Lognormal, σ = 1.5; normal", "Binary .03; nearly constant"])
def test_asymptotic_keeps_its_error_with_a_skewed_outcome(name):
    assert skewed_worlds.mistakes(name, {}, 80, 1) <= skewed_worlds.ERROR * 80


def test_asymptotic_does_not_trust_a_small_sample_that_has_not_met_the_tail():
    """On Welch's variance alone, about 6% of runs go wrong."""
    uneven = {"method": "random", "ratio": {"t1": 4}}
    assert skewed_worlds.mistakes("Lognormal, σ = 1.5, both", uneven, 200, 1) <= 4


def test_a_common_trend_costs_thompson_little():
    def regret(drift):
        world = scenario([{"mean": mean, "drift": drift} for mean in (0.25, 0.2)], 20_000, 500)
        results = misleading_worlds.simulated(2, 15, world, allocation={"method": "thompson"})
        return np.mean([run.regret for run in results])

    assert regret(0.4) < 2 * regret(0) < 0.5 * 500  # an even split loses 500


def test_an_added_treatment_is_judged_by_its_contemporaries_alone():
    """It joins when times are good, and is truly the worst."""
    steps, events = [{"batch": 11, "shift": 0.3}], timed((11, "add", "t2"))
    world = scenario([0.4, 0.4, 0.3], 12_000, 400, steps=steps, events=events)
    results = misleading_worlds.simulated(2, 30, world)
    assert all(2 in [each.verdict.treatment for each in run.exits] for run in results)
    assert not any(each.verdict.beaten_by == 2 for run in results for each in run.exits)


def test_a_cycle_and_a_step_move_the_truth_batch_by_batch():
    steps = [{"batch": 4, "shift": 0.2, "treatment": "t1"}]
    world = scenario([0.5, 0.4], 60, 10, cycle={"shifts": [0, 0.1], "batches": 2}, steps=steps)
    world = SyntheticWorld(design(edition=2), world)
    means = [
        world.truths[each.period].welfare[0] for each in world.batches(np.random.default_rng(0))
    ]
    expected = [[0.5, 0.5, 0.6, 0.6, 0.5, 0.5], [0.4, 0.4, 0.5, 0.7, 0.6, 0.6]]
    assert np.transpose(means) == pytest.approx(np.array(expected))


@pytest.mark.parametrize("edition", [1, 2])
def test_every_policy_respects_a_withdrawal(edition):
    world = scenario([0.9, 0.5, 0.1], 600, 30, events=timed((1, "withdraw", "t1")))
    result = simulate(design(3, edition=edition), world, runs=3, processes=1)
    assert [each.suboptimal_assignments["t1"].mean for each in result.policies.values()] == [0] * 4


def test_a_restart_brings_everything_back():
    experiment = design(edition=2)
    world = scenario([0.9, 0.1], 2000, 100, events=[{"batch": 11, "type": "restart"}])
    run = run_once(experiment, SyntheticWorld(experiment, world), SeedSequence(0))
    assert [each.batch for each in run.exits] == [1, 11]


def test_an_outcome_with_no_range_is_normal():
    experiment = design(edition=2, elimination={"rule": "asymptotic"}, outcome={"better": "lower"})
    world = scenario([(-1000.0, 400.0), (-990.0, 400.0)], 2000, 20)
    results = run_many(experiment, SyntheticWorld(experiment, world), runs=20, processes=1)
    assert {each.verdict.treatment for run in results for each in run.exits} == {1}
    assert 50 * 10 <= np.mean([run.regret for run in results]) < 150 * 10


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"events": timed((2, "reinstate", "t0"))}, "cannot reinstate 't0' at batch 2"),
        ({"events": timed((2, "add", "t0"))}, "list the added treatments last"),
        ({"events": timed(*((2, "withdraw", f"t{n}") for n in range(3)))}, "no treatment is left"),
        ({"steps": [{"batch": 2, "shift": 0.1, "treatment": "t9"}]}, "unknown treatment 't9'"),
        ({"steps": [{"batch": 2, "shift": 0.6}]}, "outside the outcome's range"),
    ],
)
def test_an_impossible_scenario_is_refused(tables, message):
    with pytest.raises(ExperimentError, match=message):
        SyntheticWorld(design(3, edition=2), scenario([0.5] * 3, 100, 10, **tables))
