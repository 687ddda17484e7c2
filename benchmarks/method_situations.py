"""Ordinary situations that mislead a comparison of lifetime totals: the runs that go wrong.

Edition 2 may go wrong in `error`, which is 5%, of them.
"""

from tests.support.misleading_worlds import SITUATIONS

COLUMNS = ("Situation", "Runs", "Edition 1", "Edition 2")
ERROR = 0.05


def rows(processes):
    for name, (wrong, runs, is_promised) in SITUATIONS.items():
        first, second = "–" if "`random`" in name else wrong(1, runs), wrong(2, runs)
        holds = second <= ERROR * runs
        yield [name, *map(str, (runs, first, second))], holds if holds or is_promised else None
