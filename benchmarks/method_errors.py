"""Edition 1, with no drift: runs, of 2,000, in which the best treatment was eliminated.

`error` 0.05 allows 100. In every case the best leads by a thousandth or less, so that the rule has
no help from the truth.
"""

from tests.policy.designs import WELFARES
from tests.support.near_tie_worlds import CASES, ERROR, mistakes

RUNS = 2000
COLUMNS = (
    "Welfare",
    "Allocation",
    *(case.__name__.replace("_", " ").capitalize() for case in CASES),
)


def rows(processes):
    for welfare in WELFARES:
        for method in ("turns", "thompson"):
            counts = [mistakes(case, welfare, method, RUNS, processes=processes) for case in CASES]
            yield [f"`{welfare}`", f"`{method}`", *map(str, counts)], max(counts) <= ERROR * RUNS
