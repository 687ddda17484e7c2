"""What any release stored must open, replay to the same outputs, and give the same figures."""

import json
import tomllib
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import pytest
from confluent_kafka import KafkaException

from stream_alloc import Engine
from stream_alloc.engine.manifest import Manifest
from stream_alloc.errors import Refusal
from stream_alloc.inputs.kinds import KINDS
from tests.compatibility import story
from tests.compatibility.figures import differences, unadjusted, without_corrected
from tests.compatibility.golden import (
    figures_of,
    load,
    restore_redis,
    restore_topics,
    resume,
    unpack,
)
from tests.compatibility.record import add_missing
from tests.compatibility.release import RELEASES
from tests.support.cli import invoke
from tests.support.events import SECRET, arrival, boundary, experiment, handle_all, of_type
from tests.support.site import eventually

HERE = Path(__file__).parent
pytestmark = pytest.mark.usefixtures("secret")


def each_golden(pattern):
    folders = sorted(HERE.glob(f"format-*/{pattern}"))
    return pytest.mark.parametrize("golden", folders, ids=lambda path: str(path.relative_to(HERE)))


def check_figures(golden, *source):
    """Every figure is the release's, but for the corrections that figures.py lists."""
    with patch("stream_alloc.analysis.rows.adjust", unadjusted):
        found = figures_of(golden / "trial.toml", *source)
    recorded = without_corrected(load(golden / "figures.json.gz"), found)
    assert list(differences(recorded, found))[:20] == []


@pytest.mark.parametrize("format", RELEASES)
def test_each_release_is_on_record(format):
    [release] = HERE.glob(f"format-{format}-*")
    for pattern in ("worker*/topics.*", "run-*/state.*", "surface.txt"):
        assert list(release.glob(pattern)), pattern


def test_the_story_of_the_next_release_has_every_kind_of_event():
    table = story.definition("random")
    events = [event for part in story.events_of(table) for event in part]
    outputs = handle_all(Engine(experiment(**table), SECRET), events)
    sent_by_users = {name for name, kind in KINDS.items() if not kind.is_internal}
    assert {event["type"] for event in events} == sent_by_users - {"finish"}  # the others have it
    actions = {each["action"] for each in of_type(outputs, "control")}
    assert actions >= {"amend", "pause", "resume", "ship"}
    causes = {each.get("reason") or each.get("kind") for each in outputs}
    assert causes >= {"paused", "not_in_traffic", "outside_window", "counted_late"}


def test_recording_adds_files_and_overwrites_none(tmp_path):
    recorded, kept = (tmp_path / name / "format-9-method-9" for name in ("recorded", "kept"))
    for folder in (recorded, kept):
        folder.mkdir(parents=True)
        (folder / "old").write_text(folder.parent.name)
    (recorded / "new").write_text("new")
    with pytest.raises(SystemExit, match="old is on record"):
        add_missing(recorded.parent, kept.parent)
    assert {file.name: file.read_text() for file in kept.iterdir()} == {"old": "kept"}

    (recorded / "old").write_text("kept")
    assert add_missing(recorded.parent, kept.parent) == [kept / "new"]
    assert (kept / "new").read_text() == "new"


@pytest.mark.parametrize(
    ("found", "is_same"),
    [
        ({"rows": [{"mean": 0.3 + 1e-15, "note": "reworded", "more": 1}], "cell": "0.1"}, True),
        ({"rows": [{"mean": 0.300001, "note": "why"}], "cell": "0.1"}, False),
        ({"rows": [{"mean": None, "note": "why"}], "cell": "0.1"}, False),
        ({"rows": [{"mean": 0.3, "note": None}], "cell": "0.1"}, False),
        ({"rows": [{"mean": 0.3}], "cell": "0.1"}, False),
        ({"rows": [{"mean": 0.3, "note": "why"}], "cell": "0.2"}, False),
        ({"rows": [], "cell": "0.1"}, False),
    ],
)
def test_figures_may_differ_only_by_rounding_wording_and_new_fields(found, is_same):
    recorded = {"rows": [{"mean": 0.3, "note": "why"}], "cell": "0.1"}
    assert (not list(differences(recorded, found))) == is_same


