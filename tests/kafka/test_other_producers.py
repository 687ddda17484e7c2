"""What producers other than our own client send, on real Kafka."""

import asyncio
import csv
import io
import json
import re

import pytest
from msgspec.structs import replace

from stream_alloc import Client, Rejected
from stream_alloc.engine.manifest import Manifest
from tests.http.servers import on_kafka, serving
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.site import eventually, patched

UUID = "32833106-536e-45df-80b2-d002cc92d33d"
SUMS = {"edition": 2, "outcome": {"range": [0, 500], "combine": "sum"}}


def outcomes_of(site):
    site.caught_up()
    assert json.loads(site.command("audit", "--json").stdout)["passed"]
    rows = csv.DictReader(io.StringIO(site.command("export").stdout))
    return {row["subject"]: row["outcome"] and float(row["outcome"]) for row in rows}


def test_a_correction_replaces_an_outcome_that_another_partitioner_put_elsewhere(new_site):
    site, subjects = new_site(**SUMS).create_topics(), [f"s{n}" for n in range(40)]
    site.send(*map(e.arrival, [*subjects, "binary"]))
    for subject in [*subjects, "binary"]:
        site.produce("outcomes", e.outcome(subject, 100, id="order"), key=subject)
    site.flush()

    async def correct():
        async with Client(site.broker, site.name, timeout=90) as client:
            await asyncio.gather(*(client.correct(subject, 10) for subject in subjects))

    asyncio.run(correct())
    attributes = {"specversion": "1.0", "type": "correction", "subject": "binary", "id": "fix"}
    headers = {f"ce_{name}": value for name, value in attributes.items()}
    site.produce("outcomes", {"value": 10}, headers=headers)
    site.flush()
    places = {(each.key(), each.partition()) for each in site.all_records("outcomes")}
    assert len(places) > 60  # most subjects' two events are on different partitions
    site.start()
    assert outcomes_of(site) == dict.fromkeys([*subjects, "binary"], 10)


def test_a_traceparent_reaches_the_assignment_through_any_worker_and_is_not_logged(new_site):
    def trace(number):
        return f"00-{number + 1:032x}-00f067aa0ba902b7-01".encode()

    def traces():
        records = site.all_records("assignments")
        return {int(each.key()): dict(each.headers() or ()).get("traceparent") for each in records}

    site = new_site(edition=2, covariates=e.GROUPS).create_topics("--partitions", 2)
    patient = patched("from stream_alloc.worker import traces", "traces._PATIENCE_SECONDS = 90")
    workers = [site.start(None, "--copy-traceparent", program=patient) for _ in range(2)]
    for worker in workers:
        eventually(lambda w=worker: re.search(r"allocator runs \['by-bin/.'\]", w.alive().log))
    for n in range(30):
        event, headers = e.arrival(f" {n}", group="xyz"[n % 3]), {"traceparent": trace(n)}
        site.produce("arrivals", event, headers=headers, partition=n % 2)
    site.flush()
    site.events("assignments", 30)
    assert traces() == {n: trace(n) for n in range(30)}

    site.produce("arrivals", e.arrival(0), headers={"traceparent": trace(99)})
    site.produce("arrivals", e.arrival(1))
    site.produce("arrivals", e.arrival(2), headers={"traceparent": b"too long" * 100})
    site.flush()
    eventually(lambda: [traces()[n] for n in range(3)] == [trace(99), None, None])
    for record in site.all_records("by-subject") + site.all_records("by-bin"):
        assert b"00f067aa" not in record.value() and not record.headers()
    assert not any("00f067aa" in worker.log for worker in workers)


def test_only_a_new_subject_is_rejected_for_its_covariates(new_site):
    site = new_site(edition=2, covariates=e.GROUPS)
    site.start().ready()

    async def visit():
        async with Client(site.broker, site.name, timeout=90) as client:
            first = await client.enrol(UUID.upper(), {"group": "x"})
            for covariates in ({"group": "y"}, {"group": "tv"}, None):
                assert await client.enrol(UUID, covariates) == first
            with pytest.raises(Rejected, match="unknown level 'tv'"):
                await client.enrol("new", {"group": "tv", "name": "a private matter"})
            await client.exclude(UUID)
            await client.include(UUID)
            return first

    first = asyncio.run(visit())
    assert outcomes_of(site) == {UUID: ""}
    assert not any(b"private" in each.value() for each in site.all_records("by-subject"))
    with serving(on_kafka(site)) as gateway:
        assert gateway.post("arrivals", e.arrival(UUID.upper())).body == first
        request = {"context": {"targetingKey": UUID, "group": "tv"}}
        flag = gateway.post(f"/ofrep/v1/evaluate/flags/{site.name}", request).body
        assert flag["value"] == first["treatment"]
        assert gateway.post("arrivals", e.arrival("new")).body["reason"] == "invalid_event"


@pytest.mark.parametrize(("began_in", "subject"), [(2, UUID.upper()), (3, UUID)])
def test_one_who_may_not_read_the_log_learns_how_it_spells_an_id(
    new_site, monkeypatch, began_in, subject
):
    async def no_manifest(broker):
        return None

    site, new = new_site(edition=2), Manifest.new
    monkeypatch.setenv("STREAM_ALLOC_SECRET", e.SECRET)
    monkeypatch.setattr(Manifest, "new", lambda *given: replace(new(*given), format=began_in))
    invoke("create-topics", site.file, "--broker", site.broker, "--partitions", 1)
    site.start().ready()
    for module in ("client.exchange", "http.cluster_watch"):
        monkeypatch.setattr(f"stream_alloc.{module}.find_manifest", no_manifest)

    async def enrol():
        async with Client(site.broker, site.name, timeout=90) as client:
            return await client.enrol(UUID.upper())

    first = asyncio.run(enrol())
    assert first["subject"] == subject
    with serving(on_kafka(site)) as gateway:
        assert gateway.get(f"assignment?subject={UUID.upper()}").body == first
        assert gateway.post("arrivals", e.arrival(UUID.upper())).body == first
        status = gateway.post("arrivals", e.arrival("anonymous")).status
        assert status == (200 if began_in == 2 else 422)
