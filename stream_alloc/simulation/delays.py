"""When simulated outcomes come, and when their batch can be counted."""

from collections.abc import Iterable

import numpy as np
from numpy.random import Generator

from stream_alloc.experiment import Experiment
from stream_alloc.policy import Moments
from stream_alloc.simulation.world import Floats, Response

_NEGLIGIBLE = 1e-15


def chances_by_age(soonest: int, latest: int, mean_delay: float, deadline: int) -> Floats:
    """The chance that an outcome comes at each age up to the deadline.

    Its delay is drawn evenly from `soonest` to `latest`, plus a geometric one of mean `mean_delay`.

    >>> chances_by_age(1, 2, 1.0, deadline=3).tolist()
    [0.0, 0.25, 0.375, 0.1875]
    """
    ages, stays = np.arange(deadline + 1), mean_delay / (1 + mean_delay)
    # The chance that the geometric part is at least this long.
    after_latest, after_soonest = (
        stays ** (ages - start).clip(0) for start in (latest, soonest - 1)
    )
    chances: Floats = (after_latest - after_soonest) / (latest - soonest + 1)
    return chances[: 1 + max(np.flatnonzero(chances > _NEGLIGIBLE), default=0)]


def draw_ages(rng: Generator, count: int, chances: Floats) -> list[tuple[int, int]]:
    """Draw how many of `count` outcomes come at each age. The rest never come in time."""
    counts = rng.multinomial(count, np.append(chances, 0))[:-1]  # the last takes what is left
    return [(age, counts.item(age)) for age in np.flatnonzero(counts).tolist()]


def response_of(by_age: Iterable[tuple[int, Moments]], subjects: int, deadline: int) -> Response:
    """Sum up the outcomes that come in time, each group with its age."""
    known, by_age = Moments(), list(by_age)
    for _, outcomes in by_age:
        known.merge(outcomes)
    missing = subjects - known.count
    return Response(known, missing, deadline if missing else max(age for age, _ in by_age), by_age)


def waits_for_deadline(experiment: Experiment) -> bool:
    """Say whether a subject may always report more, so that no batch is counted any sooner."""
    return experiment.outcome.combine not in (None, "first")


def until_deadline(response: Response, deadline: int) -> Response:
    """Keep a batch open until its deadline, though its outcomes come when they did."""
    by_age = response.by_age or [(response.delay, response.moments)]
    return response._replace(delay=deadline, by_age=by_age)
