"""Short ways to write experiments and samples."""

from collections.abc import Iterable
from typing import Any

from stream_alloc.experiment import Experiment
from stream_alloc.policy import Moments


def design(treatments: int = 2, **tables: Any) -> Experiment:
    """An experiment whose treatments are t0, t1 and so on, with no delay unless it is given."""
    outcome = {"deadline": 0, **tables.pop("outcome", {})}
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
