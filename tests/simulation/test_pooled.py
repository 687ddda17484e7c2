"""`pooled` in the simulator, and worlds with more bins than subjects."""

import numpy as np
import pytest
from numpy.random import SeedSequence

from stream_alloc import ExperimentError, simulate
from stream_alloc.simulation.run import run_once
from stream_alloc.simulation.runner import Measure, run_many
from stream_alloc.simulation.strategies import Strategy
from stream_alloc.simulation.synthetic import SyntheticWorld
from tests.policy.designs import design
from tests.simulation.test_agreement import through_the_engine
from tests.support.method_worlds import scenario

POOLED = {"edition": 2, "allocation": {"method": "pooled"}}
TWELVE = {f"x{n}": {"levels": [0, 1, 2, 3]} for n in range(12)}
CROSSING = [0.5, {"mean": 0.5, "effects": {"x0": {"0": -0.4, "1": -0.4, "2": 0.4, "3": 0.4}}}]


def test_its_regret_agrees_with_the_engines():
    """Only successes are reported, so the stand-ins matter, and so does the wait for them."""
    outcome = {"deadline": 2, "missing": 0}
    experiment = design(**POOLED, outcome=outcome, covariates={"x": {"levels": [0, 1, 2]}})
    rates, rng, real = np.array([[0.4, 0.8], [0.4, 0.7], [0.4, 0.1]]), np.random.default_rng(0), []

    def respond(bin, treatment):
        return (1, 0) if rng.random() < rates[bin, treatment] else (0, 99)

    for number in range(20):
        arrivals = rng.multinomial(30, [1 / 3] * 3, 7)
        _, statuses = through_the_engine(experiment, arrivals, respond, f"secret number {number}")
        assigned = [[cell["assigned"] for cell in e["treatments"].values()] for e in statuses]
        real.append(((rates.max(axis=1, keepdims=True) - rates) * assigned).sum())
    means = [0.4, {"mean": 0.8, "effects": {"x": {"1": -0.1, "2": -0.7}}}]
    world = SyntheticWorld(experiment, scenario(means, 210, 30, reporting={"bad_news_missing": 1}))
    simulated = Measure.of(run.regret for run in run_many(experiment, world, runs=40, processes=1))
    error = np.hypot((real := Measure.of(real)).standard_error, simulated.standard_error)
    assert abs(real.mean - simulated.mean) < 3 * error < 0.2 * real.mean
    assert simulated.mean < 0.7 * 35  # an even split's


def test_bins_that_never_had_a_subject_get_a_good_allocation():
    experiment = design(**POOLED, covariates=TWELVE)
    world = SyntheticWorld(experiment, scenario(CROSSING, 500, 100))
    run = run_once(experiment, world, SeedSequence(0))
    assert run.assigned.sum(axis=1).max() < 4
    assert run.regret < 50 and run.out_of_sample_regret < 0.02  # an even split has 100 and 0.2

    made = []

    class Counted(Strategy):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            made.append(self)

    assert run_once(experiment, world, SeedSequence(0), Counted).regret > 80
    assert len(made) <= 502 < len(world.bins)


def test_a_restart_drops_the_model():
    experiment = design(**POOLED, covariates={"x0": TWELVE["x0"]})
    world = scenario([0.1, 0.9], 600, 200, events=[{"batch": 3, "type": "restart"}])
    run = run_once(experiment, SyntheticWorld(experiment, world), SeedSequence(0), trace=True)
    first, second, third = np.diff([0, *(step.assigned[0] for step in run.trace)])
    assert second < 10 and min(first, third) > 70


def test_an_added_treatment_is_tried_and_found():
    experiment = design(3, **POOLED)
    events = [{"batch": 3, "type": "add", "treatment": "t2"}]
    world = SyntheticWorld(experiment, scenario([0.3, 0.35, 0.9], 450, 90, events=events))
    run = run_once(experiment, world, SeedSequence(0), trace=True)
    given = np.diff([0, *(step.assigned[2] for step in run.trace)])
    assert given[1] == 0 and 15 < given[2] < 45 and given[4] > 85


def test_more_subjects_than_so_many_bins_can_be_simulated_for_are_refused():
    with pytest.raises(ExperimentError, match="a run may have 1,000,000 subjects"):
        simulate(design(**POOLED, covariates=TWELVE), scenario(CROSSING, 1_000_001, 10_000))
