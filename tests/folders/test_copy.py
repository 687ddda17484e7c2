"""`copy` to another folder, and the erasure of subjects on the way."""

import csv
import json
import os
from contextlib import closing

import pytest

from stream_alloc import UserError
from stream_alloc.log.journal import Journal
from stream_alloc.stores.snapshot import SnapshotStore
from stream_alloc.transfer import folder_target, passages, staging
from tests.folders.erasing import ERASED, assert_no_trace, erasure_events
from tests.folders.trials import (
    FolderTrial,
    any_definition,
    contents,
    cut_off,
    send_messy_feed,
    treatments_in,
)
from tests.support import events as e
from tests.support.dated_feed import dated_feed
from tests.support.logs import at
from tests.support.messy_feed import messy_feed

SEEDS = int(os.environ.get("STREAM_ALLOC_TEST_SEEDS", 4))


def outputs_of(trial, state):
    with closing(Journal(state, trial.experiment, None, read_only=True)) as journal:
        return e.by_id(json.loads(each.body) for each in journal.published())


def every_byte(state):
    """The files, and the rows too, since RocksDB compresses those."""
    with closing(SnapshotStore(state / "db")) as store:
        return b"\n".join([*contents(state).values(), *(key + row for key, row in store.rows())])


@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_copy_has_everything_and_goes_on_as_the_original_would(tmp_path, seed, monkeypatch):
    monkeypatch.setattr(passages, "_ITEMS_A_PASSAGE", 70)
    trial = FolderTrial(tmp_path, **any_definition(seed))
    send_messy_feed(trial, seed)
    trial("backup", twin := tmp_path / "twin")
    trial("copy", "--to-state", copy := tmp_path / "copy")
    assert outputs_of(trial, copy) == outputs_of(trial, twin)
    assert trial.results(copy) == trial.results(twin) and "Passed" in trial("audit", state=copy)
    assert trial("export", state=copy) == trial("export", state=twin)
    later = (dated_feed if seed % 2 else messy_feed)(seed + 100, 200, any_definition(seed))
    assert trial.send(later, copy) == trial.send(later, twin)


def test_edition_1_is_copied_too(tmp_path):
    trial = FolderTrial(tmp_path, edition=1)
    given = treatments_in(trial.send(e.messy_stream(1, 600)))
    (ids := tmp_path / "ids").write_text("s10\n")
    told = trial("copy", "--to-state", copy := tmp_path / "copy", "--erase", ids)
    assert "their outcomes still count" in told and "Passed" in trial("audit", state=copy)
    assert trial("status", "--json", state=copy) == trial("status", "--json")
    del given["s10"]
    assert treatments_in(trial.send([e.arrival(s, group="x") for s in given], copy)) == given


def test_the_original_can_be_read_but_never_enrols_again(tmp_path, caplog):
    trial = FolderTrial(tmp_path)
    trial.enrol(range(30))
    trial("backup", tmp_path / "backup")
    trial("copy", "--to-state", copy := tmp_path / "copy")
    with pytest.raises(UserError, match=f"has moved to {copy}"):
        trial.engine()
    for words in (["close-batch"], ["restore", tmp_path / "backup"]):
        assert "has moved" in trial(*words, code=2)
    assert "a second time" in trial("copy", "--to-state", tmp_path / "second", code=2)
    caplog.clear()
    assert trial.results() == trial.results(copy) and caplog.text.count("has moved") == 1
    trial.enrol(range(30, 40), copy)
    assert "has moved" in trial("copy", "--to-state", copy)
    assert trial.results(copy)["flow"]["assigned"] == 40


def test_a_copy_that_is_refused_leaves_the_original_in_use(tmp_path):
    trial = FolderTrial(tmp_path)
    trial.enrol(range(5)), trial.enrol(range(5), taken := tmp_path / "taken")
    (ids := tmp_path / "ids").write_text("nobody\n")
    assert "never replaces" in trial("copy", "--to-state", taken, code=2)
    assert "already in" in trial("copy", "--to-state", trial.state, code=2)
    assert "either" in trial("copy", code=2)
    assert "no id to be erased" in trial(
        "copy", "--to-state", tmp_path / "new", "--erase", ids, code=2
    )
    with trial.engine():
        assert "another process" in trial("copy", "--to-state", tmp_path / "new", code=2)
    assert not (tmp_path / "new").exists() and len(trial.enrol(range(6))) == 6


@pytest.mark.parametrize(
    ("owner", "step", "calls"),
    [
        (folder_target.FolderTarget, "write", 0),
        (passages.Passage, "record_in", 2),
        (staging.Staging, "install", 0),
        (staging.Path, "replace", 1),
    ],
)
def test_a_copy_that_is_cut_off_is_run_again(tmp_path, monkeypatch, owner, step, calls):
    monkeypatch.setattr(passages, "_ITEMS_A_PASSAGE", 20)
    trial, copy = FolderTrial(tmp_path), tmp_path / "copy"
    given = trial.enrol(range(50))
    with cut_off(owner, step, after_calls=calls):
        trial("copy", "--to-state", copy)
    for state in [trial.state, copy] if copy.exists() else [trial.state]:
        with pytest.raises(UserError, match=r"takes no events|has not finished"):
            trial.engine(state)
    trial("copy", "--to-state", copy)
    assert trial.results(copy) == trial.results() and trial.enrol(range(50), copy) == given


