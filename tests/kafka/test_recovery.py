"""Lost stores, outages and stalls."""

import asyncio
import json
import logging
import re
import shutil
from contextlib import ExitStack

import pytest
import uvloop

from deploy.local import KafkaServer, RedisServer
from stream_alloc import Client
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.topics import SETTINGS
from stream_alloc.stores.archives import SnapshotFolder
from tests.support.events import arrival, boundary, outcome, totals
from tests.support.site import QUICK_SNAPSHOTS, Site, eventually, patched


def run_batch(site, number):
    subjects = range(number * 100 - 100, number * 100)
    site.send(*map(arrival, subjects), *(outcome(n, 0.5) for n in subjects), boundary(number))


def wait_for_batch(site, number):
    [status] = site.status_when(lambda statuses: [each["batch"] for each in statuses] == [number])
    assert totals([status])["counted"] == number * 100


def test_an_empty_stale_or_damaged_store_is_rebuilt_in_silence(new_site):
    site = new_site().create_topics()
    for number, store in enumerate(["first", "first", "stale", "empty", "empty"], 1):
        if number == 5:
            file = max((site.folder / store).glob("*.sst"))
            file.write_bytes(b"\0" * 20 + file.read_bytes()[20:])
        worker = site.start(site.rocksdb(store))
        run_batch(site, number)
        wait_for_batch(site, number)
        worker.stop()
        if number == 1:
            shutil.copytree(site.folder / "first", site.folder / "stale")
        assert ("rebuilding the allocator from its log: 100%" in worker.log) == (number > 2)
    assert f"{file} is damaged" in worker.log
    assert len(site.all_records("assignments")) == 500
    assert len(site.all_records("status")) == 5


def test_a_worker_with_an_empty_disk_starts_from_a_snapshot(new_site):
    site = new_site().create_topics("--partitions", 1)
    shared = SnapshotFolder(site.folder / "shared", site.name)
    options = "--snapshots", site.folder / "shared"
    for number in 1, 2:
        worker = site.start(site.rocksdb(f"disk-{number}"), *options, program=QUICK_SNAPSHOTS)
        run_batch(site, number)
        wait_for_batch(site, number)
        eventually(lambda: len(shared.latest()) == 2)
        worker.stop()
    assert "from the snapshot" in worker.log
    assert len(site.all_records("assignments")) == 200
    assert "only for a rocksdb:// store" in site.command("worker", *options, "--store=x").stderr
    site.delete(*SETTINGS)
    assert site.command("delete", *options, "--yes").returncode == 0
    assert not shared.path.exists()


def test_outages_are_waited_out(tmp_path, caplog):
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
        eventually(lambda: "no progress for 5 s: Redis" in worker.page("/readyz")[1])
        assert worker.page("/healthz")[0] == 200  # or Kubernetes would restart every worker
        redis.start()
        wait_for_batch(site, 2)
        assert worker.ready().page("/healthz")[0] == 200

        async def enrol_through_an_outage():
            async with Client(site.broker, site.name, timeout=120) as client:
                await client.enrol(0)
                kafka.kill()
                with pytest.raises(TimeoutError):
                    await client.enrol(1, timeout=3)
                await asyncio.to_thread(eventually, lambda: worker.page("/readyz")[0] == 503)
                await asyncio.to_thread(kafka.start)
                await client.enrol(2)

        with caplog.at_level(logging.WARNING), caplog.at_level(logging.WARNING, "aiokafka"):
            asyncio.run(enrol_through_an_outage())
        assert 1 <= len(caplog.records) <= 3 and "outage of Kafka" in caplog.text
        run_batch(site, 3)
        wait_for_batch(site, 3)
        worker.ready().stop()
        assert len(site.events("assignments")) == 300


# The log's scan takes 14 seconds, as one of millions of events would.
SLOW_SCAN = """
fast = resume.scan
async def slow(broker, stretches):
    for address, offsets in stretches.items():
        for offset in offsets:
            async for found in fast(broker, {address: range(offset, offset + 1)}):
                await asyncio.sleep(14 / len(offsets) * (address.topic == "by-subject"))
                yield found
resume.scan = slow"""


