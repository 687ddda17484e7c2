"""Under `asymptotic`: runs, of 1,000, in which one of two equal treatments was eliminated.

`error` 0.05 allows 50. Each batch is a quarter of the subjects before it, and at least 20.
"""

from tests.support.skewed_worlds import CASES, ERROR, mistakes

RUNS = 1000
COLUMNS = (
    "Outcomes of the treatment, and of its rival",
    "`turns`",
    "`random`, 1:4",
    "`random`, 4:1",
)
ALLOCATIONS = [{}, *({"method": "random", "ratio": {name: 4}} for name in ("t1", "t0"))]


def rows(processes):
    for name in CASES:
        counts = [mistakes(name, each, RUNS, processes) for each in ALLOCATIONS]
        yield [name, *map(str, counts)], max(counts) <= ERROR * RUNS
