"""What `simulate`, `plan` and `replay` make of delays, changes, stopping and further outcomes."""

import json
import random

import numpy as np
import pytest
from numpy.random import default_rng

from stream_alloc import Experiment, Scenario, simulate
from stream_alloc.simulation.runner import Measure
from stream_alloc.simulation.synthetic import SyntheticWorld
from tests.support.cli import invoke
from tests.support.events import definition, experiment
from tests.support.learning_worlds import InEngine, Shop, geometric, play, steady
from tests.support.site import write_experiment

TWO = {"edition": 2, "treatments": ["a", "b"], "outcome": {"deadline": 0, "missing": 0}}
LEFT_OUT = {
    "outcome": {"deadline": 0, "missing": 0, "baseline": "before", "window": "3d"},
    "outcomes": {"crash": {"better": "lower", "missing": 0, "guardrail": "withdraw"}},
    "enrolment": {"traffic": 0.05},
    "stopping": {"subjects": 100},
}


def world(*means, **keys):
    treatments = {name: {"mean": mean} for name, mean in zip("abc", means, strict=False)}
    return Scenario.model_validate({"treatments": treatments, **keys})


def simulated(table, scenario, runs=3):
    design = Experiment.model_validate(table)
    return simulate(design, scenario, runs=runs, baselines=False, processes=1)


def test_a_mean_delay_spreads_outcomes_over_their_ages():
    design = experiment(**TWO | {"outcome": {"deadline": 3, "missing": 0}})
    scenario = world(0.5, 0.5, subjects=10, batch_size=10, reporting={"delay": 1, "mean_delay": 1})
    response = SyntheticWorld(design, scenario).treat(default_rng(0), 0, 0, 0, 10**6)
    shares = [0, 0, 0, 0, response.missing / 10**6]
    for age, outcomes in response.by_age:
        shares[age] += outcomes.count / 10**6
    assert shares == pytest.approx([0, 0.5, 0.25, 0.125, 0.125], abs=0.002)


def test_the_regret_under_early_agrees_with_the_engines():
    shop = Shop(steady(0.1, 0.2, 0.4), (geometric(2),) * 3, 8, 6, 100)
    real = Measure.of(
        play(shop, seed, InEngine(shop.engine(seed, early=True))) for seed in range(20)
    )
    reporting = {"mean_delay": 2, "bad_news_missing": 1}
    scenario = world(0.1, 0.2, 0.4, subjects=600, batch_size=100, reporting=reporting)
    found = simulated(shop.definition(early=True), scenario, runs=20).policies["design"].regret
    error = np.hypot(real.standard_error, found.standard_error)
    assert abs(real.mean - found.mean) < 3 * error < 100 - real.mean  # an even split has 100


def test_simulate_stops_at_the_limit_on_subjects():
    table = definition(**TWO, stopping={"subjects": 250})
    assert simulated(table, world(0.3, 0.3, subjects=1000, batch_size=100)).subjects.mean == 300


def test_simulate_drops_a_loser_that_no_bin_could():
    table = definition(**TWO, covariates={"x": {"levels": list(range(20))}})
    scenario = world(0.5, 0.35, subjects=4000, batch_size=400)
    kept, dropped = (
        simulated(table | {"stopping": {"drop_losers": each}}, scenario).policies["design"]
        for each in (False, True)
    )
    assert dropped.regret.mean < kept.regret.mean / 2
    assert dropped.decided.mean == 1 and dropped.best_eliminated.mean == 0


def test_a_plan_shows_what_early_and_forget_gain(tmp_path):
    changes = {"outcome": {"deadline": 3, "missing": 0}}
    file = write_experiment(tmp_path / "trial.toml", **TWO | changes)
    question = "--difference 0.3 --subjects 4000 --batch-size 200 --mean-delay 1 --change-at 7"
    arguments = "plan", file, *question.split(), "--runs", 2, "--processes", 1, "--bins", 1
    found = json.loads(invoke(*arguments, "--json", "--report", tmp_path / "plan.html"))

    def regrets(rows):
        return {(row["allocation"], *row["options"]): row["regret"]["mean"] for row in rows}

    usual, changed = regrets(found["policies"]), regrets(found["with_change"])
    assert usual["pooled", "early"] < usual["pooled",] / 2
    assert changed["pooled", "forget"] < 0.7 * changed["pooled",]
    assert "If the best treatment changes at batch 7" in (tmp_path / "plan.html").read_text()
    assert "after the last batch" in invoke(*arguments, "--change-at", 21, code=2)
    assert "must be from 0 to 3" in invoke(*arguments, "--mean-delay", "nan", code=2)


@pytest.mark.parametrize("command", ["simulate", "plan", "replay"])
def test_each_command_says_which_keys_it_leaves_out(tmp_path, command):
    file, rng = write_experiment(tmp_path / "trial.toml", **TWO | LEFT_OUT), random.Random(0)
    scenario, table = tmp_path / "world.toml", tmp_path / "trial.csv"
    scenario.write_text("subjects=200\nbatch_size=50\ntreatments={a={mean=0.2}, b={mean=0.5}}")
    rows = (f"{'ab'[number % 2]},{rng.randrange(2)}" for number in range(200))
    table.write_text("\n".join(["treatment,outcome", *rows]))
    arguments = {
        "simulate": [scenario],
        "plan": ["--difference", 0.5, "--subjects", 200, "--batch-size", 100, "--bins", 1],
        "replay": [table, "--treatment", "treatment", "--outcome", "outcome"],
    }[command]
    printed = " ".join(invoke(command, file, *arguments, "--runs", 2, "--processes", 1).split())
    for key in "“crash”", "no guardrail", "`baseline`", "`window`", "only 5%":
        assert key in printed
    assert ("`stopping.subjects`" in printed) == (command != "simulate")
