"""What 50 small experiments cost in one `serve --state`, beside what one does."""

import time

import psutil

from benchmarks.speed.rig import cpu_seconds
from stream_alloc import Experiment
from stream_alloc.log.journal import Journal
from tests.http.servers import Server
from tests.support import events as e
from tests.support.site import FRESH_COMMAND, eventually, write_experiment

MANY, SUBJECTS, BATCHES, IDLE_SECONDS = 50, 1000, 5, 20
DESIGN = {"edition": 2, "covariates": e.GROUPS, "batches": {"every": "1d"}}


def many(servers, report, subjects):
    """Memory is that of the server and its children, once each experiment has been used in full."""
    costs = {count: measure(servers.folder / f"many {count}", count) for count in (1, MANY)}
    for count, (memory, idle) in costs.items():
        report.figure(
            f"serving {count}", f"{memory / 2**20:.0f} MiB, {idle:.2%} of a core when idle"
        )
    report.ratio(f"memory, {MANY} experiments / 1", costs[MANY][0] / costs[1][0], reach=3)
    each = (costs[MANY][1] - costs[1][1]) / (MANY - 1)
    report.figure("each further idle experiment", f"{each:.3%} of a core")


def measure(folder, count):
    files, state = folder / "experiments", folder / "state"
    files.mkdir(parents=True)
    names = [f"e{number}" for number in range(count)]
    for name in names:
        file = write_experiment(files / f"{name}.toml", name=name, **DESIGN)
        fill(Journal(state / "experiments" / name, Experiment.load(file), e.SECRET))
    with Server(folder / "log", files, "--state", state, program=FRESH_COMMAND) as server:
        for server.name in names:
            assert server.post("arrivals", e.arrival("new", group="x")).status == 200
            assert server.get("results").body["flow"]["assigned"] == SUBJECTS + 1
            eventually(lambda: server.get(f"/monitor/{server.name}/report").status == 200)
        time.sleep(IDLE_SECONDS / 2)  # the last publications are work, and not idling
        parent = psutil.Process(server.process.pid)
        family = [parent, *parent.children(recursive=True)]
        before = sum(cpu_seconds(each.pid) for each in family)
        time.sleep(IDLE_SECONDS)
        used = sum(cpu_seconds(each.pid) for each in family) - before
        memory = sum(each.memory_info().rss for each in family)
        server.stop()
    return memory, used / IDLE_SECONDS


def fill(journal):
    for batch in range(BATCHES):
        subjects = range(batch, SUBJECTS, BATCHES)
        arrivals = [e.arrival(n, group="xyz"[n % 3]) for n in subjects]
        journal.record([*arrivals, *(e.outcome(n, n % 7 / 6) for n in subjects), e.boundary(batch)])
    journal.close()
