"""How often the results' intervals miss, and their bias: `python -m benchmarks.results`."""

import argparse
import time
from statistics import fmean, stdev

from tests.support.results_worlds import ALLOCATIONS, World, run
from tests.support.trials import holds

STEADY_AND_RISING = [
    World(allocation, trend=trend, name="trend" if trend else "steady")
    for allocation in ALLOCATIONS
    if allocation != "holdout"
    for trend in (0.0, 0.3)
]
HARDER = [
    World("holdout", (0.25, 0.02), 0.3, name="trend, eliminations in one bin"),
    World("random", (0.25, 0.2), name="eliminations in both bins"),
    World("thompson", (0.2, 0.15), name="a large effect"),
    World("thompson", (0.1,), 0.3, "lognormal", name="trend, lognormal, no range"),
    World("turns 3, 2:1", (0.01,), noise="rare", size=160, name="a rate of 1%"),
    World("random", trend=0.3, missing=(0.05, 0.4), name="trend, 5% and 40% missing"),
    World("turns 1", trend=0.3, batches=200, size=1, looks=10, name="trend, batches of 1"),
    World("random", (0.15, -0.05, 0.0) * 70, 0.3, name="trend, 210 bins"),
    World("thompson", (0.15, -0.05, 0.0) * 10, 0.3, name="trend, 30 bins"),
    World("thompson", (0.03,), 0.3, batches=40, size=20, looks=20, name="trend, 20 looks"),
    World("pooled", (0.2, 0.15), name="a large effect"),
    World("pooled", (0.15, -0.05, 0.0) * 10, 0.3, name="trend, 30 bins"),
]


def measure(world, runs):
    ever, final, errors, stopped, standard_errors = [], [], [], [], []
    for seed in range(runs):
        looks, has_eliminated = run(world, seed)
        last = looks[-1]
        ever.append(any(not holds(e["interval"], world.truth) for e in looks if e["interval"]))
        if last["difference"] is not None:
            errors.append(last["difference"] - world.truth)
            stopped += [errors[-1]] * has_eliminated
        if last["final_interval"]:
            final.append(not holds(last["final_interval"], world.truth))
            standard_errors.append(last["standard_error"])
    spread = stdev(errors)
    cells = [
        *(world.allocation, world.name, f"{fmean(ever):.1%}", f"{fmean(final):.1%}"),
        *(f"{1 - len(final) / runs:.1%}", f"{fmean(errors) / spread:+.2f}"),
        f"{fmean(standard_errors) / spread:.2f}",
        f"{len(stopped) / runs:.0%}",
        f"{fmean(stopped) / spread:+.2f}" if len(stopped) >= 30 else "",
    ]
    return f"| {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--harder", action="store_true", help="the second set of worlds")
    parser.add_argument("--allocation", choices=ALLOCATIONS, help="only its worlds")
    options = parser.parse_args()
    print(
        "| Allocation | World | `interval` ever misses | `final_interval` misses | No interval "
        "| Bias | Stated over true standard error | Runs with an elimination | Their bias |"
    )
    for world in HARDER if options.harder else STEADY_AND_RISING:
        if options.allocation in (None, world.allocation):
            print(measure(world, options.runs), flush=True)
    print(f"{options.runs:,} runs of each, in {time.process_time():.0f} CPU-seconds")


if __name__ == "__main__":
    main()
