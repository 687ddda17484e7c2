"""`worker FOLDER`, on a real broker."""

import os
import re
import signal
from contextlib import ExitStack
from pathlib import Path

from tests.support import events as e
from tests.support.site import Site, Worker, eventually, patched, write_experiment
from tests.support.stand_in import command_for


def test_five_experiments_run_apart(broker, fork_server, tmp_path):
    quick = patched(
        "from stream_alloc.record import supervision",
        "from stream_alloc.worker import processes",
        "supervision.LOOK_SECONDS = 0.1",
        f"processes.CHILD_COMMAND = {command_for(fork_server, 'stream_alloc.worker.child')!r}",
    )
    (folder := tmp_path / "experiments").mkdir()
    with ExitStack() as stack:

        def new_site():
            return stack.enter_context(Site(broker, folder, edition=2))

        def pids():
            return dict(re.findall(r'"experiment": "(.+?)", "worker": ".*?-(\d+)"', worker.log))

        def states():
            return worker.page("/readyz")[1]

        def enrol(sites, subject):
            for site in sites:
                site.send(e.arrival(subject))
            for site in sites:
                eventually(
                    lambda s=site: subject in {a["subject"] for a in s.events("assignments")}
                )

        sites = [new_site() for _ in range(4)]
        first, second, *_ = sites
        (folder / "broken.toml").write_text("name = ")
        refused = new_site().create_topics("--partitions", 1)
        write_experiment(refused.file, edition=2, name=refused.name, treatments=["x", "y"])
        own_secret = {f"STREAM_ALLOC_SECRET_{second.name.upper().replace('-', '_')}": "its own"}
        words = ["worker", folder, "--broker", broker, "--store", f"rocksdb://{tmp_path}/stores"]
        words += ["--partitions", 1, "--session-timeout", 2]
        worker = Worker(words, tmp_path / "worker.log", own_secret, quick)
        stack.callback(lambda: print(worker.log))
        stack.callback(worker.kill)
        eventually(lambda: f"{refused.name}: the experiment does not match" in states())
        assert "broken.toml" in worker.ready().page("/readyz")[1]
        refused.file.unlink()

        sites.append(new_site())
        eventually(lambda: states().count(": ready") == 5)
        enrol(sites, "one")
        assert "the secret is not" in second.command("audit").stderr

        # A prefix would be another experiment's topics, which no log could refuse.
        write_experiment(first.file, edition=2, name=first.name, prefix="edited.")
        eventually(lambda: "was edited" in worker.log)
        before = pids()
        os.kill(int(before[first.name]), signal.SIGKILL)
        enrol(sites, "two")
        assert {name for name, pid in pids().items() if pid != before[name]} == {first.name}
        assert worker.log.count("the registry runs ['by-subject/0']") == 6

        metrics = worker.page("/metrics")[1]
        assert "stream_alloc_broken_files 1.0" in metrics
        assert metrics.count("# TYPE stream_alloc_assignments_total counter") == 1
        for site in sites[1:]:
            assert f'stream_alloc_experiment_up{{experiment="{site.name}"}} 1.0' in metrics
            assert f'stream_alloc_assignments_total{{experiment="{site.name}"}} 2.0' in metrics

        second.file.unlink()
        eventually(lambda: not Path("/proc", before[second.name]).exists())
        assert len(second.events("assignments")) == 2 and second.name not in states()
        worker.kill()
        stopped = r'"experiment": "(.+?)".*"message": "stopped"'  # a retry of `refused` may be too
        names = {site.name for site in sites}
        eventually(lambda: names <= set(re.findall(stopped, worker.log)), "no orphans")
