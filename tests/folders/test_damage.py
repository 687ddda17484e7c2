"""Whichever file of a folder is damaged, a start recovers every event or refuses."""

import csv
import json
import os
import random
import shutil
import uuid

import pytest
from msgspec.structs import replace

from stream_alloc import UserError
from stream_alloc.engine.manifest import Manifest
from stream_alloc.log.held_folder import begin_folder
from stream_alloc.transfer.salvage import LATER_SUBJECTS
from tests.folders.trials import FolderTrial, as_if_killed, contents, enrol, treatments_in
from tests.http.servers import Server
from tests.support import events as e
from tests.support.damage import HARMS, cut, delete
from tests.support.logs import at
from tests.support.site import command
from tests.support.transcript import transcript

SEEDS = int(os.environ.get("STREAM_ALLOC_TEST_SEEDS", 1))
SUBJECTS = 180


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    """A trial, everyone's treatment, and its folder after a clean stop and after a kill."""
    trial = FolderTrial(tmp_path_factory.mktemp("trial"))
    given = trial.enrol(range(60)) | trial.enrol(range(60, 120))
    with trial.engine() as engine:
        given |= enrol(engine, range(120, SUBJECTS))
        killed = as_if_killed(trial.state, trial.folder / "killed")
    return trial, given, {"stop": trial.state, "kill": killed}


def damaged_copy(source, target, pattern, harm, seed=0):
    shutil.copytree(source, target)
    file = max(target.glob(pattern), key=lambda each: each.name)
    harm(file, random.Random(seed))
    return file


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_a_start_recovers_every_event_or_refuses(stopped, tmp_path, ending, harm):
    trial, given, folders = stopped
    status, refused = trial("status", "--json"), set()
    for name in contents(folders[ending]):
        for seed in range(SEEDS):
            state = tmp_path / "damaged"
            shutil.rmtree(state, ignore_errors=True)
            file = damaged_copy(folders[ending], state, name, harm, f"{name} {seed}")
            before = contents(state)
            try:
                trial.engine(state).close()
            except UserError as error:
                refused.add(file.suffix or file.name.partition("-")[0])
                message = str(error)
                assert "backup" in message and (name in message or "db/*.log" in message), name
                with pytest.raises(UserError):  # and not afresh, the second time
                    trial.engine(state)
                assert contents(state) == before, name
                if name != "secret":
                    assert "FAILED" in transcript("audit", trial.file, "--state", state, code=1)
                    trial("backup", tmp_path / "backup", state=state, code=2)
                    assert not (tmp_path / "backup").exists()
            else:
                assert trial("status", "--json", state=state) == status, name
                assert "Passed" in trial("audit", state=state), name
                returning = trial.send([e.arrival(each, group="x") for each in given], state)
                assert treatments_in(returning) == given
    assert refused >= {".sst", "CURRENT", "secret"} and (".log" in refused or ending == "stop")


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("pattern", ["db/*.log", "db/*.sst", "db/MANIFEST-*", "db/CURRENT"])
def test_a_salvage_changes_no_treatment_and_says_what_is_lost(stopped, tmp_path, pattern, harm):
    trial, given, folders = stopped
    for seed in range(SEEDS):
        state, saved = tmp_path / f"damaged-{seed}", tmp_path / f"saved-{seed}"
        damaged_copy(folders["kill"], state, pattern, harm, seed)
        before = contents(state)
        told = trial("salvage", saved, state=state)
        assert contents(state) == before and "Passed" in trial("audit", state=saved)
        rows = csv.DictReader(trial("export", state=saved).splitlines())
        kept = {row["subject"]: row["treatment"] for row in rows}
        assert kept.items() <= given.items()
        if "Nothing was lost" in told:
            assert trial.results(saved) == trial.results()
        else:
            assert "Lost: " in told
        if pattern in ("db/MANIFEST-*", "db/CURRENT"):  # neither holds an event
            assert "Nothing was lost" in told
        assert len(kept) >= 120  # the other files have so many