def test_a_later_version_is_refused():
    with pytest.raises(Refusal, match=r"format version 99 .* upgrade"):
        Manifest.decode(b'{"format": 99, "method": 1}', "the log")


@each_golden("run-*")
def test_a_state_folder_gives_the_same_figures(golden, tmp_path):
    unpack(golden / "state.tar.gz", tmp_path)
    check_figures(golden, "--state", tmp_path)


@pytest.mark.parametrize(
    "name", ["format-1-method-1/run-mean", "format-2-method-2/run-story-pooled"]
)
def test_a_copy_of_a_state_folder_gives_the_same_figures_and_resumes(name, tmp_path):
    golden, copy = HERE / name, tmp_path / "copy"
    unpack(golden / "state.tar.gz", state := tmp_path / "state")
    invoke("copy", golden / "trial.toml", "--state", state, "--to-state", copy)
    check_figures(golden, "--state", copy)
    events, expected = load(golden / "resumed.json.gz")
    assert resume(golden, copy, events).splitlines() == expected.splitlines()


@each_golden("run-*")
def test_comparing_within_batches_moves_no_estimate_by_a_standard_error(golden, tmp_path):
    unpack(golden / "state.tar.gz", tmp_path)
    was = max(load(golden / "figures.json.gz")["results"], key=lambda r: r["flow"]["assigned"])
    options = "--state", tmp_path, "--json", "--season", was["season"]
    now = json.loads(invoke("results", golden / "trial.toml", *options))
    pairs = zip(was["comparisons"], now["comparisons"], strict=True)
    moves = [
        abs(new["difference"] - old["difference"]) / old["standard_error"]
        for old, new in pairs
        if old["standard_error"]
    ]
    assert max(moves) < 1


@each_golden("run-*")
def test_a_state_folder_resumes(golden, tmp_path):
    state = tmp_path / "state"
    unpack(golden / "state.tar.gz", state)
    events, expected = load(golden / "resumed.json.gz")
    assert resume(golden, state, events).splitlines() == expected.splitlines()
    findings = json.loads(invoke("audit", golden / "trial.toml", "--state", state, "--json"))
    stored = load(golden / "figures.json.gz")["export"]
    resumed = of_type(map(json.loads, expected.splitlines()), "assignment")
    subjects = {each["subject"] for each in stored + resumed}
    assert findings["passed"] and findings["matched"]["assignment"] == len(subjects)


@each_golden("worker*")
def test_a_log_gives_the_same_figures_and_resumes_from_each_store(golden, new_site, redis_url):
    """One test does all three, because a golden log's topics have fixed names."""
    site = new_site(**tomllib.loads((golden / "trial.toml").read_text()))
    restore_topics(site, golden)
    check_figures(golden, "--broker", site.broker)

    unpack(golden / "rocksdb.tar.gz", site.folder / "store")
    restore_redis(redis_url, golden)
    given, published = site.events("assignments"), len(site.all_records("assignments"))
    covariates = {"group": "x", "site": "north", "age": 30}
    site.send(*(arrival(each["subject"], **covariates) for each in given))
    site.send(arrival("new", **covariates), boundary("after the upgrade"))

    for store in (site.rocksdb(), redis_url):
        before = len(site.all_records("assignments"))
        worker = site.start(store)
        site.caught_up()
        worker.stop()
        # With no progress on the broker it repeats what follows its checkpoint, and nothing before.
        answers = len(given) + 1
        assert 0 < len(site.all_records("assignments")) - before - answers < published
        assert len(site.events("assignments")) == answers
        forget_progress(site)
    invoke("audit", site.file, "--broker", site.broker)


def forget_progress(site):
    """Delete the stages' consumer groups, once the worker has left them."""
    for stage in ("intake", "registry", "allocator"):

        def is_deleted(group=f"{site.name}.{stage}"):
            with suppress(KafkaException):
                site.admin.delete_consumer_groups([group])[group].result(30)
                return True

        eventually(is_deleted, f"the {stage}'s group to be empty")
