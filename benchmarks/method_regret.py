"""Regret over 400 runs, with `error` 0.05 and outcomes exactly D batches late."""

from tests.support.regret_worlds import CASES, regrets

COLUMNS = (
    "Scenario",
    "Even split",
    "UCB1",
    "Beta-Thompson",
    "`turns`",
    "Target",
    "`thompson`",
    "Target",
)


def rows(processes):
    for name, case in CASES.items():
        cells, holds, baselines = [], True, []
        for method, target in case.targets.items():
            regret = regrets(case, method, runs=400, baselines=not cells, processes=processes)
            design = regret.pop("design")
            cells += [f"{design.mean:.1f} ± {design.standard_error:.1f}", f"{target}"]
            holds &= design.mean <= target
            baselines += [f"{each.mean:,.0f}" for each in regret.values()]
        yield [name, *baselines, *cells, *"––"[: 4 - len(cells)]], holds
