"""Whether the results give the right answer in worlds that mislead. Exits 1 if any does not.

python -m benchmarks.results_answer [WORLD ...] [--runs N]
"""

import argparse
import sys
import time
from statistics import fmean

from tests.support.answer_worlds import WORLDS, measured


def shown(values):
    if all(isinstance(each, bool) for each in values):
        return f"{sum(values)} of {len(values)} ({fmean(values):.1%})"
    return f"{fmean(values):.4f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("worlds", nargs="*", help=f"of {', '.join(WORLDS)}; default: all")
    parser.add_argument("--runs", type=int, help="default: each world's own")
    options = parser.parse_args()
    if unknown := set(options.worlds) - set(WORLDS):
        parser.error(f"there is no world {unknown.pop()!r}")
    print("| World | Figure | Measured | Target | Met, within two standard errors |")
    has_missed = False
    for name in options.worlds or WORLDS:
        function, runs, _ = WORLDS[name]
        for figure, values, target in measured(name, options.runs or runs):
            is_met = target.is_met(values)
            has_missed = has_missed or not is_met
            cells = function.__doc__, figure.replace("_", " "), shown(values)
            ends = f"{target.least:g} to {target.most:g}"
            print("|", " | ".join((*cells, ends, "yes" if is_met else "NO")), "|", flush=True)
    print(f"{time.process_time():.0f} CPU-seconds")
    return 1 if has_missed else 0


if __name__ == "__main__":
    sys.exit(main())
