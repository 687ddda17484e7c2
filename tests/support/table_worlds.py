"""Made-up tables of finished trials, whose true effects are known."""

import numpy as np
from numpy.random import default_rng

from stream_alloc import Experiment
from stream_alloc.backtest.trial import Trial


def pooled_table(covariates, rows, effect, seed, share_of_b=lambda parts: 0.5, **changes):
    """A trial whose covariates have four parts each: its experiment, rows, and b's effect by bin.

    b adds `effect` in half of the second covariate's parts, and takes it away in the others.
    """
    design = {
        "edition": 2,
        "name": "shuffled",
        "treatments": ["a", "b"],
        "outcome": {"deadline": 0, "missing": "ignore"},
        "allocation": {"method": "pooled"},
        "covariates": {f"x{n}": {"levels": [0, 1, 2, 3]} for n in range(covariates)},
    }
    rng, none = default_rng(seed), np.zeros(rows, int)
    parts = rng.integers(4, size=(covariates, rows))
    bin_of = np.ravel_multi_index(parts, [4] * covariates)
    given = np.where(rng.random(rows) < share_of_b(parts), 1, 0)
    effects = np.where(parts[1] > 1, effect, -effect)
    outcomes = (rng.random(rows) < 0.3 + 0.13 * parts[0] + effects * given).astype(float)
    trial = Trial(bin_of, given, outcomes, outcomes, none > 0, none, None, rows // 4, rows, [])
    by_bin = effects[np.unique(bin_of, return_index=True)[1]]
    return Experiment.model_validate(design | changes), trial, by_bin
