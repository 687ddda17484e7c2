"""Ordinary situations that mislead a comparison of lifetime totals.

Each is a function of the edition and the number of runs, and counts the runs that go wrong.
"""

import random
from collections import Counter
from functools import partial

from stream_alloc import Engine
from stream_alloc.simulation.runner import run_many
from stream_alloc.simulation.strategies import Design
from stream_alloc.simulation.synthetic import SyntheticWorld
from tests.policy.designs import design
from tests.support.events import arrival, boundary, outcome, restart
from tests.support.method_worlds import scenario


def simulated(edition, runs, world, **tables):
    experiment = design(len(world.treatments), edition=edition, **tables)
    return run_many(experiment, SyntheticWorld(experiment, world), runs=runs, processes=1)


def timed(*events):
    return [{"batch": batch, "type": kind, "treatment": name} for batch, kind, name in events]


def thompson_under_a_trend(edition, runs):
    world = scenario([{"mean": m, "drift": 0.05} for m in (0.101, 0.1)], 280_000, 5000)
    results = simulated(edition, runs, world, allocation={"method": "thompson"})
    return sum(run.best_eliminated[0] for run in results)


def a_pause_in_good_times(edition, runs):
    steps = [{"batch": 3, "shift": 0.1}, {"batch": 7, "shift": -0.1}]
    events = timed((3, "withdraw", "t0"), (7, "reinstate", "t0"))
    world = scenario([0.11, 0.1], 20_000, 1000, steps=steps, events=events)
    return sum(run.best_eliminated[0] for run in simulated(edition, runs, world))


def the_winner_is_withdrawn(edition, runs):
    events = timed((1, "withdraw", "t2"), (21, "reinstate", "t2"), (21, "withdraw", "t0"))
    world = scenario([0.65, 0.5, 0.2], 3000, 100, events=events)
    return sum(run.recommended != [1] for run in simulated(edition, runs, world))


def a_late_start(edition, runs):
    world = scenario(
        [0.5, 0.6], 4000, 100, events=timed((1, "withdraw", "t1"), (31, "reinstate", "t1"))
    )
    results = simulated(edition, runs, world, allocation={"method": "thompson"})
    return sum(run.recommended != [1] for run in results)


def a_restart_before_the_bad_news(edition, runs):
    """Two whole batches, and two in which only the successes have been reported."""
    missed = 0
    for seed in range(runs):
        rng = random.Random(seed)
        engine = Engine(design(edition=edition, outcome={"deadline": 3}), f"secret {seed}")
        for batch in range(4):
            for subject in range(200 * batch, 200 * batch + 200):
                engine.handle(arrival(subject))
                if (success := rng.random() < 0.5) or batch < 2:
                    engine.handle(outcome(subject, success))
            engine.handle(boundary(batch))
        closing = next(each for each in engine.handle(restart("r")) if each["type"] == "status")
        cell = closing["treatments"]["t0"]
        assert cell["assigned"] == cell["counted"] + cell["missing"]
        low, high = cell["interval"]
        if not low <= 0.5 <= high:
            missed += 1
    return missed


def a_falling_rate(edition, runs):
    """What a reader compares: edition 1's two intervals, or edition 2's one for the difference."""
    world = scenario([{"mean": m, "drift": -0.05} for m in (0.155, 0.15)], 560_000, 10_000)
    experiment, bins = design(edition=edition), []

    class Watched(Design):
        needs_outcomes = True  # a worker goes on counting after the decision

        def __init__(self, *arguments):
            super().__init__(*arguments)
            bins.append(self)

    run_many(experiment, SyntheticWorld(experiment, world), Watched, runs=runs, processes=1)

    def misleads(bin):
        if edition == 1:
            best, other = (bin.policy.estimate(each).interval for each in bin.state.moments)
            return other[0] > best[1]
        _, (low, high) = bin.policy.difference(bin.state, 1)
        return not low <= -0.005 <= high

    return sum(misleads(bin) for bin in bins)


def a_guessing_recruiter(method, edition, runs):
    """The recruiter expects the treatment that is behind, and favours the worse by 0.2 sd."""
    lost = 0
    for seed in range(runs):
        rng, given = random.Random(seed), Counter()
        experiment = design(edition=edition, allocation={"method": method})
        engine = Engine(experiment, f"secret {seed}")
        for subject in range(1500):
            guess = min(1, max(-1, given["t0"] - given["t1"]))  # 1 if t1 is behind, -1 if t0 is
            [assignment] = engine.handle(arrival(subject))
            given[assignment["treatment"]] += 1
            chance = (0.501 if assignment["treatment"] == "t0" else 0.5) + 0.1 * guess
            engine.handle(outcome(subject, rng.random() < chance))
            if subject % 50 == 49:
                gone = [
                    e["treatment"] for e in engine.handle(boundary(subject)) if "beaten_by" in e
                ]
                if gone:
                    if gone == ["t0"]:
                        lost += 1
                    break
    return lost


# Each with its runs, and whether edition 2 promises to stay within `error` there.
SITUATIONS = {
    "`thompson`, as the rate climbs from .10 to .15: the best goes": (
        thompson_under_a_trend,
        400,
        True,
    ),
    "The best is withdrawn while the rate is doubled: it goes": (a_pause_in_good_times, 400, True),
    "The winner is withdrawn: the worst is recommended": (the_winner_is_withdrawn, 400, True),
    "A restart before failures are reported: the interval misses": (
        a_restart_before_the_bad_news,
        100,
        True,
    ),
    "A guessing recruiter, under `random`: the best goes": (
        partial(a_guessing_recruiter, "random"),
        200,
        True,
    ),
    "The same, under `turns`": (partial(a_guessing_recruiter, "turns"), 200, False),
    "The rate falls from .15 to .10: the intervals mislead": (a_falling_rate, 400, True),
    "`thompson`, and the better joins late: the worse is recommended": (a_late_start, 400, True),
}
