"""The figures in docs/method.md. Exits 1 if any misses its target.

python -m benchmarks.method [SECTION ...] [--processes N]
"""

import argparse
import sys

from benchmarks import (
    method_asymptotic,
    method_boundary,
    method_drift,
    method_errors,
    method_outcomes,
    method_rates,
    method_regret,
    method_situations,
)

SECTIONS = {
    "regret": method_regret,
    "outcomes": method_outcomes,
    "situations": method_situations,
    "drift": method_drift,
    "errors": method_errors,
    "asymptotic": method_asymptotic,
    "boundary": method_boundary,
    "rates": method_rates,
}
VERDICTS = {True: "yes", False: "NO", None: "no, and not promised"}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--processes", type=int, help="default: one a core")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()!r}")
    missed = 0
    for name in options.sections or SECTIONS:
        section = SECTIONS[name]
        print(f"\n{section.__doc__.splitlines()[0]}\n")
        print("|", " | ".join(section.COLUMNS), "| Holds |")
        print("|---" * (len(section.COLUMNS) + 1) + "|")
        for cells, holds in section.rows(options.processes):
            print("|", " | ".join(cells), "|", VERDICTS[holds], "|", flush=True)
            if holds is not None and not holds:
                missed += 1
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
