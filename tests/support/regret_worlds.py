"""Five standard scenarios, the regret that each should stay under, and how it is measured."""

from typing import NamedTuple

from stream_alloc import simulate
from tests.policy.designs import WELFARES, design
from tests.support.method_worlds import scenario


class Case(NamedTuple):
    outcomes: list
    subjects: int
    batch_size: int
    delay: int
    targets: dict[str, float]
    welfare: str = "mean"


CASES = {
    "close": Case([0.5, 0.45, 0.4], 100_000, 100, 0, {"turns": 210, "thompson": 90}),
    "rare": Case([0.183, 0.151, 0.106], 64_000, 200, 5, {"turns": 220, "thompson": 85}),
    "clinic": Case([0.65, 0.5], 2000, 20, 2, {"turns": 50, "thompson": 16}),
    "clinic, batches of 5": Case([0.65, 0.5], 2000, 5, 2, {"turns": 50}),
    "scores": Case(
        [(mean, 0.02) for mean in (0.6, 0.57, 0.55, 0.5, 0.4)],
        20_000,
        100,
        2,
        {"turns": 115, "thompson": 38},
    ),
    "risky": Case(
        [(0.55, 0.1), (0.52, 0.01), (0.45, 0.01)],
        20_000,
        100,
        2,
        {"turns": 130, "thompson": 30},
        "mean_variance",
    ),
}


def regrets(case, method, **options):
    experiment = design(
        len(case.outcomes),
        edition=2,
        outcome={"deadline": case.delay},
        welfare=WELFARES[case.welfare],
        allocation={"method": method},
    )
    world = scenario(case.outcomes, case.subjects, case.batch_size, reporting={"delay": case.delay})
    policies = simulate(experiment, world, **options).policies
    return {name: performance.regret for name, performance in policies.items()}
