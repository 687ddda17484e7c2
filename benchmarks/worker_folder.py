"""The cost of `worker FOLDER` with five small experiments, on real Kafka and Linux.

Memory leaves out the libraries' files, which all the processes share.
"""

import io
import os
import re
import tempfile
import time
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from statistics import fmean

from deploy.local import KafkaServer
from tests.support import events as e
from tests.support.servers import thrown_away
from tests.support.site import FRESH_COMMAND, Site, Worker, eventually

EXPERIMENTS, SUBJECTS, IDLE_SECONDS = 5, 1000, 20


def mebibytes(pid):
    summary = Path(f"/proc/{pid}/smaps_rollup").read_text()
    return int(re.search(r"^Anonymous:\s*(\d+)", summary, re.M)[1]) / 1024


def cpu_seconds(pid):
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def children(pid):
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for each in lists for child in each.read_text().split()]


def measure(stack):
    home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    (folder := home / "experiments").mkdir()
    broker = stack.enter_context(thrown_away(KafkaServer(home / "kafka"))).address
    design = {"edition": 2, "covariates": e.GROUPS}
    sites = [stack.enter_context(Site(broker, folder, **design)) for _ in range(EXPERIMENTS)]
    words = ["worker", folder, "--broker", broker, "--store", f"rocksdb://{home}/stores"]
    worker = Worker(words, home / "worker.log", {}, FRESH_COMMAND)
    stack.callback(worker.stop)
    worker.ready()
    for site in sites:
        site.send(*(e.arrival(n, group="xyz"[n % 3]) for n in range(SUBJECTS)))
        site.send(*(e.outcome(n, n % 2) for n in range(SUBJECTS)), e.boundary("b"))
    for site in sites:
        eventually(lambda site=site: site.records("results"), "the results", patience=300)
    workers = children(worker.process.pid)
    reporters = [child for each in workers for child in children(each)]
    assert len(workers) == len(reporters) == EXPERIMENTS
    groups = {"the supervisor": [worker.process.pid], "a worker": workers, "a reporter": reporters}
    before = {name: fmean(map(cpu_seconds, pids)) for name, pids in groups.items()}
    time.sleep(IDLE_SECONDS)
    for name, pids in groups.items():
        share = (fmean(map(cpu_seconds, pids)) - before[name]) / IDLE_SECONDS
        yield f"{name}: {fmean(map(mebibytes, pids)):.0f} MiB, and {share:.1%} of a core when idle"


if __name__ == "__main__":
    with redirect_stdout(io.StringIO()), ExitStack() as stack:
        lines = list(measure(stack))
    print(*lines, sep="\n")
