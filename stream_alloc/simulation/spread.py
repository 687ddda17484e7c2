"""How a figure varies from run to run."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from stream_alloc.simulation.runner import Measure


@dataclass(frozen=True)
class Spread:
    """A figure's mean over runs, and how widely the runs differ.

    `interval` holds the middle 95% of runs. It is not a confidence interval for the mean.
    """

    mean: float
    standard_error: float | None
    interval: tuple[float, float]

    @classmethod
    def of(cls, values: Iterable[float]) -> "Spread":
        numbers = list(values)
        measure = Measure.of(numbers)
        low, high = np.quantile(numbers, [0.025, 0.975]).tolist()
        return cls(measure.mean, measure.standard_error, (low, high))
