"""Median outcomes per treatment until the worse of two goes, on an even split, at `error` 0.05.

A batch holds a fiftieth of the reach in subjects, or 1% of those before it, and at least 4. A run
that loses the better one, or has not decided at twenty times the reach, counts as never deciding.
"""

from math import isqrt
from statistics import median

from tests.support.drawn_worlds import CASES, each_runs_outcomes

RUNS = 1000
COLUMNS = ("Case", "`anytime`", "Reach", "Aim", "`asymptotic`", "Reach")


def median_outcomes(name, rule, reach, processes):
    """One that is too near its reach to tell, on either side, gets five times the runs."""
    found = sorted(each_runs_outcomes(name, rule, RUNS, processes))
    middle, doubt = RUNS // 2, isqrt(RUNS)  # two standard errors of the median's rank
    if found[middle - doubt] <= reach <= found[middle + doubt]:
        found = each_runs_outcomes(name, rule, 5 * RUNS, processes)
    return median(found)


def rows(processes):
    for name, (_, _, (reach, aim, asymptotic_reach)) in CASES.items():
        exact, asymptotic = (
            median_outcomes(name, *each, processes)
            for each in (("anytime", reach), ("asymptotic", asymptotic_reach))
        )
        cells = [f"{each:,.0f}" for each in (exact, reach, aim, asymptotic, asymptotic_reach)]
        yield [name, *cells], exact <= reach and asymptotic <= asymptotic_reach
