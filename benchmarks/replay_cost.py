"""The CPU that a default replay of a generated table takes, reading included.

python -m benchmarks.replay_cost [CASE ...]
"""

import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from numpy.random import default_rng

from tests.support.cli import invoke
from tests.support.site import write_experiment

# The rows, the covariates' parts, the treatments and the allocation.
CASES = {
    "turns": (305_866, [4, 4, 3], 4, "turns"),
    "thompson": (305_866, [4, 4, 3], 4, "thompson"),
    "pooled": (305_866, [4, 4, 3], 4, "pooled"),
    "twelve": (20_000, [4] * 12, 3, "pooled"),
}


def seconds(folder, rows, parts, treatments, method):
    """The differences are small, so that few bins are decided and stop costing anything."""
    rng = default_rng(0)
    table = pd.DataFrame({f"x{n}": rng.integers(size, size=rows) for n, size in enumerate(parts)})
    design = write_experiment(
        folder / "trial.toml",
        edition=2,
        treatments=[f"t{number}" for number in range(treatments)],
        outcome={"deadline": 2, "missing": 0},
        allocation={"method": method},
        covariates={x: {"levels": list(range(n))} for x, n in zip(table, parts, strict=True)},
    )
    given = rng.integers(treatments, size=rows)
    outcomes = rng.random(rows) < 0.3 + 0.05 * table.x0 + 0.005 * given
    table.assign(t=[f"t{n}" for n in given], y=outcomes * 1).to_csv(folder / "t.csv", index=False)
    start = time.process_time()
    invoke(
        "replay", design, folder / "t.csv", "--treatment", "t", "--outcome", "y", "--processes", 1
    )
    return time.process_time() - start


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        with TemporaryDirectory() as folder:
            print(f"{name}: {seconds(Path(folder), *CASES[name]):.0f} CPU-seconds", flush=True)
