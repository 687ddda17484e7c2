"""What a replay finds in tables where no treatment has any effect, and where one has.

python -m benchmarks.shuffled [thompson | pooled] [TABLES]
"""

import sys

import numpy as np
from numpy.random import default_rng

from stream_alloc import Experiment
from stream_alloc.backtest.backtest import backtest
from stream_alloc.backtest.trial import Trial
from stream_alloc.presentation.numbers import with_error
from stream_alloc.simulation.runner import Measure
from tests.support.table_worlds import pooled_table

BATCHES = 3
CASES = [(30, 180, 0.0), (8, 800, 0.0), (8, 800, 0.15)]  # bins, rows, and the effect of b
POOLED_CASES = [(6, 600, 0.0), (3, 1800, 0.0), (6, 600, 0.25)]  # covariates in place of bins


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


def pooled_replay(covariates, rows, effect, seed):
    experiment, trial, effects = pooled_table(covariates, rows, effect, seed)
    result = backtest(experiment, trial, runs=5, seed=seed, processes=1)
    a, b = (np.array([each.treatments[t].assigned for each in result.bins]) for t in "ab")
    return result, effects @ (b - (a + b) * trial.treatments.mean())


def main(method="thompson", tables=60):
    run, cases = (pooled_replay, POOLED_CASES) if method == "pooled" else (replay, CASES)
    print("Size | Rows | Effect | True gain | At face value | Cross-fitted | Range holds the truth")
    for case in cases:
        results, truths = zip(*(run(*case, seed) for seed in range(int(tables))), strict=True)
        ranges = (each.welfare_gained_with_table_error for each in results)
        held = sum(low <= true <= high for (low, high), true in zip(ranges, truths, strict=True))
        face = [each.welfare_gained_at_face_value for each in results]
        gains = (truths, face, [each.welfare_gained.mean for each in results])
        figures = (with_error(Measure.of(each)) for each in gains)
        print(*case, *figures, f"{held} of {tables}", sep=" | ", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
