"""An experiment never begins afresh in silence, and a restore disturbs no other."""

import shutil

import pytest

from stream_alloc import UserError
from tests.folders.trials import FolderTrial, contents, enrol, treatments_in
from tests.http.servers import Server
from tests.support import events as e
from tests.support.site import command, eventually


@pytest.fixture
def pair(tmp_path):
    """Two experiments that began together in one folder, and each one's treatments."""
    one, two = FolderTrial(tmp_path, name="one"), FolderTrial(tmp_path, name="two")
    for each in (one, two):
        each.engine(each.state / "experiments" / each.experiment.name).close()
    return one, two, one.enrol(range(30)), two.enrol(range(30))


@pytest.mark.parametrize("words", [["send"], ["run"]])
def test_a_beginning_is_said_once(tmp_path, words):
    trial = FolderTrial(tmp_path)
    (table := tmp_path / "table.csv").write_text("subject,group\ns,x\n")
    note = f"trial has begun as a new experiment in {trial.state}"
    assert note in command(*words, trial.file, table, "--state", trial.state).stderr
    assert "begun" not in command(*words, trial.file, table, "--state", trial.state).stderr


def test_a_server_and_an_engine_say_so_too(tmp_path, caplog):
    trial = FolderTrial(tmp_path)
    with Server(tmp_path / "log", trial.file, "--state", tmp_path / "served") as server:
        assert "has begun as a new experiment" in server.ready().log
    trial.engine().close()
    assert "has begun as a new experiment" in caplog.text


@pytest.mark.parametrize("left", ["secret", "acknowledged"])
def test_a_folder_that_has_lost_its_database_is_refused(tmp_path, left):
    trial = FolderTrial(tmp_path)
    trial.enrol(range(5))
    shutil.rmtree(trial.state / "db")
    (trial.state / ({"secret", "acknowledged"} - {left}).pop()).unlink()
    before = contents(trial.state)
    with pytest.raises(UserError, match=f"{left} shows that an experiment was here"):
        trial.engine()
    assert contents(trial.state) == before


def test_a_folder_that_is_named_or_copied_a_level_off_is_refused(tmp_path):
    trial = FolderTrial(tmp_path)
    trial.enrol(range(5))
    trial("backup", tmp_path / "new" / "monday")
    with pytest.raises(UserError, match="one level too deep"):
        trial.engine(tmp_path / "new")
    with pytest.raises(UserError, match="is itself a database"):
        trial.engine(trial.state / "db")
    FolderTrial(tmp_path, name="other").engine(tmp_path / "new").close()


def test_a_shared_folder_that_was_replaced_by_one_backup_does_not_begin_the_other(pair, tmp_path):
    one, two, first, second = pair
    one("backup", tmp_path / "one"), two("backup", tmp_path / "two")
    shutil.rmtree(one.state)
    shutil.copytree(tmp_path / "one", one.state)
    with Server(tmp_path / "log", one.file, two.file, "--state", one.state) as server:
        eventually(lambda: "lacks two" in server.alive().log)
        assert server.post("/v1/experiments/two/arrivals", e.arrival("s")).status == 503
    two("restore", tmp_path / "two")
    assert (one.enrol(range(30)), two.enrol(range(30))) == (first, second)


def test_a_restore_leaves_the_others_alone_and_keeps_what_it_replaces(pair, tmp_path):
    one, two, first, _ = pair
    one("backup", tmp_path / "backup")
    one.enrol(range(30, 35))
    with two.engine() as running:
        others = contents(two.state / "experiments" / "two")
        told = one("restore", tmp_path / "backup")
        assert contents(two.state / "experiments" / "two") == others
        enrol(running, [30])
    assert "Restored 61 events" in told and "Forgotten: 10 events" in told
    [replaced] = one.state.glob("experiments/one/replaced-*")
    assert one.results(replaced)["flow"]["assigned"] == 35
    assert one.results()["flow"]["assigned"] == 30 and one.enrol(range(30)) == first


def test_a_restore_is_refused_where_it_would_do_harm(pair, tmp_path):
    one, two, _, _ = pair
    one("backup", backup := tmp_path / "backup")
    with one.engine():
        assert "another process" in one("restore", backup, code=2)
    assert "lacks two" in two("restore", backup, code=2)
    one.enrol(range(5), again := tmp_path / "again")
    before = contents(again)
    assert "another run" in one("restore", backup, state=again, code=2)
    next(backup.glob("db/*.sst")).unlink()
    assert "is damaged or missing" in one("restore", backup, state=again, code=2)
    assert contents(again) == before


def test_a_damaged_folder_is_restored(tmp_path):
    trial = FolderTrial(tmp_path)
    given = trial.enrol(range(30))
    trial("backup", tmp_path / "backup")
    (trial.state / "db" / "CURRENT").unlink()
    assert "Forgotten" not in trial("restore", tmp_path / "backup")
    assert trial.enrol(range(30)) == given


@pytest.mark.parametrize("method", ["turns", "thompson"])
def test_the_manuals_way_after_a_restore_keeps_every_treatment(tmp_path, method):
    """The boundaries were the clock's, so nobody can send them again."""
    trial = FolderTrial(tmp_path, batches={"every": "1h"}, allocation={"method": method})
    trial.enrol(range(100))
    trial("backup", tmp_path / "backup")
    later = trial.enrol(range(100, 200))
    trial("restore", tmp_path / "backup")
    rows = "".join(f"{subject},x,{treatment}\n" for subject, treatment in later.items())
    (table := tmp_path / "later.csv").write_text(f"subject,group,treatment\n{rows}")
    trial("send", table, "--forced", "treatment")
    assert treatments_in(trial.send([e.arrival(each, group="x") for each in later])) == later
