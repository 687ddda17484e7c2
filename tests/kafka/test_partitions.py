"""Kafka cannot take a partition back, so an experiment has to outlive one being added."""

import asyncio
import json

from stream_alloc import Client
from tests.support import events as e
from tests.support.events import arrival, boundary, outcome, totals
from tests.support.site import eventually


def send_batch(site, number, partitions):
    """Ten subjects on each partition, with outcomes that are late if they miss their boundary."""
    for partition in range(partitions):
        for subject in (f"{number} {partition} {n}" for n in range(10)):
            site.produce("arrivals", arrival(subject), partition=partition)
            site.produce("outcomes", outcome(subject, 1), partition=partitions - 1 - partition)
    site.send(boundary(number))


def counted(site, batch):
    [status] = site.status_when(lambda statuses: [each["batch"] for each in statuses] == [batch])
    return totals([status])["counted"]


def assert_readable(site, subjects):
    assert (
        totals(json.loads(site.command("status", "--now", "--json").stdout))["assigned"] == subjects
    )
    assert len(site.command("export").stdout.splitlines()) == 1 + subjects
    assert site.command("audit").returncode == 0


def test_edition_2_adopts_added_partitions_and_keeps_the_order(new_site):
    site = new_site(edition=2, outcome={"deadline": 0}).create_topics("--partitions", 2)
    worker = site.start(site.rocksdb()).ready()
    send_batch(site, 1, 2)
    assert counted(site, 1) == 20
    for suffix in ("arrivals", "outcomes", "by-subject", "by-bin", "assignments"):
        site.grow(suffix, 3)
    send_batch(site, 2, 3)  # before the worker has heard of them
    assert counted(site, 2) == 50
    worker.stop()

    site.grow("arrivals", 5)
    site.grow("outcomes", 5)
    site.send(e.withdraw("w", "b"))
    send_batch(site, 3, 5)
    site.send(e.reinstate("r", "b"))
    send_batch(site, 4, 5)
    worker = site.start(site.rocksdb("empty"))
    assert counted(site, 4) == 150
    worker.stop()
    assert "by-bin began with 2 partitions and now has 3: the added ones are not" in worker.log
    given = site.events("assignments", 150)
    assert all(each["subject"].startswith(f"{each['batch']} ") for each in given)
    assert {each["treatment"] for each in given if each["batch"] == 3} == {"a", "c"}
    assert not site.events("rejected")
    assert_readable(site, 150)


def test_edition_1_stops_can_be_read_and_names_a_way_on(new_site):
    site = new_site(outcome={"deadline": 0}).create_topics("--partitions", 1)
    worker = site.start(site.rocksdb()).ready()
    send_batch(site, 1, 1)
    assert counted(site, 1) == 10
    site.grow("arrivals", 2)
    site.grow("outcomes", 2)
    send_batch(site, 2, 2)
    assert worker.exit_code() == 2
    assert "start every worker with --adopt-partitions" in worker.log
    assert site.command("audit").returncode == 0
    worker = site.start(site.rocksdb(), "--adopt-partitions")
    assert counted(site, 2) == 30
    worker.stop()
    assert not site.events("rejected")
    assert_readable(site, 30)


def test_control_events_go_to_partition_0_and_any_others_are_reported(new_site):
    site = new_site(edition=2).create_topics("--partitions", 1)
    worker = site.start().ready()
    site.grow("control", 3)

    async def close_batches():
        async with Client(site.broker, site.name) as client:
            for number in range(12):
                await client.close_batch(number)

    asyncio.run(close_batches())
    assert site.command("close-batch").returncode == 0
    site.produce("control", e.withdraw("stray", "b"), partition=2)
    site.send(arrival("s"))
    assert [each["batch"] for each in site.events("assignments", 1)] == [14]
    [rejection] = site.events("rejected", 1)
    assert rejection["source"] == {"topic": site.topic("control"), "partition": 2, "offset": 0}
    assert "only on partition 0" in rejection["message"] and "stray" in rejection["event"]
    eventually(lambda: "stray_control_events_total 1.0" in worker.page("/metrics")[1])
    worker.stop()
    assert "1 control events did nothing" in worker.log
    audit = site.command("audit")
    assert audit.returncode == 0 and "control partition 2 holds events" in audit.stderr
