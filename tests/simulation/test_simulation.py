"""Scenarios mean what they say, and the measures match values worked by hand."""

import numpy as np
import pytest
from numpy.random import SeedSequence, default_rng

from stream_alloc import ExperimentError, simulate
from stream_alloc.engine.editions import policy_of
from stream_alloc.policy import Moments
from stream_alloc.simulation.run import run_once
from stream_alloc.simulation.synthetic import SyntheticWorld
from tests.policy.designs import WELFARES, design
from tests.support.method_worlds import scenario

X = {"x": {"range": [0, 1], "cuts": [0.25]}}


def even_split(experiment, world):
    return simulate(experiment, world, runs=2, processes=1).policies["even_split"]


def test_measures_of_an_even_split():
    result = even_split(design(3), scenario([0.5, 0.4, 0.2], 300, [1, 20]))
    assert result.regret.mean == result.individual_regret.mean == pytest.approx(40)
    assert result.suboptimal_subjects.mean == 200
    assert [each.mean for each in result.suboptimal_assignments.values()] == [0, 100, 100]
    assert result.out_of_sample_regret.mean == pytest.approx(0.4 / 3)


def test_regret_against_each_subject_s_own_best():
    # t1 has mean x. The bins' gaps are 0.375 and 0.125, and a subject's is |x − 0.5|.
    world = scenario([0.5, {"mean": 0.5, "slopes": {"x": 1}}], 10**9, 10**8)
    result = even_split(design(covariates=X), world)
    assert result.regret.mean == pytest.approx(1e9 * (0.25 * 0.375 + 0.75 * 0.125) / 2, rel=1e-3)
    assert result.individual_regret.mean == pytest.approx(1e9 * 0.25 / 2, rel=1e-3)
    assert result.suboptimal_subjects.mean == pytest.approx(5e8, rel=1e-3)


def test_drift_is_measured_against_the_best_at_the_time():
    world = scenario([0.5, {"mean": 0.3, "drift": 0.4}], 2000, 100)
    assert even_split(design(), world).regret.mean == pytest.approx(2000 * 0.1 / 2)


def test_levels_have_their_shares_and_effects():
    experiment = design(covariates={"sex": {"levels": ["f", "m"]}})
    outcomes = [0.5, {"mean": 0.4, "effects": {"sex": {"M": 0.3}}}]
    spread = {"sex": {"shares": {"f": 1, "m": 3}}}
    [truth] = SyntheticWorld(experiment, scenario(outcomes, 10, 10, covariates=spread)).truths
    assert truth.shares.tolist() == [0.25, 0.75]
    assert truth.welfare == pytest.approx(np.array([[0.5, 0.4], [0.5, 0.7]]))


@pytest.mark.parametrize("better", ["higher", "lower"])
@pytest.mark.parametrize("variance", [None, 0, 0.2])
def test_draws_have_the_true_welfare(better, variance):
    outcome = {"range": [1, 4], "better": better}
    experiment = design(welfare=WELFARES["custom"], outcome=outcome, covariates=X)
    outcomes = {"mean": 2, "variance": variance, "slopes": {"x": 1.5}}
    world = SyntheticWorld(experiment, scenario([outcomes, 2], 10, 10))
    estimate = policy_of(experiment).estimate(world.treat(default_rng(0), 0, 1, 0, 400_000).moments)
    assert estimate.mean == pytest.approx(2 + 1.5 * 0.125, rel=0.005)
    assert estimate.welfare == pytest.approx(world.truths[0].welfare[1, 0], rel=0.01, abs=0.005)


@pytest.mark.parametrize("outcomes", [0.5, (0.5, 0.05)])
def test_late_and_lost_outcomes_are_missing(outcomes):
    reporting = {"delay": [0, 3], "good_news_delay": 2, "missing": 0.2, "bad_news_missing": 0.1}
    experiment = design(outcome={"deadline": 3})
    world = SyntheticWorld(experiment, scenario([outcomes] * 2, 10, 10, reporting=reporting))
    response = world.treat(default_rng(0), 0, 0, 0, 100_000)
    # Half of the good news is too late, and a tenth of the bad is never sent.
    assert response.moments.count == pytest.approx(100_000 * 0.8 * (0.5 + 0.9) / 2, rel=0.01)
    assert (response.missing, response.delay) == (100_000 - response.moments.count, 3)
    assert response.moments.summary().mean < 0.47


