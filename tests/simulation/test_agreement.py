"""The simulator does what the engine does."""

from collections import Counter, defaultdict

import numpy as np
import pytest
from numpy.random import SeedSequence, default_rng

from stream_alloc import Engine
from stream_alloc.engine.editions import policy_of
from stream_alloc.policy import Bins
from stream_alloc.simulation.run import run_once
from stream_alloc.simulation.runner import Measure, run_many
from stream_alloc.simulation.synthetic import SyntheticWorld
from stream_alloc.simulation.world import Batch, Response, Truth, moments_of
from tests.policy.designs import WELFARES, design
from tests.support.method_worlds import scenario

DEADLINE = 3


class Script:
    """The k-th subject given a treatment in a bin has a fixed outcome and a fixed delay."""

    def __init__(self, means, arrivals, seed):
        rng, shape = default_rng(seed), (*np.shape(means), int(np.sum(arrivals)))
        means = np.array(means)[..., None]
        self.values = rng.beta(3 * means, 3 * (1 - means), shape)
        self.delays = rng.choice(5, shape, p=[0.9, 0.05, 0.02, 0.01, 0.02])  # 4 is too late
        self.truths = [Truth.of_bins(np.full(len(means), 1 / len(means)), means[..., 0])]
        self.bins, self.arrivals, self.used = range(len(means)), arrivals, Counter()

    def batches(self, rng):
        return (Batch(dict(enumerate(counts))) for counts in self.arrivals)

    def take(self, bin, treatment, count):
        self.used[bin, treatment] += count
        place = bin, treatment, slice(self.used[bin, treatment] - count, self.used[bin, treatment])
        return self.values[place], self.delays[place]

    def treat(self, rng, period, bin, treatment, count):
        values, delays = self.take(bin, treatment, count)
        known = values[delays <= DEADLINE]
        return Response(moments_of(known), count - len(known), min(DEADLINE, delays.max()))


def through_the_engine(experiment, arrivals, respond, secret="a secret for tests"):
    """The eliminations and the last status. `respond(bin, treatment)` gives a value and a delay."""
    engine, due, eliminations = Engine(experiment, secret), defaultdict(list), []
    for batch, counts in enumerate(arrivals, 1):
        for number, bin in enumerate(np.repeat(range(len(counts)), counts).tolist()):
            subject = f"{batch}-{number}"
            [given] = engine.handle(
                {"type": "arrival", "subject": subject, "covariates": {"x": bin}}
            )
            value, delay = respond(bin, experiment.treatments.index(given["treatment"]))
            due[batch + delay].append({"type": "outcome", "subject": subject, "value": value})
        for outcome in due.pop(batch, []):
            engine.handle(outcome)
        events = engine.handle({"type": "boundary", "id": batch})
        eliminations += [event for event in events if event["type"] == "elimination"]
    return eliminations, engine.status()


@pytest.mark.parametrize(
    ("welfare", "missing", "elimination"),
    [
        ("mean", "ignore", {}),
        ("mean_variance", 0, {}),
        ("sharpe", "ignore", {}),
        ("mean", 0.5, {"rule": "paper", "gamma": 0.05}),
    ],
)
def test_the_same_outcomes_give_the_same_eliminations_and_estimates(welfare, missing, elimination):
    experiment = design(
        3,
        outcome={"deadline": DEADLINE, "missing": missing},
        welfare=WELFARES[welfare],
        elimination=elimination,
        covariates={"x": {"levels": [0, 1]}},
    )
    # Whole rounds, so that the order of turns cannot matter.
    arrivals = (6 * default_rng(0).integers(0, 12, (50, 2))).tolist()
    means = [[0.75, 0.55, 0.3], [0.2, 0.68, 0.7]]
    run = run_once(
        experiment, Script(means, arrivals, 1), SeedSequence(0), trace=True, watched=[0, 1]
    )
    script = Script(means, arrivals, 1)
    eliminations, statuses = through_the_engine(
        experiment, arrivals, lambda *cell: [each.item() for each in script.take(*cell, 1)]
    )
    label = Bins(experiment).label
    assert len(eliminations) >= 2
    assert [(event["bin"], event["batch"], event["treatment"]) for event in eliminations] == [
        (label(each.bin), each.batch, f"t{each.verdict.treatment}") for each in run.exits
    ]
    estimates = {bin: row for step in run.trace for bin, row in step.estimates.items()}
    for bin, status in enumerate(statuses):
        assert status["recommended"] == f"t{run.recommended[bin]}"
        for index, shown in enumerate(status["treatments"].values()):
            assert shown["assigned"] == run.assigned[bin, index]
            assert shown["interval"] == pytest.approx(estimates[bin][index].interval)


@pytest.mark.parametrize(
    ("edition", "allocation", "size"),
    [
        (1, {"method": "turns"}, 17),
        (1, {"method": "thompson"}, 17),
        (2, {"method": "thompson"}, 17),
        (2, {"ratio": {"t1": 2}, "holdout": 0.1}, 40),
        (2, {}, 4),
    ],
)
def test_a_random_world_gives_the_same_regret(edition, allocation, size):
    chances, rng = [0.8, 0.5, 0.2], default_rng(0)
    experiment = design(3, edition=edition, outcome={"deadline": DEADLINE}, allocation=allocation)
    batches = 300 // size

    def respond(bin, treatment):
        good = bool(rng.random() < chances[treatment])
        return good, int(rng.integers(0, 2)) + (2 if good else 0)

    regrets = []
    for number in range(30):
        _, [status] = through_the_engine(
            experiment, [[size]] * batches, respond, f"secret number {number}"
        )
        assigned = [shown["assigned"] for shown in status["treatments"].values()]
        regrets.append(np.dot(assigned, [0, 0.3, 0.6]))
    reporting = {"delay": [0, 1], "good_news_delay": 2}
    world = SyntheticWorld(experiment, scenario(chances, size * batches, size, reporting=reporting))
    simulated = Measure.of(run.regret for run in run_many(experiment, world, runs=60, processes=1))
    real = Measure.of(regrets)
    tolerance = 3 * np.hypot(real.standard_error, simulated.standard_error)
    assert abs(real.mean - simulated.mean) < tolerance < 0.19 * real.mean  # noise excuses nothing


@pytest.mark.parametrize("welfare", ["mean", "sharpe"])
def test_ranking_a_bin_only_at_the_end_changes_nothing(welfare):
    experiment = design(4, edition=2, welfare=WELFARES[welfare])
    world = SyntheticWorld(experiment, scenario([0.3, 0.48, 0.5, 0.52], 4000, 100))
    for seed in map(SeedSequence, range(20)):
        lazy = run_once(experiment, world, seed)
        eager = run_once(experiment, world, seed, policy=policy_of(experiment))
        assert (lazy.recommended, lazy.exits) == (eager.recommended, eager.exits)