def test_a_copy_holds_no_trace_of_erased_ids(tmp_path):
    trial = FolderTrial(tmp_path, outcome={"combine": "sum", "range": [0, 1]})
    given = treatments_in(trial.send(erasure_events()))
    assert all(each.encode() in every_byte(trial.state) for each in ERASED)
    (ids := tmp_path / "ids").write_text("\n".join(ERASED))
    told = trial("copy", "--to-state", copy := tmp_path / "copy", "--erase", ids)
    assert "5 ids" in told and "Passed" in trial("audit", state=copy)
    assert_no_trace(every_byte(copy))
    assert "had a rash" in json.dumps(trial.results(copy))
    assert trial("export", state=copy).count(",excluded") == 3
    assert trial.results(copy)["flow"]["assigned"] == len(given)
    kept = {subject: given[subject] for subject in given.keys() - set(ERASED)}
    assert treatments_in(trial.send([e.arrival(s, group="x") for s in kept], copy)) == kept
    [again] = trial.send([e.arrival(ERASED[0], group="x")], copy)
    assert again["batch"] == 4  # a new subject


def test_an_erasure_takes_times_senders_and_baselines_and_keeps_what_they_decided(tmp_path):
    outcome = {"range": [0, 9], "combine": "sum", "window": "2d", "baseline": "before"}
    trial = FolderTrial(tmp_path, outcome=outcome, outcomes={"crash": {"missing": 0}})
    ada, events = ERASED[0], []
    for subject, by in ((ada, "her nurse"), ("kept", f"a friend of {ada}")):
        arrival = e.arrival(subject, group="x", before=7) | {"ticket": f"for {ada}", ada: 1}
        events += [at(0, arrival, by=by), at(1, e.outcome(subject, 1, name="crash"), by=by)]
        events += [at(day, e.outcome(subject, day, id=day), by=by) for day in (1, 2, 3)]
        events.append(e.correction(subject, "c", 0, name="crash", covariates={"group": "y"}))
    trial.send([*events, e.pause("p", by=ada), e.boundary(1), e.boundary(2)])
    (ids := tmp_path / "ids").write_text(ada)
    trial("copy", "--to-state", copy := tmp_path / "copy", "--erase", ids)
    assert_no_trace(every_byte(copy))
    assert b"her nurse" not in every_byte(copy) and "Passed" in trial("audit", state=copy)
    erased, kept = csv.DictReader(trial("export", state=copy).splitlines())
    columns = "live_outcome", "crash", "before", "corrected_bin"
    assert [kept[each] for each in columns] == ["3.0", "0.0", "7.0", "group=y"]
    assert [erased[each] for each in columns] == ["3.0", "0.0", "", ""]
    assert kept["time"].startswith("2026-03-02") and "2026-03-0" not in str(erased)


def test_a_short_id_is_not_looked_for_in_the_ids_of_others_outcomes(tmp_path):
    """Or a repeat of such an outcome would count twice."""
    trial = FolderTrial(tmp_path, outcome={"combine": "sum", "range": [0, 9]})
    reports = [e.outcome("8", 1, id="visit-7"), e.outcome("p-7-b", 1, id="p-7-b/1")]
    trial.send([*(e.arrival(each, group="x") for each in ("7", "8", "p-7", "p-7-b")), *reports])
    (ids := tmp_path / "ids").write_text("7\np-7\n")
    trial("copy", "--to-state", copy := tmp_path / "copy", "--erase", ids)
    before = trial("export", state=copy)
    assert trial.send(reports, copy) == [] and trial("export", state=copy) == before


@pytest.mark.parametrize(
    "content",
    [
        "s1\r\nzoë\r\n\r\n".encode("utf-8-sig"),
        "s1\r\nzoë".encode("utf-16"),
        "s1\rzoë\r".encode("cp1252"),
        '"s1",,\n"zoë",,\n'.encode(),
        "  s1\t\nzoe\u0308\ns1\n".encode(),
    ],
)
def test_a_list_is_read_as_people_save_it(tmp_path, content):
    trial = FolderTrial(tmp_path)
    trial.send([e.arrival(each, group="x") for each in ("s1", "zoë", "s2")])
    (ids := tmp_path / "ids").write_bytes(content)
    trial("copy", "--to-state", copy := tmp_path / "copy", "--erase", ids)
    subjects = [line.partition(",")[0] for line in trial("export", state=copy).splitlines()[1:]]
    assert [each.partition("-")[0] for each in subjects] == ["erased", "erased", "s2"]
