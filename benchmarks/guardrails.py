"""The figures in docs/guardrails.md. Exits 1 if any misses its target.

python -m benchmarks.guardrails [SECTION ...] [--share SHARE_OF_THE_RUNS]
"""

import argparse
import sys
import time
from statistics import fmean, median

import numpy as np

from tests.support import harm_worlds as worlds
from tests.support.answer_worlds import MEASURED, Target

ERROR = Target(most=0.05)


def endings(world, runs, run=worlds.run):
    return [run(world, seed) for seed in range(runs)]


def withdrawn(name, found, target):
    """The share of runs in which the new treatment went. It may miss by two standard errors."""
    went = [each.withdrawn == "new" for each in found]
    return name, f"{sum(went)} of {len(went)} ({fmean(went):.1%})", target, target.is_met(went)


def typical(name, values, target):
    """A median, with its standard error by the bootstrap. It must itself meet the target."""
    draws = np.random.default_rng(0).choice(values, (200, len(values)))
    figure, error = median(values), np.median(draws, axis=1).std()
    return name, f"{figure:,.0f} ± {error:,.0f}", target, figure <= target.most


def speed(runs):
    """Median outcomes for each treatment until the harmful one is withdrawn, on an even split"""
    for rates, most in {(0.01, 0.02): 2500, (0.01, 0.03): 900, (0.05, 0.075): 1700}.items():
        for bins, count in ((1, 4000), (24, 1000)):
            found = endings(worlds.harm(rates, bins=bins, allocation=worlds.EVEN), runs(count))
            yield typical(f"{rates}, {bins} bins", [e.subjects / 2 for e in found], Target(0, most))


def race(runs):
    """The treatment that sells more does twice the harm; 40,000 subjects"""
    for holdout, targets in ((None, (Target(0.95), Target(0, 100))), (0, (MEASURED, MEASURED))):
        found = endings(worlds.race(allocation={"holdout": holdout}), runs(1000))
        name = "no holdout" if holdout == 0 else "the default holdout"
        yield withdrawn(f"withdrawn, {name}", found, targets[0])
        harmed = [0.01 * each.given[1] for each in found]
        figure = f"{fmean(harmed):.0f} ± {np.std(harmed) / len(harmed) ** 0.5:.0f}"
        yield f"mean extra harmed, {name}", figure, targets[1], fmean(harmed) <= targets[1].most


def errors(runs):
    """A harmless treatment is withdrawn; 6,000 subjects in batches of 100 unless it says"""
    for allocation in worlds.ALLOCATIONS:
        for bins in (2, 24):
            found = endings(worlds.harmless(allocation, bins), runs(200))
            yield withdrawn(f"four guardrails, {allocation}, {bins} bins", found, ERROR)


def harder(runs):
    """The same with one guardrail, which has the whole error"""
    alike, by_bin = worlds.steady(0.3, 0.3), ["by bin"]
    others = {
        "one guardrail at .3, 40,000 subjects": worlds.harm((0.3, 0.3)),
        "harm equal to the margin": worlds.harm((0.05, 0.07), margin=0.02, subjects=20_000),
        "one guardrail, turns, 24 unlike bins": worlds.harmless("turns", 24, by_bin),
        "the same, strictly": worlds.harmless("turns, strictly", 24, by_bin),
        "the same, in batches of 4": worlds.harmless("turns", 2, by_bin, size=4, subjects=1200),
        "the same, half of one's unmeasured": worlds.harmless("turns", 24, by_bin, lost=(0, 0.5)),
        "drop_losers, equal rates": worlds.loser(6, alike),
    }
    for name, world in others.items():
        yield withdrawn(name, endings(world, runs(200)), ERROR)
    for allocation in ("turns", "turns, strictly", "random, 1:3"):
        target = MEASURED if allocation.startswith("turns") else ERROR
        found = endings(worlds.in_step_with_turns(allocation), runs(400))
        yield withdrawn(f"a rate of .05 and .95 by turns, {allocation}", found, target)


def losers(runs):
    """`drop_losers`: rates .30 and .25, in batches of 480"""
    for bins in (1, 6, 48):
        subjects = [each.subjects for each in endings(worlds.loser(bins), runs(300))]
        yield typical(f"median subjects, {bins} bins", subjects, Target(0, 7000))
        yield f"nine runs in ten, {bins} bins", f"{np.quantile(subjects, 0.9):,.0f}", MEASURED, True
    for rate in (0.35, 0.45):
        found = endings(worlds.needed_by_a_sixth(6, rate), runs(200))
        yield withdrawn(f"withdrawn though a sixth of subjects get {rate}", found, MEASURED)


def engine(runs):
    """Some of those worlds through `Engine`, event by event"""
    for bins in (1, 24):
        world = worlds.harm((0.01, 0.03), bins=bins, allocation=worlds.EVEN)
        found = endings(world, runs(200), worlds.through_the_engine)
        yield typical(f"(0.01, 0.03), {bins} bins", [e.subjects / 2 for e in found], MEASURED)
    found = endings(worlds.loser(48), runs(50), worlds.through_the_engine)
    yield typical("drop_losers, 48 bins", [each.subjects for each in found], Target(0, 7000))
    world = worlds.harmless("turns", 24, subjects=2000)
    yield withdrawn("four guardrails", endings(world, runs(100), worlds.through_the_engine), ERROR)


SECTIONS = {each.__name__: each for each in (speed, race, errors, harder, losers, engine)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--share", type=float, default=1.0)
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()!r}")
    has_missed = False
    for section in map(SECTIONS.get, options.sections or SECTIONS):
        print(f"\n{section.__doc__}\n\n| World | Measured | Target | Met |")
        for name, figure, target, is_met in section(lambda n: max(2, round(n * options.share))):
            ends = "" if target is MEASURED else f"{target.least:g} to {target.most:g}"
            print("|", " | ".join((name, figure, ends, "yes" if is_met else "NO")), "|", flush=True)
            has_missed = has_missed or not is_met
    print(f"{time.process_time():.0f} CPU-seconds")
    return 1 if has_missed else 0


if __name__ == "__main__":
    sys.exit(main())