def test_a_salvage_keeps_the_treatments_and_withdrawals_after_a_gap(tmp_path):
    trial = FolderTrial(tmp_path)
    given = trial.enrol(range(20))
    earlier = set(trial.state.glob("db/*.sst"))
    given |= trial.enrol(range(20, 40))
    [lost] = set(trial.state.glob("db/*.sst")) - earlier
    four = e.definition(edition=2, covariates=e.GROUPS, treatments=[*"abcd"])
    with trial.engine() as engine:
        engine.handle(e.amend("more", four))
        given |= enrol(engine, range(40, 70))
        engine.handle(e.withdraw("w", "a"))
        engine.handle(e.exclude("s41"))
        state = as_if_killed(trial.state, tmp_path / "killed")
    (state / "db" / lost.name).unlink()
    told = trial("salvage", saved := tmp_path / "saved", state=state)
    assert "the first 41 of 146 events" in told and "30 later subjects" in told
    assert "Lost: 41 writes" in told
    later = {f"s{number}": given[f"s{number}"] for number in range(40, 70)}
    rows = csv.DictReader((saved / LATER_SUBJECTS).read_text().splitlines())
    assert {row["subject"]: row["treatment"] for row in rows} == later and "d" in later.values()
    assert trial.enrol(range(40, 70), saved) == later
    assert "a" not in trial.enrol(range(100, 130), saved).values()


@pytest.mark.parametrize("format", [2, 3])
def test_a_salvage_with_no_manifest_knows_every_subject_again(tmp_path, format):
    trial, subjects = (
        FolderTrial(tmp_path),
        [str(uuid.UUID(int=n << 70)).upper() for n in range(9, 29)],
    )
    trial.state.mkdir()
    manifest = replace(Manifest.new(trial.experiment, e.SECRET, {}), format=format)
    begin_folder(trial.state, manifest, e.SECRET)
    [with_manifest] = trial.state.glob("db/*.sst")
    arrivals = [e.arrival(each, group="x") for each in subjects]
    assignments = trial.send(arrivals)
    with_manifest.unlink()
    assert "Nothing was lost" in trial("salvage", saved := tmp_path / "saved")
    assert trial.send(arrivals[::-1], saved) == assignments[::-1]


def test_a_salvage_with_a_new_secret_keeps_every_treatment(stopped, tmp_path, monkeypatch):
    trial, given, folders = stopped
    damaged_copy(folders["stop"], state := tmp_path / "state", "secret", delete)
    assert "to a new one" in trial("salvage", tmp_path / "saved", state=state, code=2)
    monkeypatch.setenv("STREAM_ALLOC_SECRET", "another")
    assert "no draw is kept" in trial("salvage", tmp_path / "saved", state=state)
    returning = trial.send([e.arrival(each, group="x") for each in given], tmp_path / "saved")
    assert treatments_in(returning) == given


def test_a_salvage_under_a_window_keeps_every_treatment_and_outcome(tmp_path, monkeypatch):
    trial = FolderTrial(tmp_path, outcome={"window": "1d"})
    arrivals = [at(0, e.arrival(number, group="x")) for number in range(20)]
    given = treatments_in(trial.send([*arrivals, at(1, e.outcome(7, 0.5))]))
    monkeypatch.setenv("STREAM_ALLOC_SECRET", "another")
    trial("salvage", saved := tmp_path / "saved")
    rows = {
        row["subject"]: row for row in csv.DictReader(trial("export", state=saved).splitlines())
    }
    assert {subject: row["treatment"] for subject, row in rows.items()} == given
    assert rows["7"]["outcome"] == "0.5"


def test_a_log_that_is_cut_after_a_real_kill_is_refused(tmp_path):
    trial = FolderTrial(tmp_path)
    with Server(tmp_path / "log", trial.file, "--state", trial.state) as server:
        for number in range(30):
            assert server.post("arrivals", e.arrival(number, group="x")).status == 200
    [log] = trial.state.glob("db/*.log")
    cut(log, random.Random(0))
    done = command("serve", trial.file, "--state", trial.state, "--web-port", 0)
    assert done.returncode == 2 and "30 events were answered" in done.stderr
    assert str(log) in done.stderr and "salvage" in done.stderr and "Traceback" not in done.stderr


def test_a_write_that_a_crash_cut_off_is_no_damage(tmp_path):
    trial = FolderTrial(tmp_path)
    with trial.engine() as engine:
        given = enrol(engine, range(10))
        answered = (trial.state / "acknowledged").read_bytes()
        engine.handle(e.arrival("never answered", group="x"))
        state = as_if_killed(trial.state, tmp_path / "killed")
    (state / "acknowledged").write_bytes(answered)
    [log] = state.glob("db/*.log")
    os.truncate(log, log.stat().st_size - 20)
    assert trial.enrol(range(10), state) == given
    assert json.loads(trial("results", "--json", state=state))["flow"]["assigned"] == 10
