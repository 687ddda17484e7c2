"""An experiment that a release of format 2 began, before and after its upgrade to format 3."""

import asyncio
import json
import os
import re
import subprocess
from contextlib import closing
from functools import partial

import pytest
from msgspec.structs import replace

from stream_alloc import Client, Engine, Experiment, Rejected, UserError
from stream_alloc.engine import formats
from stream_alloc.engine.chain import Chain
from stream_alloc.engine.manifest import Manifest
from stream_alloc.engine.state import State
from stream_alloc.errors import Refusal
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.manifest import find_manifest
from stream_alloc.log import upgrade
from stream_alloc.log.journal import Journal
from stream_alloc.log.kafka_log import read_log
from stream_alloc.log.self_upgrade import read_events
from stream_alloc.record.kafka import KafkaRecord
from stream_alloc.stores.rocksdb import RocksStore
from tests.compatibility.release import unpack_release
from tests.support import events as e
from tests.support.site import command, eventually, write_experiment

PUBLISHED = ("control", "by-subject", "by-bin", "assignments", "decisions", "status", "rejected")
REFUSAL = "has format version 3 and method version 2, which this release does not know"


@pytest.fixture(scope="module")
def old_release(tmp_path_factory):
    return unpack_release(tmp_path_factory.mktemp("release"), format=2)


@pytest.fixture
def label_is_new(monkeypatch):
    """In this process, a key of the file is taken to be one that format 2 lacks."""
    keys = formats._FORMAT_2_KEYS
    monkeypatch.setitem(keys, "outcome", keys["outcome"] - {"label"})


def run(program, *words, stdin=""):
    variables = os.environ | {"STREAM_ALLOC_SECRET": e.SECRET}
    words = [*program, *map(str, words)]
    return subprocess.run(words, input=stdin, capture_output=True, text=True, env=variables)


def held_at_start(program, folder):
    """The same release, but its worker waits for a file once it has checked the log."""
    hold = f"""
import asyncio, pathlib, stream_alloc.worker.app as app
async def open_log(*words, open_log=app.open_log, **options):
    manifest = await open_log(*words, **options)
    print("has checked the log", flush=True)
    while not pathlib.Path({str(folder / "go")!r}).exists():
        await asyncio.sleep(0.05)
    return manifest
app.open_log = open_log
c.main()"""
    return [*program[:-1], program[-1].removesuffix("; c.main()") + hold]


def call(site, method, *arguments):
    async def main():
        async with Client(site.broker, site.name, timeout=90) as client:
            return await getattr(client, method)(*arguments)

    return asyncio.run(main())


def refusal(site, method, *arguments):
    with pytest.raises(Rejected) as caught:
        call(site, method, *arguments)
    return caught.value.rejection


def sizes(site, topics=PUBLISHED):
    return {topic: len(site.all_records(topic)) for topic in topics}


def enrol_and_close(site, numbers):
    for number in numbers:
        site.produce("arrivals", e.arrival(f"s{number}"), partition=number % 2)
    site.send(e.boundary(f"after {numbers}"))
    site.events("assignments", at_least=numbers.stop)