def test_a_long_scan_after_forgotten_offsets_is_no_stall(new_site):
    site = new_site().create_topics("--partitions", 1)
    worker = site.start(site.rocksdb())
    for number in range(10):
        site.send(arrival(number))
        site.events("assignments", number + 1)
    worker.stop()
    [deleted] = site.admin.delete_consumer_groups([site.topic("intake")]).values()
    deleted.result(30)
    site.send(arrival("new"))
    worker = site.start(site.rocksdb(), "--stall-timeout", 5, program=patched(SLOW_SCAN))
    worker.ready()
    assert len(site.events("assignments", 11)) == 11
    worker.stop()
    assert worker.log.count("% of the log to check it") >= 3


SLOW_OPEN = """
fast = IntakeRunner._open
async def slow(self, wanted):
    await asyncio.sleep(5)
    return await fast(self, wanted)
IntakeRunner._open = slow"""


def test_workers_that_are_slow_to_open_do_not_drop_each_other_from_the_group(new_site):
    site = new_site().create_topics("--partitions", 2)
    options = {"program": patched(SLOW_OPEN)}
    first = site.start("memory://", "--session-timeout", 2, **options)
    second = site.start("memory://", "--session-timeout", 2, **options)

    def have_a_half_each():
        lines = [re.findall(r"the intake runs \[(.*)\]", each.log)[-1:] for each in (first, second)]
        return [line.count("/") for found in lines for line in found] == [2, 2]

    eventually(have_a_half_each)
    site.send(*map(arrival, range(20)))
    site.caught_up()
    assert len(site.events("assignments")) == 20


def test_a_connection_that_was_just_reset_is_replaced(broker):
    async def ask_twice():
        async with Broker(broker, "trial").admin() as admin:
            first = await admin.describe_cluster()
            for connection in admin._client._conns.values():
                connection._writer.transport.abort()  # its reader hears of it a turn later
            return first, await admin.describe_cluster()

    first, second = uvloop.run(ask_twice())
    assert first["brokers"] == second["brokers"]


def test_batches_are_sized_to_their_topics(new_site):
    site = new_site().create_topics("--partitions", 1)
    for suffix in ("arrivals", "by-subject", "by-bin", "assignments"):
        site.configure(suffix, "max.message.bytes", 65_536)
    lines = "\n".join(json.dumps(arrival(f"{n:0200}")) for n in range(3000))
    assert site.command("send", "-", stdin=lines).returncode == 0
    worker = site.start()
    assert len(site.events("assignments", 3000)) == len(site.all_records("assignments")) == 3000
    site.configure("status", "max.message.bytes", 100)
    site.send(boundary("b"))
    assert worker.exit_code() == 2
    assert "status refuses a record of" in worker.log and "raise its max.message" in worker.log


BREAKAGES = {
    "ZeroDivisionError": "Registry.apply = lambda *_: 1 / 0",
    "the intake has made no progress": "IntakeRunner._feed = lambda *_: asyncio.sleep(999)",
    "has made no progress for 5 s": "StageRunner._feed = lambda *_: asyncio.sleep(0)",
    "Timeout (0:00:06)": "Registry.apply = lambda *_: time.sleep(999)",
}


def test_a_stage_that_fails_or_stalls_ends_the_process(new_site):
    workers = {}
    for message, breakage in BREAKAGES.items():
        site = new_site()
        site.send(arrival("s"))
        options = ("--stall-timeout", 5, "--partitions", 1)
        workers[message] = site.start("memory://", *options, program=patched(breakage))
    for message, worker in workers.items():
        assert worker.exit_code() == 1
        assert message in worker.log


# Once its consumer is closing in an outage, aiokafka retries a commit for ever.
FAILS_DURING_A_REBALANCE = """
from stream_alloc.worker.committer import Committer
serve, finish, closing = StageRunner._serve, Committer.finish, []
async def fail_once(runner):
    if runner._sessions > 1:
        return await serve(runner)
    closing.append(runner._committer)
    while not runner._lock.locked():
        await asyncio.sleep(0.01)
    raise ConnectionError("the broker has gone")
async def never_finish(committer):
    await (asyncio.Event().wait() if committer in closing else finish(committer))
StageRunner._serve, Committer.finish = fail_once, never_finish"""


def test_a_rebalance_that_outlives_its_session_does_not_block_the_next(new_site):
    site = new_site()
    worker = site.start("memory://", "--partitions", 1, program=patched(FAILS_DURING_A_REBALANCE))
    worker.ready()
    run_batch(site, 1)
    wait_for_batch(site, 1)
    assert "the allocator is waiting 0.2 s for an outage to pass: the broker has gone" in worker.log
