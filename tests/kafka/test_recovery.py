"""Lost stores, outages and stalls."""

import shutil
import sys
from contextlib import ExitStack

from deploy.local import KafkaServer, RedisServer
from tests.support.events import arrival, boundary, outcome, totals
from tests.support.site import Site, eventually


def run_batch(site, number):
    subjects = range(number * 100 - 100, number * 100)
    site.send(*map(arrival, subjects), *(outcome(n, 0.5) for n in subjects), boundary(number))


def wait_for_batch(site, number):
    [status] = site.status_when(lambda statuses: [each["batch"] for each in statuses] == [number])
    assert totals([status])["counted"] == number * 100


def test_an_empty_or_stale_store_is_rebuilt_in_silence(new_site):
    site = new_site().create_topics()
    for number, store in enumerate(["first", "first", "stale", "empty"], 1):
        worker = site.start(site.rocksdb(store))
        run_batch(site, number)
        wait_for_batch(site, number)
        worker.stop()
        if number == 1:
            shutil.copytree(site.folder / "first", site.folder / "stale")
        assert ("rebuilding the allocator from its log: 100%" in worker.log) == (number > 2)
    assert len(site.all_records("assignments")) == 400
    assert len(site.all_records("status")) == 4


def test_outages_are_waited_out(tmp_path):
    kafka, redis = KafkaServer(tmp_path / "kafka"), RedisServer(tmp_path / "redis")
    with ExitStack() as stack:
        stack.callback(kafka.kill)
        stack.callback(redis.kill)
        site = stack.enter_context(Site(kafka.address, tmp_path))
        worker = site.start(redis.url, "--stall-timeout", 5)
        eventually(lambda: "outage" in worker.alive().log)
        assert (worker.page("/healthz")[0], worker.page("/readyz")[0]) == (200, 503)
        redis.start()
        kafka.start()
        worker.ready()
        run_batch(site, 1)
        wait_for_batch(site, 1)

        redis.kill()
        run_batch(site, 2)
        eventually(lambda: "registry is waiting 3.2 s" in worker.alive().log)
        assert worker.page("/readyz")[0] == 503
        redis.start()
        wait_for_batch(site, 2)

        kafka.kill()
        eventually(lambda: worker.page("/readyz")[0] == 503)
        kafka.start()
        run_batch(site, 3)
        wait_for_batch(site, 3)
        worker.ready().stop()
        assert len(site.events("assignments")) == 300


BREAKAGES = {
    "ZeroDivisionError": "Registry.apply = lambda *_: 1 / 0",
    "the intake has made no progress": "IntakeRunner._feed = lambda *_: asyncio.sleep(999)",
    "has made no progress for 5 s": "StageRunner._feed = lambda *_: asyncio.sleep(0)",
    "Timeout (0:00:06)": "Registry.apply = lambda *_: time.sleep(999)",
}


def test_a_stage_that_fails_or_stalls_ends_the_process(new_site):
    workers = {}
    for message, breakage in BREAKAGES.items():
        script = f"""
import asyncio, time
from stream_alloc.cli import main
from stream_alloc.engine.registry import Registry
from stream_alloc.worker.intake_runner import IntakeRunner
from stream_alloc.worker.stage_runner import StageRunner
{breakage}
main()"""
        site = new_site()
        site.send(arrival("s"))
        options = ("--stall-timeout", 5, "--partitions", 1)
        workers[message] = site.start("memory://", *options, program=[sys.executable, "-c", script])
    for message, worker in workers.items():
        assert worker.exit_code() == 1
        assert message in worker.log
