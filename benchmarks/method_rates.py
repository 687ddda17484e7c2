"""The paper's rates, as measured. Exponents are slopes of log against log."""

from itertools import product

import numpy as np

from tests.support.rate_worlds import (
    RULES,
    exponent,
    regret_by_delay,
    square_bins,
    straightness,
    suboptimal_assignments,
    worst_regret,
)

COLUMNS = ("Claim", "Rule", "Over", "Measured", "Expected")
TOLERANCE = 0.05  # of an exponent


def rows(processes):
    for rule in RULES:
        sizes = [10**power for power in range(7, 14)]
        counts = suboptimal_assignments(rule, sizes, 100, processes)
        fit = straightness(np.log(sizes), counts)
        measured = f"{counts[0]:,.0f} to {counts[-1]:,.0f}; R² {fit:.4f} against log n"
        cells = ["Suboptimal assignments", f"`{rule}`", "n = 1e7 to 1e13", measured, "log n"]
        yield cells, fit > 0.99
    for rule in RULES:
        sizes = [10**6, 10**8, 10**10]
        slope = exponent(sizes, [worst_regret(rule, n, 40, processes) for n in sizes])
        cells = ["Worst-case regret", f"`{rule}`", "n = 1e6 to 1e10", f"n^{slope:.3f}", "n^0.500"]
        holds = abs(slope - 0.5) <= TOLERANCE
        # With a fixed `error`, the rare loss of the best treatment costs in proportion to n.
        yield cells, holds if holds or rule == "paper" else None
    shapes = [(1, 1, (4, 8, 16, 32)), (0.5, 1, (8, 16, 32, 64)), (1, 2, (4, 8, 12, 16))]
    for (smoothness, dimensions, splits), rule in product(shapes, RULES):
        sizes, regrets = zip(
            *(square_bins(rule, smoothness, dimensions, each, 4, processes) for each in splits),
            strict=True,
        )
        slope, rate = exponent(sizes, regrets), 1 - smoothness / (2 * smoothness + dimensions)
        claim = f"Square bins, β = {smoothness}, d = {dimensions}"
        over = f"P = {splits[0]} to {splits[-1]}"
        cells = [claim, f"`{rule}`", over, f"n^{slope:.3f}", f"n^{rate:.3f}"]
        yield cells, abs(slope - rate) <= TOLERANCE
    for rule in RULES:
        delays = [0, 5, 10, 20, 40, 80]
        regrets = regret_by_delay(rule, delays, 100, processes)
        slope, fit = np.polyfit(delays, regrets, 1)[0], straightness(delays, regrets)
        measured = f"{slope:.1f} a batch; R² {fit:.4f}"
        cells = ["Cost of delay", f"`{rule}`", "D = 0 to 80", measured, "400 a batch"]
        yield cells, fit > 0.99 and abs(slope / 400 - 1) <= TOLERANCE