@pytest.mark.timeout(300)  # it starts six workers
def test_an_upgrade_on_kafka(old_release, new_site, redis_url, monkeypatch):
    site = new_site(edition=2)
    broker = Broker(site.broker, site.name)
    old = site.start(redis_url, "--partitions", 2, program=old_release).ready()
    late = site.start(redis_url, program=held_at_start(old_release, site.folder))
    enrol_and_close(site, range(10))

    # Both releases share it, and both pass over what only one of them knows.
    new = site.start(redis_url).ready()
    eventually(lambda: "the intake runs ['arrivals/" in new.log, "a share of the arrivals")
    site.send(e.pause("too early"), {"type": "upgrade", "id": "by hand", "format": 3})
    site.send(e.amend("bad", e.definition(edition=2, name=site.name, colour="red")))
    enrol_and_close(site, range(10, 20))
    reasons = sorted(e.reasons(site.events("rejected", at_least=3)))
    assert reasons == ["invalid_amendment", "invalid_event", "invalid_event"]
    before = sizes(site)
    refused = site.command("upgrade")
    assert refused.returncode == 2 and "an older worker is running it" in refused.stderr
    assert sizes(site, ["control"]) == {"control": before["control"]}
    assert len(site.admin.list_topics(timeout=30).topics[site.topic("by-bin")].partitions) == 2
    old.stop()
    assert "`stream-alloc upgrade FILE`" in refusal(site, "pause")["message"]
    assert site.command("audit").returncode == 0
    new.stop()

    # A run that is cut off after its first fence is finished by the next, with no worker running.
    eventually(lambda: "has checked the log" in late.alive().log)
    monkeypatch.setattr(upgrade, "fence_intake_group", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        asyncio.run(upgrade.upgrade_log(broker))
    assert "is now in format 3" in site.command("upgrade").stdout
    assert "nothing to do" in site.command("upgrade").stdout
    assert len(site.admin.list_topics(timeout=30).topics[site.topic("by-bin")].partitions) == 3
    assert asyncio.run(find_manifest(broker)).first_format == 2

    # Work is waiting, and neither a worker that starts now nor one that had started does any.
    site.send(e.arrival("s20"), e.boundary("waiting"))
    before = sizes(site, [*PUBLISHED, "health"])
    old = site.start(program=old_release)
    assert old.exit_code() == 2 and REFUSAL in old.log
    assert sizes(site, before) == before
    (site.folder / "go").touch()
    assert late.exit_code() != 0 and "this-experiment-needs-format-3" in late.log
    assert sizes(site) == {topic: before[topic] for topic in PUBLISHED}

    new = site.start(redis_url).ready()
    assert "are not used" not in new.log
    assert call(site, "pause")["action"] == "pause"
    new.stop()
    site.start(redis_url).ready()  # it remembers both the upgrade and the pause
    assert refusal(site, "enrol", "s21")["reason"] == "paused"
    assert call(site, "enrol", "s20")["batch"] == 3
    call(site, "resume")
    assert call(site, "enrol", "s21")["batch"] == 4
    assert site.command("audit").returncode == 0


def test_an_upgrade_beside_a_running_worker_and_what_is_then_given(
    old_release, new_site, label_is_new
):
    site = new_site(edition=2, control="a")
    old = site.start(site.rocksdb(), "--partitions", 2, program=old_release).ready()
    listed = e.arrival("listed") | {"allowed": ["b"]}
    site.send(listed, e.arrival("free"), e.arrival("gone"), e.boundary(1))
    site.produce("outcomes", e.exclude("gone"))
    site.flush()
    site.caught_up()
    old.stop()
    labelled = e.experiment(edition=2, name=site.name, control="a", outcome={"label": "visits"})
    with pytest.raises(Refusal, match=r"`outcome\.label` is newer .* `stream-alloc upgrade FILE`"):
        asyncio.run(read_log(Broker(site.broker, site.name), labelled, e.SECRET))
    worker = site.start(site.rocksdb()).ready()

    async def report_across_an_upgrade():
        async with Client(site.broker, site.name, timeout=90) as client:
            correct = partial(client.correct, "free", 1, covariates={"age": 70})
            for send in (partial(client.report_outcome, "free", 1, name="crash"), correct):
                with pytest.raises(UserError, match="stream-alloc upgrade FILE"):
                    await send()
            assert "is now in format 3" in site.command("upgrade").stdout
            await correct()

    asyncio.run(report_across_an_upgrade())
    assert len(site.all_records("outcomes")) == 2  # with the exclusion
    call(site, "pause")
    assert refusal(site, "enrol", "new")["reason"] == "paused"

    # The old worker neither saved nor published the list and the exclusion.
    record = KafkaRecord(site.broker, site.experiment, None)

    def check_what_is_given():
        site.caught_up()
        expected = {"listed": "b", "free": "c", "gone": "a"}
        assert {each: record.assignment(each)["give"] for each in expected} == expected
        assert {each: call(site, "enrol", each)["give"] for each in expected} == expected

    site.send(e.ship("s", "c", everyone=True))
    check_what_is_given()
    worker.stop()
    site.start(site.rocksdb("empty")).ready()
    check_what_is_given()
    assert site.command("audit").returncode == 0


def test_the_old_release_refuses_a_new_experiment_on_kafka(old_release, new_site):
    site = new_site(edition=2).create_topics("--partitions", 1)
    assert "already in format 3" in site.command("upgrade").stdout
    old = site.start(program=old_release)
    assert old.exit_code() == 2 and REFUSAL in old.log


@pytest.fixture
def old_folder(old_release, tmp_path):
    """An experiment's file, and the state folder in which the old release enrolled one subject."""
    file, state = write_experiment(tmp_path / "t.toml", edition=2), tmp_path / "state"
    begun = run(old_release, "run", file, "--state", state, stdin=json.dumps(e.arrival("first")))
    assert begun.returncode == 0, begun.stderr
    return file, state


def test_a_folder_upgrades_itself_when_it_first_needs_to(old_release, old_folder, monkeypatch):
    file, state = old_folder
    experiment = Experiment.load(file)
    early = [e.arrival("second"), e.pause("invalid", bin="all"), e.boundary(1)]
    with Engine(experiment, e.SECRET, state) as engine:
        outputs = e.handle_all(engine, early)
    assert run(old_release, "audit", file, "--state", state).returncode == 0

    writes, put = [], RocksStore.put
    monkeypatch.setattr(RocksStore, "put", lambda *words: writes.append(put(*words)))
    with Engine(experiment, e.SECRET, state) as engine:
        [action] = engine.handle(e.pause("p1"))
    assert len(writes) == 1
    assert REFUSAL in run(old_release, "status", file, "--state", state).stderr

    late = [e.arrival("third"), e.resume("p2"), *map(e.arrival, range(30))]
    with Engine(experiment, e.SECRET, state) as engine:
        outputs += [action, *e.handle_all(engine, late)]
    assert e.reasons(outputs) == ["invalid_event", "paused"]
    never_old = Engine(experiment, e.SECRET)
    expected = e.handle_all(never_old, [e.arrival("first"), *early, e.pause("p1"), *late])
    assert e.of_type(outputs, "assignment") == e.of_type(expected, "assignment")[1:]
    assert command("audit", file, "--state", state).returncode == 0


def test_an_amendment_with_a_new_key_upgrades_a_folder(old_folder, label_is_new):
    file, state = old_folder
    plain = e.amend("v2", e.definition(edition=2, expected_subjects=100))
    labelled = e.amend("v3", e.definition(edition=2, outcome={"label": "visits"}))
    with closing(Journal(state, Experiment.load(file), e.SECRET)) as journal:
        for amendment, format in ((plain, 2), (labelled, 3)):
            [effect] = journal.record([amendment])
            assert (effect.state, effect.rejection, journal.format) == ("done", None, format)


AGES = {"age": {"cuts": [65], "allow_missing": True}}
MANY_LEVELS = {"site": {"levels": [f"site number {n}" for n in range(6000)]}}


@pytest.mark.parametrize(
    ("event", "format"),
    [
        (e.outcome("s", 1, time=0, name="visit", note='"by"'), 2),
        (e.correction("s", "c", 1, covariates={"colour": "red"}), 2),
        (e.correction("s", "c", 1, covariates={"age": 70}), 3),
        ({"type": "correction", "subject": "s", "id": "c", "covariates": {"age": 70}}, 3),
        (e.arrival("t") | {"by": "site 4"}, 3),
        (e.amend("v2", e.definition(edition=2, covariates=AGES, stopping={"subjects": 9})), 3),
        (e.amend("v2", e.definition(edition=2), restart=True, by="Dr A"), 3),
        (e.amend("v2", e.definition(edition=2, covariates=MANY_LEVELS), restart=True), 3),
    ],
    ids=range(8),
)
def test_a_folder_upgrades_for_a_field_that_it_could_not_record(event, format):
    experiment = e.experiment(edition=2, covariates=AGES)
    manifest = replace(Manifest.new(experiment, e.SECRET, {}), format=2)
    chain = Chain(experiment, e.SECRET, State(), manifest)
    read, *_ = read_events(chain, manifest, [(event, 1, "any")])
    never_old = Chain(experiment, e.SECRET, State())
    assert (chain.intake.format, list(read.upgrades)) == (format, [1] if format == 3 else [])
    assert format == 2 or read.items == [never_old.read(event, 1)]


def test_the_frozen_keys_of_format_2_are_the_old_releases(old_release):
    schema = json.loads(run(old_release, "schema", "experiment").stdout)
    keys, words = {"": set()}, {}
    for name, content in schema["properties"].items():
        section = re.search(r"\$defs/(\w+)", json.dumps(content))
        if section is None:
            keys[""].add(name)
            continue
        properties = schema["$defs"][section[1]]["properties"]
        keys[name] = set(properties)
        words |= {
            f"{name}.{key}": set(each["enum"]) for key, each in properties.items() if "enum" in each
        }
    keys["covariates"].add("name")  # a file gives it in the table's heading
    assert keys == formats._FORMAT_2_KEYS
    assert len(words) > 5 and words.items() <= formats._FORMAT_2_WORDS.items()


def test_the_command_upgrades_a_folder(old_release, old_folder):
    file, state = old_folder
    holder = Journal(state, Experiment.load(file), e.SECRET)
    assert "another process holds" in command("upgrade", file, "--state", state).stderr
    holder.close()
    assert "is now in format 3" in command("upgrade", file, "--state", state).stdout
    assert "already in format 3" in command("upgrade", file, "--state", state).stdout
    assert REFUSAL in run(old_release, "run", file, "--state", state).stderr


def test_an_old_folder_moves_to_kafka_and_the_old_release_runs_neither(old_release, new_site):
    site = new_site(edition=2)
    words, arrivals = [site.file, "--state", site.folder / "state"], list(map(e.arrival, range(9)))
    begun = run(old_release, "run", *words, stdin="\n".join(map(json.dumps, arrivals)))
    moved = command("copy", *words, "--to-broker", site.broker)
    assert moved.returncode == 0, moved.stderr
    assert REFUSAL in run(old_release, "run", *words).stderr
    assert REFUSAL in run(old_release, "audit", site.file, "--broker", site.broker).stderr
    site.start()
    site.send(*arrivals, e.pause("p"), e.arrival("new"))
    assert e.reasons(site.events("rejected", 1)) == ["paused"]
    site.caught_up()
    assert e.by_id(site.events("assignments")) == e.by_id(
        map(json.loads, begun.stdout.splitlines())
    )
    assert "Passed" in site.command("audit").stdout


def test_a_new_folder_needs_no_upgrade(old_release, tmp_path):
    for edition, answer in {1: "edition 1, which stays", 2: "already in format 3"}.items():
        file = write_experiment(tmp_path / f"{edition}.toml", edition=edition)
        state = tmp_path / f"state-{edition}"
        assert "holds no state" in command("upgrade", file, "--state", state).stderr
        Engine(Experiment.load(file), e.SECRET, state).close()
        assert answer in command("upgrade", file, "--state", state).stdout
    assert REFUSAL in run(old_release, "status", file, "--state", state).stderr
