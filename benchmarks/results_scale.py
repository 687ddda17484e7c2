"""The time and memory of `results` and `export`, and what `Engine.results` costs `handle`."""

import argparse
import json
import os
import random
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from itertools import islice
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from stream_alloc import Engine
from stream_alloc.engine.chain import BareEngine
from stream_alloc.log.journal import Journal
from stream_alloc.record.folder import FolderRecord
from stream_alloc.reporter.reporter import Reporter
from tests.support import events as e
from tests.support.site import write_experiment

EVENTS_A_BATCH = 2001
DESIGN = {"edition": 2, "covariates": e.GROUPS}
WIDE = {"edition": 2, "covariates": {f"x{n}": {"levels": [0, 1, 2, 3]} for n in range(12)}}


def events(subjects, design=DESIGN):
    rng = random.Random(0)
    for n in range(subjects):
        levels = {name: rng.choice(each["levels"]) for name, each in design["covariates"].items()}
        yield e.arrival(f"subject-{n}", **levels)
        yield e.outcome(f"subject-{n}", rng.random())
        if n % 1000 == 999:
            yield e.boundary(n)


def cost(*arguments):
    """Of a command: CPU seconds, and its peak in MiB."""
    command = [sys.executable, "-m", "stream_alloc", *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert not status
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def handling_ratio():
    """The two take the same events by turns, so that a busy machine slows both alike."""
    stream = list(events(40_000))
    seconds = {kind(e.experiment(**DESIGN), e.SECRET): 0.0 for kind in (Engine, BareEngine)}
    for start in range(0, len(stream), 500):
        for engine in list(seconds)[:: 1 if start % 1000 else -1]:
            began = time.process_time()
            e.handle_all(engine, stream[start : start + 500])
            seconds[engine] += time.process_time() - began
    logged, bare = seconds.values()
    return logged / bare


def served(subjects, design, turns=9):
    """The median CPU seconds of a server's reading process for results, after one more batch."""
    sizes, seconds = (subjects, 10 * subjects), ([], [])
    with TemporaryDirectory() as name, ExitStack() as stack:
        experiment, sides = e.experiment(**design), []
        for size in sizes:
            folder, stream = Path(name, str(size)), events(size + 1000 * turns, design)
            journal = stack.enter_context(closing(Journal(folder, experiment, e.SECRET)))
            for _ in range(size // 1000):
                journal.record(list(islice(stream, EVENTS_A_BATCH)))
            record = FolderRecord(folder, experiment, e.SECRET)
            reporter = stack.enter_context(closing(Reporter(record)))
            reporter.results()
            sides.append((stream, journal, reporter))
        for _ in range(turns):
            for (stream, journal, reporter), taken in zip(sides, seconds, strict=True):
                journal.record(list(islice(stream, EVENTS_A_BATCH)))
                began = time.thread_time()
                reporter.results()
                taken.append(time.thread_time() - began)
    return tuple(map(median, seconds))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=40_000, help="and ten times as many")
    parser.add_argument("--wide", action="store_true", help="with twelve covariates of four parts")
    parser.add_argument("--served", metavar="METHOD", help="only served results, by this method")
    options = parser.parse_args()
    design = WIDE if options.wide else DESIGN
    if options.served:
        few, many = served(options.subjects, design | {"allocation": {"method": options.served}})
        print(f"After one more batch: {few:.3f} s, and {many:.3f} s ({many / few:.2f} times)")
        return
    for subjects in (options.subjects, 10 * options.subjects):
        with TemporaryDirectory() as name:
            folder = Path(name)
            source = [write_experiment(folder / "t.toml", **design), "--state", folder / "state"]
            with (folder / "events.jsonl").open("w") as file:
                file.writelines(json.dumps(event) + "\n" for event in events(subjects, design))
            cost("run", *source, folder / "events.jsonl")
            for command in ("results", "export"):
                seconds, peak = cost(command, *source)
                print(
                    f"{command}, {subjects:,} subjects: {seconds:.1f} s, {peak:.0f} MiB", flush=True
                )
    if not options.wide:
        print(f"Engine.handle takes {handling_ratio():.3f} of the time that it would with no log")


if __name__ == "__main__":
    main()
