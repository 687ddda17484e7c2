"""The Engine beside two bandit libraries, the cost of a boundary, and `run --state` at scale."""

import json
import os
import random
import subprocess
import time
from contextlib import closing
from statistics import median

from benchmarks.speed.rig import Cost, cpu_seconds, folder_bytes, peak_bytes
from benchmarks.speed.workload import TRIAL, batches
from stream_alloc import Engine
from stream_alloc.log.journal import Journal
from tests.support.events import SECRET, arrival, boundary, experiment, outcome
from tests.support.site import COMMAND, write_experiment

BATCH = 500


def edition_1(people):
    edition_2(people, edition=1)


def edition_2(people, edition=2):
    handle = Engine(experiment(**TRIAL | {"edition": edition}), secret=SECRET).handle
    for number, (subject, age, sex, value) in enumerate(people, 1):
        handle({"type": "arrival", "subject": subject, "covariates": {"age": age, "sex": sex}})
        handle({"type": "outcome", "subject": subject, "value": value})
        if number % BATCH == 0:
            handle({"type": "boundary", "id": number})


def vowpal_wabbit(people):
    from vowpalwabbit import Workspace

    learner, rng, actions = Workspace("--cb_explore 3 --quiet"), random.Random(0), range(3)
    for _, age, sex, value in people:
        features = f"| age:{age / 100} {sex}"
        chances = learner.predict(features)
        [action] = rng.choices(actions, chances)
        learner.learn(f"{action + 1}:{-value}:{chances[action]} {features}")
    learner.finish()


def mabwiser(people):
    from mabwiser.mab import MAB, LearningPolicy

    bandit = MAB(["a", "b", "c"], LearningPolicy.ThompsonSampling())
    bandit.fit([], [])
    for start in range(0, len(people), BATCH):
        values = [person[3] for person in people[start : start + BATCH]]
        bandit.partial_fit([bandit.predict() for _ in values], values)


def engine(servers, report, subjects):
    rng = random.Random(0)
    people = [
        (f"s-{n}", rng.randrange(18, 90), rng.choice(["female", "male"]), rng.getrandbits(1))
        for n in range(subjects // 2)
    ]
    times = {edition_1: [], edition_2: [], vowpal_wabbit: [], mabwiser: []}
    for _ in range(5):
        for contender, found in times.items():
            contender(people[:BATCH])
            began = time.process_time()
            contender(people)
            found.append(1e6 * (time.process_time() - began) / len(people))
    for contender, found in times.items():
        report.figure(f"CPU, {contender.__name__}", f"{median(found):.1f} µs a subject")
    cost = median(times[edition_2])
    report.ratio("Engine CPU, edition 2 / edition 1", cost / median(times[edition_1]), 1.25)
    report.ratio("Engine CPU / Vowpal Wabbit", cost / median(times[vowpal_wabbit]), 1)
    report.ratio("Engine CPU / MABWiser", cost / median(times[mabwiser]), None, 1)


def boundaries(servers, report, subjects):
    """From RocksDB with nothing cached, including the write."""
    times = {}
    for bins in (100, 10_000):
        trial = experiment(edition=2, covariates={"x": {"range": [0, bins], "splits": bins}})
        with closing(Journal(servers.folder / f"bins-{bins}", trial, SECRET)) as journal:

            def handle(*events, journal=journal):
                journal.handle([json.dumps(event).encode() for event in events], len)

            handle(*(arrival(x, x=x) for x in range(bins)), boundary("a"), boundary("b"))
            found = []
            for batch in range(21):
                places = [x for x in range(0, bins, bins // 100) for _ in range(6)]
                handle(*(arrival(f"{batch} {n}", x=x) for n, x in enumerate(places)))
                handle(*(outcome(f"{batch} {n}", n % 7 / 7) for n in range(len(places))))
                began = time.process_time()
                handle(boundary(batch))
                found.append(time.process_time() - began)
            times[bins] = median(found)
            report.figure(f"boundary, 100 of {bins:,} bins changed", f"{1000 * times[bins]:.1f} ms")
    report.ratio("boundary, 10,000 bins / 100 bins", times[10_000] / times[100], 2)


def journal(servers, report, subjects):
    trial = write_experiment(servers.folder / "journal.toml", **TRIAL)
    idle, small, large = (_run(servers.folder, trial, n) for n in (2000, subjects, 10 * subjects))
    small, large = small.beyond(idle), large.beyond(idle)
    for size, cost in [(subjects, small), (10 * subjects, large)]:
        stored = folder_bytes(servers.folder / f"state-{size}") / size
        report.figure(
            f"run --state, {size:,} subjects",
            f"{cost.cpu_per_event:.1f} µs an event, {cost.rate:,.0f} events/s, "
            f"peak {cost.peak_bytes / 1e6:.0f} MB, {stored:.0f} bytes a subject",
        )
    report.ratio(
        "peak memory, run --state, 10x the subjects", large.peak_bytes / small.peak_bytes, 1.25
    )
    report.ratio("time per event, run --state, 10x the subjects", small.rate / large.rate, 1.25)
    ratio = large.cpu_per_event / small.cpu_per_event
    report.ratio("CPU per event, run --state, 10x the subjects", ratio, 1.2, 1.1)


def _run(folder, trial, subjects):
    events = folder / "events.jsonl"
    with events.open("wb") as file:
        for batch in batches(subjects):
            file.writelines(body + b"\n" for *_, body in batch)
    command = [*COMMAND, "run", trial, events, "--state", folder / f"state-{subjects}"]
    began, peak = time.perf_counter(), 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        # An ended process keeps its CPU time until it is reaped, but not its peak memory.
        while not os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
            peak = max(peak, peak_bytes(process.pid))
            time.sleep(0.02)
        cost = Cost(cpu_seconds(process.pid), time.perf_counter() - began, peak, 2 * subjects)
    assert process.returncode == 0
    return cost
