"""Runs, of 2,000, in which the best treatment was eliminated. `error` 0.05 allows 100.

The best leads by 0.0001 at every time, so that the rule has no help from the truth.
"""

from tests.support.drift_worlds import ERROR, WORLDS, mistakes

RUNS = 2000
METHODS = ("turns", "random", "thompson")
COLUMNS = ("World", *(f"`{method}`" for method in METHODS))


def rows(processes):
    for name, (_, allocation) in WORLDS.items():
        methods = METHODS[:2] if allocation else METHODS  # `thompson` takes no ratio
        counts = [mistakes(name, method, RUNS, processes=processes) for method in methods]
        yield (
            [name, *map(str, counts), *"–" * (len(METHODS) - len(counts))],
            max(counts) <= ERROR * RUNS,
        )
