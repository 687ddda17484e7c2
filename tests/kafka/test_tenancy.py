"""An experiment's life on a shared cluster: its prefix, others' transactions, its end."""

import asyncio
import json
import re
import uuid

import pytest
import redis
from confluent_kafka import Producer
from typer.main import get_command

from stream_alloc import Client, Rejected
from stream_alloc.cli import app
from stream_alloc.worker.clock import boundary_id
from tests.http.servers import on_kafka, serving
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.site import Monitor, Site, eventually, patched, write_experiment

NAMES_WAITS_AT_ONCE = patched(
    "from stream_alloc.worker import waits", "waits.LONG_SECONDS, waits._LOOK_SECONDS = 0.3, 0.1"
)
PREFIX = "prod.growth."


def metric(worker, name):
    found = re.search(rf"^stream_alloc_{re.escape(name)} (\S+)", worker.page("/metrics")[1], re.M)
    return found and float(found[1])


def names_on_kafka(site):
    groups = site.admin.list_consumer_groups().result(30).valid
    names = [*site.admin.list_topics(timeout=30).topics, *(each.group_id for each in groups)]
    return {each for each in names if site.name in each}


def test_an_open_transaction_holds_only_its_partition_or_is_named(new_site):
    site = new_site(edition=2, outcome={"deadline": 1, "range": [0, 1]})
    worker = site.start(None, "--partitions", 2, program=NAMES_WAITS_AT_ONCE)
    producer = Producer(site.client | {"transactional.id": site.name})
    producer.init_transactions(60)
    worker.ready()

    def begin(topic, event):
        producer.begin_transaction()
        producer.produce(site.topic(topic), json.dumps(event), partition=0)
        producer.flush(60)

    def assigned(count):
        return {each["subject"]: each for each in site.events("assignments", count)}

    def is_named(stage, partition):
        return metric(worker, f'barrier_wait_seconds{{stage="{stage}",waits_for="{partition}"}}')

    site.send(*map(e.arrival, "pqr"))
    begin("outcomes", e.outcome("p", 1))
    site.produce("outcomes", e.outcome("q", 1), partition=0)
    site.produce("outcomes", e.outcome("r", 1), partition=1)
    site.send(e.boundary("b1"), e.withdraw("w", "a"), *map(e.arrival, range(9)))
    later = [assigned(12)[str(n)] for n in range(9)]
    assert {(each["batch"], each["treatment"]) for each in later} == {(2, "b"), (2, "c")}
    assert e.totals(site.status_when(bool))["counted"] == 0
    eventually(lambda: metric(worker, 'open_transaction_seconds{partition="outcomes/0"}'))

    amended = site.experiment.model_dump(mode="json", exclude_unset=True)
    site.send(e.amend("v2", amended | {"treatments": [*"abcd"]}), e.arrival("held"))
    eventually(lambda: is_named("intake", "outcomes/0") and is_named("registry", "outcomes/0"))
    assert "held" not in assigned(12)
    producer.commit_transaction(60)
    site.send(e.boundary("b2"))
    site.status_when(lambda statuses: e.totals(statuses)["counted"] == 3)

    begin("control", e.boundary("aborted"))
    site.send(e.pause("behind it"), e.arrival("paused"))
    eventually(lambda: is_named("intake", "control/0"))
    producer.abort_transaction(60)
    assert e.reasons(site.events("rejected", 1)) == ["paused"]
    eventually(lambda: "stream_alloc_barrier_wait_seconds{" not in worker.page("/metrics")[1])
    for topic in ("outcomes", "control"):
        assert f"an open transaction on {site.topic(topic)} partition 0" in worker.log
    assert "held" in assigned(13) and site.command("audit").returncode == 0


