"""A withdrawal over many bins of many treatments: the worker's memory, and its heartbeats."""

import json
from itertools import pairwise

from benchmarks.speed.rig import EDITIONS, Contender, cpu_seconds, peak_bytes
from tests.support.events import arrival, withdraw
from tests.support.site import eventually

TREATMENTS = [f"t{n}" for n in range(100)]


def wide_event(servers, report, subjects):
    for edition in EDITIONS:
        small, large = (_withdraw(servers, report, edition, subjects // n) for n in (200, 20))
        report.ratio(f"peak memory, edition {edition}, 10x the bins", large / small, 1.25)


def _withdraw(servers, report, edition, bins):
    design = {"treatments": TREATMENTS, "covariates": {"x": {"range": [0, bins], "splits": bins}}}
    with Contender(servers, "rocksdb", edition=edition, **design) as site:
        site.send(*(arrival(x, x=x) for x in range(bins)))
        worker = site.launch()
        pid = worker.process.pid
        eventually(lambda: worker.alive() and site.length("assignments") >= bins, patience=1800)
        before, cpu, beats = peak_bytes(pid), cpu_seconds(pid), len(site.all_records("health"))
        site.send(withdraw("w", "t1"))
        eventually(lambda: worker.alive() and site.length("status") >= bins, patience=1800)
        peak, cpu = peak_bytes(pid), cpu_seconds(pid) - cpu
        after = len(site.all_records("health")) + 1
        eventually(lambda: len(site.records("health")) >= after)
        times = [json.loads(r.value())["time"] for r in site.records("health")[beats - 1 :]]
        report.figure(
            f"edition {edition}, {bins:,} bins of 100 treatments",
            f"peak {before / 2**20:.0f} MiB before and {peak / 2**20:.0f} MiB after, "
            f"{cpu:.1f} s of CPU, heartbeats at most "
            f"{max(later - earlier for earlier, later in pairwise(times)):.1f} s apart",
        )
        worker.stop()
    return peak
