"""Each log keeps its own edition, beside the others and beside the release of format 1."""

import json
import re
import subprocess
from contextlib import closing

import pytest

from stream_alloc import Experiment
from stream_alloc.engine import registry
from stream_alloc.engine.manifest import Manifest
from stream_alloc.errors import Refusal
from stream_alloc.log.audit import audit
from stream_alloc.log.journal import Journal
from tests.compatibility.release import unpack_release
from tests.compatibility.surface import SCENARIO
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.model import Model
from tests.support.site import command, write_experiment


@pytest.fixture(scope="module")
def format_1_release(tmp_path_factory):
    return unpack_release(tmp_path_factory.mktemp("release"))


def test_edition_1_has_the_defaults_that_its_manifests_leave_out():
    least = {"name": "n", "treatments": ["a", "b"], "outcome": {"deadline": 1}}
    experiment = Experiment.model_validate(least | {"covariates": {"x": {"cuts": [1]}}})
    assert experiment.model_dump(mode="json", exclude_none=True) == {
        "edition": 1,
        "name": "n",
        "treatments": ["a", "b"],
        "outcome": {"range": [0, 1], "better": "higher", "deadline": 1, "missing": "ignore"},
        "welfare": {"kind": "mean"},
        "batches": {},
        "elimination": {"rule": "anytime", "error": 0.05, "noise_range": 2},
        "allocation": {"method": "turns", "min_probability": 0},
        "bins": {"smoothness": 1, "steepness": 1, "shares": {}},
        "covariates": [{"name": "x", "cuts": [1], "intercept": 0}],
    }
    assert Manifest.new(Experiment.model_validate(least), e.SECRET, {}).definition == least


def test_an_edition_2_manifest_notices_a_changed_default():
    manifest = Manifest.new(e.experiment(edition=2), e.SECRET, {})
    manifest.check(e.experiment(edition=2, elimination={"error": 0.05}), None, "the log")
    assert manifest.definition["elimination"]["error"] == 0.05
    manifest.definition["elimination"]["error"] = 0.1  # as if that had been the default then
    with pytest.raises(Refusal, match=r"elimination.error was 0.1 and is now 0.05"):
        manifest.check(e.experiment(edition=2), None, "the log")


@pytest.mark.parametrize(("began", "now"), [(1, 2), (2, 1)])
def test_an_experiment_keeps_its_edition(began, now):
    manifest = Manifest.decode(Manifest.new(e.experiment(edition=began), "s", {}).encode(), "it")
    with pytest.raises(Refusal, match=f"began in edition {began} and keeps it for life"):
        manifest.check(e.experiment(edition=now), "s", "the log")


@pytest.mark.parametrize(("field", "passes"), [("message", True), ("subject", False)])
def test_an_audit_compares_what_a_rejection_means(field, passes, tmp_path, monkeypatch):
    with closing(Journal(tmp_path, e.experiment(), e.SECRET)) as journal:
        events = [e.arrival("s"), e.outcome("s", 1), e.outcome("s", 0)]
        journal.handle([json.dumps(each).encode() for each in events], lambda _: None)
        reject = registry.reject
        monkeypatch.setattr(registry, "reject", lambda *words: reject(*words) | {field: "other"})
        found = audit(journal)
    assert (not found.differences, found.matched["rejection"]) == (passes, int(passes))


def test_edition_2_is_named_once_to_whoever_begins_edition_1(tmp_path):
    old, new = (write_experiment(tmp_path / f"{n}.toml", edition=n) for n in (1, 2))
    begin = ("run", old, "--state", tmp_path / "state")
    for words in (("check", old, "--json"), begin):
        notes = command(*words, stdin="").stderr.splitlines()
        [line] = [note for note in notes if "has begun" not in note]
        assert "edition = 2" in line and "drift" in line
    assert not command(*begin, stdin="").stderr
    assert not command("check", new).stderr


def test_the_release_of_format_1_refuses_an_edition_2_log(format_1_release, tmp_path):
    state = ("--state", tmp_path / "state")
    (tmp_path / "none.jsonl").touch()
    invoke("run", write_experiment(tmp_path / "2.toml", edition=2), tmp_path / "none.jsonl", *state)
    words = [*format_1_release, "status", write_experiment(tmp_path / "1.toml"), *state]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 2
    assert re.search(r"format version \d+ and method version 2", done.stderr)


@pytest.mark.parametrize("method", ["turns", "thompson"])
def test_a_seeded_simulation_is_that_of_format_1(method, format_1_release, tmp_path):
    trial = write_experiment(
        tmp_path / "t.toml", covariates=e.GROUPS, allocation={"method": method}
    )
    (tmp_path / "s.toml").write_text(SCENARIO.replace("= 100", "= [5, 40]"))
    words = ["simulate", trial, tmp_path / "s.toml", "--runs", "5", "--processes", "1", "--json"]
    then = subprocess.run([*format_1_release, *words], capture_output=True, check=True).stdout
    assert json.loads(invoke(*words))["policies"] == json.loads(then)["policies"]


def test_a_rolling_upgrade(format_1_release, new_site, redis_url, secret):
    site = new_site(covariates=e.GROUPS)
    events = [*e.messy_stream(5, 900), e.boundary("end"), e.boundary("the very end")]

    def send(stretch):
        for event in stretch:  # in one partition, so that conflicting events keep their order
            if event["type"] in ("arrival", "outcome"):
                number = int(event["subject"][1:])
                site.produce(f"{event['type']}s", event, partition=number % 4)
            else:
                site.send(event)
        site.flush()
        site.caught_up()

    def has_partitions(worker):
        return "the allocator runs [" in worker.ready().log

    def start(**options):
        # The workers wait this long for one that was killed, and a third of it for a new one.
        return site.start(redis_url, "--session-timeout", 3, **options).ready()

    old = start(program=format_1_release)
    send(events[:200])
    new = start()
    send(events[200:450])
    assert has_partitions(old) and has_partitions(new)
    old.stop()
    send(events[450:700])
    # And back: the release of format 1 takes over from checkpoints that this code wrote.
    old = start(program=format_1_release)
    new.kill()
    send(events[700:])
    old.stop()

    outputs = [
        each for topic in ("assignments", "rejected", "status") for each in site.events(topic)
    ]
    Model(events, deadline=1).check(outputs)
    invoke("audit", site.file, "--broker", site.broker)


@pytest.mark.parametrize(
    ("tables", "named"),
    [
        ({"control": "a"}, "control"),
        ({"outcome": {"deadline": 1, "combine": "first"}}, "outcome.combine"),
        ({"elimination": {"rule": "asymptotic"}}, 'elimination.rule = "asymptotic"'),
        ({"allocation": {"holdout": 0}}, "allocation.holdout"),
        (
            {"covariates": {"x": {"cuts": [1], "allow_missing": False}}},
            "covariates.x.allow_missing",
        ),
    ],
)
def test_a_new_key_in_an_edition_1_file_says_to_add_the_edition(tables, named, tmp_path):
    message = invoke("check", write_experiment(tmp_path / "t.toml", **tables), code=2)
    assert f"{named} is new: add `edition = 2`" in message
    assert e.experiment(edition=2, **tables).edition == 2


@pytest.mark.parametrize("edition", [1, 2])
def test_a_dump_validates_to_the_same_experiment(edition):
    experiment = e.experiment(edition=edition, covariates=e.GROUPS)
    assert Experiment.model_validate(experiment.model_dump(mode="json")) == experiment
    assert Experiment.model_validate(dict(experiment)) == experiment
