"""What a replay finds in tables where no treatment has any effect, and where one has.

python -m tests.benchmarks.shuffled [TABLES]
"""

import sys

import numpy as np
from numpy.random import default_rng

from stream_alloc import Experiment
from stream_alloc.backtest.backtest import backtest
from stream_alloc.backtest.trial import Trial
from stream_alloc.presentation.numbers import with_error
from stream_alloc.simulation.runner import Measure

BATCHES = 3
CASES = [(30, 180, 0.0), (8, 800, 0.0), (8, 800, 0.15)]  # bins, rows, and the effect of b


def replay(bins, rows, effect, seed):
    """Also returns what the same choices truly gain."""
    experiment = Experiment.model_validate(
        {
            "edition": 2,
            "name": "shuffled",
            "treatments": ["a", "b"],
            "outcome": {"deadline": 0, "missing": "ignore"},
            "allocation": {"method": "thompson"},
            "covariates": {"g": {"levels": list(range(bins))}},
        }
    )
    rng = default_rng(seed)
    bin_of, given, none = (
        rng.integers(bins, size=rows),
        rng.permutation(rows) % 2,
        np.zeros(rows, int),
    )
    outcomes = (rng.random(rows) < 0.2 + 0.5 * bin_of / bins + effect * given).astype(float)
    trial = Trial(
        bin_of, given, outcomes, outcomes, none > 0, none, None, rows // BATCHES, rows, []
    )
    result = backtest(experiment, trial, runs=5, seed=seed, processes=1)
    return result, effect * (sum(each.treatments["b"].assigned for each in result.bins) - rows / 2)


def main(tables=60):
    print("Bins | Rows | Effect | True gain | At face value | Cross-fitted | Range holds the truth")
    for case in CASES:
        results, truths = zip(*(replay(*case, seed) for seed in range(tables)), strict=True)
        ranges = (each.welfare_gained_with_table_error for each in results)
        held = sum(low <= true <= high for (low, high), true in zip(ranges, truths, strict=True))
        face = [each.welfare_gained_at_face_value for each in results]
        gains = (truths, face, [each.welfare_gained.mean for each in results])
        figures = (with_error(Measure.of(each)) for each in gains)
        print(*case, *figures, f"{held} of {tables}", sep=" | ", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