def test_a_batch_waits_for_its_slowest_outcome():
    experiment, rng = design(outcome={"deadline": 9}), default_rng(0)
    world = SyntheticWorld(experiment, scenario([0.5, 0.5], 10, 10, reporting={"delay": [1, 2]}))
    delays = [world.treat(rng, 0, 0, 0, 3).delay for _ in range(4000)]
    assert np.bincount(delays) / 4000 == pytest.approx([0, 1 / 8, 7 / 8], abs=0.02)


def test_totals_and_batch_sizes_vary_within_their_bounds():
    world, rng = SyntheticWorld(design(), scenario([0.5, 0.5], [90, 92], [5, 7])), default_rng(0)
    runs = [[sum(batch.arrivals.values()) for batch in world.batches(rng)] for _ in range(30)]
    assert {sum(sizes) for sizes in runs} == {90, 91, 92}
    assert {size for sizes in runs for size in sizes[:-1]} == {5, 6, 7}


def test_the_seed_alone_fixes_the_result():
    experiment, world = (
        design(allocation={"method": "thompson"}),
        scenario([0.6, 0.4], 200, [5, 30]),
    )
    one, two, other = (
        simulate(experiment, world, runs=6, seed=seed, processes=processes)
        for seed, processes in ((1, 1), (1, 2), (2, 1))
    )
    assert one == two
    assert one.policies != other.policies


def test_a_trace_changes_nothing_and_ends_on_the_result():
    experiment = design(covariates=X)
    world = SyntheticWorld(experiment, scenario([0.7, 0.4], 4000, 50))
    plain = run_once(experiment, world, SeedSequence(3))
    traced = run_once(experiment, world, SeedSequence(3), trace=True, watched=[0, 1])
    assert (len(plain.exits), plain.exits, plain.trace) == (2, traced.exits, [])
    assert (len(traced.trace), traced.trace[-1].regret) == (
        80,
        pytest.approx(plain.regret, rel=1e-12),
    )


def test_nothing_known_means_nothing_decided():
    world = SyntheticWorld(design(), scenario([1, (0.1, 0.01)], 500, 50, reporting={"delay": 1}))
    assert world.treat(default_rng(0), 0, 0, 1, 5) == (Moments(), 5, 0, ())
    assert run_once(design(), world, SeedSequence(0)).exits == []


@pytest.mark.parametrize(
    ("outcomes", "tables", "message"),
    [
        ([0.5], {}, r'no \[treatments."t1"\]'),
        ([0.5] * 3, {}, "unknown treatment 't2'"),
        ([0.5, 1.2], {}, "treatments.t1: for some subjects the mean is 1.2, outside"),
        ([0.5, {"mean": 0.5, "drift": 0.6}], {}, "outside the outcome's range"),
        ([0.5, (0.9, 0.1)], {}, "the variance must be below 0.09"),
        ([0.5, {"mean": 0.5, "slopes": {"y": 1}}], {}, "nearest known numeric covariate is 'x'"),
        ([0.5, {"mean": 0.5, "effects": {"x": {}}}], {}, "unknown discrete covariate 'x'"),
        ([0.5, 0.5], {"covariates": {"x": {"range": [0, 2]}}}, "would reject some subjects"),
        ([0.5, 0.5], {"subjects": None}, "needs `subjects`"),
        ([0.5, 0.5], {"subjects": 10**9}, "raise `batch_size`"),
    ],
)
def test_a_scenario_that_does_not_fit_is_refused_with_the_cause(outcomes, tables, message):
    with pytest.raises(ExperimentError, match=message):
        world = scenario(outcomes, **{"subjects": 10, "batch_size": 10, **tables})
        simulate(design(covariates=X), world)
