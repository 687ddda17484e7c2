"""Short ways to write experiments and samples."""

from collections.abc import Iterable
from typing import Any

from stream_alloc.experiment import Experiment
from stream_alloc.policy import Moments


def design(treatments: int = 2, **tables: Any) -> Experiment:
    """An experiment whose treatments are t0, t1 and so on, with no delay unless it is given."""
    outcome = {"deadline": 0, "missing": "ignore", **tables.pop("outcome", {})}
    names = [f"t{index}" for index in range(treatments)]
    return Experiment.model_validate(
        {"name": "test", "treatments": names, "outcome": outcome, **tables}
    )


def sample(values: Iterable[float]) -> Moments:
    moments = Moments()
    for value in values:
        moments.add(float(value))
    return moments


def tallied(counts: dict[float, int]) -> Moments:
    """The moments of a sample that holds each value so many times."""
    moments = Moments()
    for value, count in counts.items():
        moments.merge(Moments.repeated(value, count))
    return moments


def skewness_averse(mean, variance, third):
    """The example in the docs: a long tail of bad outcomes counts against a treatment."""
    return mean - variance + 0.5 * third


def tail_averse(mean, variance, third, fourth):
    return mean - variance + 0.5 * third - 0.25 * fourth


WELFARES = {
    "mean": {},
    "mean_variance": {"kind": "mean_variance", "risk_aversion": 4},
    "sharpe": {"kind": "sharpe", "min_variance": 0.001},
    "coefficient_of_variation": {"kind": "coefficient_of_variation", "min_mean": 0.01},
    "variance": {"kind": "variance"},
    "custom": {
        "kind": "custom",
        "function": "tests.policy.designs:tail_averse",
        "lipschitz": [1, 1, 0.5, 0.25],
    },
}
