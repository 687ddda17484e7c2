"""Worlds whose level moves over time, to count how often a rule eliminates the best."""

from stream_alloc.simulation.runner import run_many
from stream_alloc.simulation.synthetic import SyntheticWorld
from tests.policy.designs import design
from tests.support.method_worlds import scenario

ERROR = 0.05
LEAD = 0.0001
WEEK = {"shifts": [0.1, 0.05, 0, 0, 0, -0.1, -0.15]}


def close(level, treatments=2, **each):
    """Treatments of which the first is the best, by a hair."""
    return [{"mean": mean, **each} for mean in [level + LEAD] + [level] * (treatments - 1)]


def unequally_reported(level, **each):
    """The best treatment's outcomes are lost four times in ten, and the other's never."""
    best, other = close(level, **each)
    return [best | {"reporting": {"missing": 0.4}}, other]


# Each is a scenario, and what it changes in the allocation.
WORLDS = {
    "Trend up, batches of 5,000": (scenario(close(0.1, drift=0.05), 80_000, 5000), {}),
    "Trend down": (scenario(close(0.7, drift=-0.5), 6400, 400), {}),
    "Weekly cycle": (scenario(close(0.3), 5600, 400, cycle=WEEK), {}),
    "Step": (scenario(close(0.2), 6400, 400, steps=[{"batch": 8, "shift": 0.5}]), {}),
    "Ratio 1:4, cycle": (scenario(close(0.3), 5600, 400, cycle=WEEK), {"ratio": {"t1": 4}}),
    "Unequal missingness, trend": (scenario(unequally_reported(0.2, drift=0.6), 6400, 400), {}),
    "Batches of 5, cycle": (scenario(close(0.3), 250, 5, cycle=WEEK), {}),
    "Batches of 1, unequal missingness, trend": (
        scenario(unequally_reported(0.9, drift=-0.8), 100, 1),
        {},
    ),
    "Twenty treatments, trend": (scenario(close(0.2, 20, drift=0.4), 24_000, 4000), {}),
}


def mistakes(name, method, runs, *, error=ERROR, edition=2, processes=None):
    world, allocation = WORLDS[name]
    experiment = design(
        len(world.treatments),
        edition=edition,
        elimination={"error": error},
        allocation={"method": method, **allocation},
    )
    world = SyntheticWorld(experiment, world)
    return sum(
        r.best_eliminated[0] for r in run_many(experiment, world, runs=runs, processes=processes)
    )