def test_a_prefixed_experiment_runs_to_its_end_and_is_deleted(broker, redis_url, tmp_path):
    name = f"t-{uuid.uuid4().hex[:10]}"
    design = {"edition": 2, "prefix": PREFIX, "batches": {"every": "1s"}, "name": name}
    design |= {"outcome": {"deadline": 1}, "outcomes": {"later": {"deadline": 4, "missing": 0}}}
    with Site(broker, tmp_path, **design) as site, redis.from_url(redis_url) as store:

        def on_servers():
            keys = {key.decode().removeprefix("stream-alloc:") for key in store.keys(f"*{name}*")}
            return names_on_kafka(site) | keys

        def delete(typed, url=redis_url):
            return site.command("delete", "--store", url, stdin=f"{typed}\n")

        async def enrol():
            async with Client(broker, name, prefix=PREFIX, timeout=90) as client:
                with pytest.raises(Rejected):
                    await client.enrol("null")
                return await client.enrol("s")

        # As if the clock has been set back by an hour since this boundary.
        ahead = int(site.file.stat().st_mtime) + 3600
        site.create_topics("--partitions", 1).send(e.boundary(boundary_id(ahead)))
        worker = site.start(redis_url).ready()
        batch = asyncio.run(enrol())["batch"]
        assert site.events("control", 2)[1]["id"] > boundary_id(ahead)
        assert "has not finished" in delete(name).stderr and metric(worker, "final") == 0
        assert site.command("finish").returncode == 0
        eventually(lambda: metric(worker, "final"))
        assert metric(worker, "open_batch") > batch + 4
        assert metric(worker, "last_boundary_age_seconds") is None
        sent, beats = len(site.events("control")), len(site.events("health"))
        site.events("health", beats + 2)  # two periods at least
        assert len(site.events("control")) <= sent + 1  # one may have been on its way

        assert "stop the workers" in delete(name).stderr
        worker.stop()
        second = site.start(site.rocksdb())
        eventually(lambda: metric(second, "final") and second.ready())
        second.stop()
        assert len(site.events("control")) <= sent + 2

        site.produce("orders", b"the team's own topic")
        site.flush()
        site.close()
        site.forget_topics()
        before = on_servers()
        assert all(each.startswith(PREFIX + name) for each in before)
        refused = delete("yes")
        assert refused.returncode == 2 and on_servers() == before
        assert all(each in refused.stdout for each in before - {site.topic("orders")})
        assert delete(name).returncode == 0 and on_servers() == {site.topic("orders")}
        assert delete(name, site.rocksdb()).returncode == 0 and not (tmp_path / "store").exists()
        assert "nothing of" in delete(name).stderr


def test_every_command_takes_the_prefix(new_site, tmp_path, monkeypatch):
    monkeypatch.setenv("STREAM_ALLOC_SECRET", e.SECRET)
    site, state = new_site(edition=2, prefix=PREFIX), tmp_path / "state"
    (events := tmp_path / "events.csv").write_text("subject,value\ns,1\n")
    wider = tmp_path / "wider.toml"
    write_experiment(wider, edition=2, name=site.name, prefix=PREFIX, treatments=[*"abcd"])
    (first := tmp_path / "first.jsonl").write_text(json.dumps(e.arrival("s")))
    invoke("run", site.file, first, "--state", state)
    invoke("copy", site.file, "--state", state, "--to-broker", site.broker, "--partitions", 1)
    worker, wait, why = site.start().ready(), ("--wait", 90), ("--reason", "a test")
    commands = {
        "create-topics": [],
        "upgrade": [],
        "send": [events],
        "correct": ["s", 0, *why, *wait],
        "exclude": ["s", *why, *wait],
        "include": ["s", *why, *wait],
        "close-batch": wait,
        "withdraw": ["a", *wait],
        "reinstate": ["a", *wait],
        "pause": wait,
        "resume": wait,
        "restart": wait,
        "amend": [wider, "--yes", *wait],
        "ship": ["b", "--yes", *wait],
        "finish": wait,
        **{name: [] for name in ("check", "status", "results", "export", "audit")},
    }
    for name, words in commands.items():
        invoke(name, site.file, *words, "--broker", site.broker)
    with serving(on_kafka(site)) as gateway:
        assert gateway.post("arrivals", e.arrival("s")).body["subject"] == "s"
        assert gateway.post("arrivals", e.arrival("new")).body["reason"] == "finished"
    Monitor(site).ready()
    assert metric(worker, 'events_total{type="outcome"}') == 4
    assert not [each for each in names_on_kafka(site) if not each.startswith(PREFIX)]
    with_broker = {
        name
        for name, each in get_command(app).commands.items()
        if any("--broker" in parameter.opts for parameter in each.params)
    }
    assert with_broker - commands.keys() == {"worker", "serve", "monitor", "delete"}


def test_a_session_timeout_that_the_broker_refuses_names_its_limits(new_site):
    site = new_site()
    done = site.command("worker", "--store", "memory://", "--session-timeout", 5000)
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert re.search(r"minimum is \d+ seconds .*maximum 1800", done.stderr)
