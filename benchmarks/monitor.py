"""The monitor's overall comparison: `python -m benchmarks.monitor [--runs N | --bins N]`."""

import argparse
import resource
import time
from statistics import fmean, median, stdev
from typing import NamedTuple

import msgspec

from stream_alloc.monitor.opening import Opening
from stream_alloc.monitor.state import MonitorState
from tests.monitor.trials import Watcher, after_compaction, drifting_trial, opening
from tests.support.events import experiment


class World(NamedTuple):
    """A rate that climbs from 0.1 to 0.4, to which the second treatment adds a gain in each bin."""

    method: str
    gains: tuple[float, ...]
    batches: int
    size: int


WORLDS = {
    "`thompson`, one bin": World("thompson", (0.05,), 20, 30),
    "`thompson`, 12 bins": World("thompson", (0.2,) * 12, 12, 120),
    "`turns`, eliminations in 3 bins of 6": World("turns", (0.5, 0.0) * 3, 12, 120),
}


def trial(world, seed):
    design = experiment(
        edition=2,
        treatments=["a", "b"],
        allocation={"method": world.method},
        covariates={"group": {"levels": list(range(len(world.gains)))}},
    )

    def value(rng, given):
        gain = world.gains[int(given["bin"].removeprefix("group="))] * (given["treatment"] == "b")
        return rng.random() < 0.1 + 0.3 * given["batch"] / world.batches + gain

    return design, *drifting_trial(design, seed, world.batches, world.size, value)


def measure(name, runs):
    world, found = WORLDS[name], {"all": [], "each bin's last": []}
    truth = fmean(world.gains)
    for seed in range(runs):
        design, engine, outputs = trial(world, seed)
        expected = engine.results()["comparisons"][0]["interval"]
        watchers = Watcher(design, outputs), after_compaction(design, outputs)
        for looks, watcher in zip(found.values(), watchers, strict=True):
            looks.append((opening(watcher)["history"]["differences"][0]["bars"], expected))
    for statuses, looks in found.items():
        missed = sum(any(b and not b["low"] < truth < b["high"] for b in bars) for bars, _ in looks)
        last = [(bars[-1], expected) for bars, expected in looks if bars[-1]]
        errors = [bar["point"] - truth for bar, _ in last]
        widths = [(bar["high"] - bar["low"]) / (ends[1] - ends[0]) for bar, ends in last if ends]
        cells = [name, statuses, f"{missed} of {runs}", f"{runs - len(last)}"]
        cells += [f"{fmean(errors) / stdev(errors):+.2f}", f"{median(widths):.2f}"]
        print(f"| {' | '.join(cells)} |", flush=True)


def cost(bins):
    """Of the comparison alone, where every bin has the same status."""
    design = experiment(edition=2)
    _, [status, later] = drifting_trial(design, 0, 2, 60, lambda rng, _: rng.random(), delay=0)
    seen = MonitorState(design)
    seen.statuses.update({str(bin): status | {"bin": str(bin)} for bin in range(bins)})
    memory, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    for each in seen.statuses.values():
        seen.overall.add(each, None)
    seen.overall.add(later | {"bin": "0"}, status)
    read = time.process_time()
    shown = msgspec.json.encode(Opening(seen).shown())
    grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - memory) / 1024
    print(f"{1e6 * (read - start) / bins:.0f} µs a status; {time.process_time() - read:.2f} s and")
    print(f"{len(shown):,} bytes an answer; {grown:.0f} MiB at the peak")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--bins", type=int, help="measure the cost with so many bins instead")
    options = parser.parse_args()
    if options.bins:
        cost(options.bins)
    else:
        print("| World | Statuses | Ever misses | No interval | Bias | Width over the results' |")
        for name in WORLDS:
            measure(name, options.runs)
