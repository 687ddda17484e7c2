"""State folders: the commands with and without `serve`, `Engine`, and backups."""

import json
import shutil
import stat
import threading
from contextlib import closing, nullcontext
from dataclasses import replace
from itertools import count

import pytest

from stream_alloc import Engine, Experiment, UserError
from stream_alloc.learning import fitting
from stream_alloc.log.audit import audit
from stream_alloc.log.folders import folder_of
from stream_alloc.log.journal import Journal
from stream_alloc.record import holder
from stream_alloc.stores.rocksdb import RocksStore
from tests.http.servers import in_folder, serving
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.site import command, eventually, write_experiment


class Clinic:
    def __init__(self, folder, **changes):
        self.folder, self.state = folder, folder / ("a long name " * 10)  # too long for a socket
        design = {"edition": 2, "covariates": e.GROUPS} | changes
        self.file = write_experiment(folder / "trial.toml", **design)
        self.experiment = Experiment.load(self.file)

    def __call__(self, command, *words, code=0):
        return invoke(command, self.file, *words, "--state", self.state, code=code)

    def table(self, text):
        (self.folder / "table.csv").write_text(text)
        return self.folder / "table.csv"

    def served(self):
        return serving(in_folder(self.experiment, self.state))

    def outcomes(self):
        header, *rows = (line.split(",") for line in self("export").splitlines())
        return {row[0]: row[header.index("outcome")] for row in rows}


@pytest.fixture(autouse=True)
def secret(monkeypatch):
    monkeypatch.setenv("STREAM_ALLOC_SECRET", e.SECRET)


@pytest.mark.parametrize("is_served", [False, True])
def test_every_command_takes_a_folder(tmp_path, is_served):
    clinic = Clinic(tmp_path)
    with clinic.served() if is_served else nullcontext():
        rows = "subject,group,value\ns,x,{}\nt,y,1\nu,x,\n"
        assert "3 arrivals, 2 outcomes" in clinic("send", clinic.table(rows.format(0.5)))
        for value in (0.75, 0.5):  # a cell that is changed back is a change too
            assert "1 correction" in clinic("send", clinic.table(rows.format(value)), "--correct")
            assert float(clinic.outcomes()["s"]) == value
        assert clinic("run", clinic.table("subject,group\nv,z\n")).count('"assignment"') == 1
        assert "is recorded" in clinic("correct", "t", "0") + clinic("exclude", "u")
        assert "No such subject" in clinic("correct", "nobody", "0")
        assert "batch 2 is open" in clinic("close-batch", "--id", "b")
        assert "changes nothing" in clinic("close-batch", "--id", "b")
        assert "was withdrawn" in clinic("withdraw", "a") and "reinstated" in clinic(
            "reinstate", "a"
        )
        assert "not withdrawn" in clinic("reinstate", "a", code=2)
        new = write_experiment(
            tmp_path / "2.toml", edition=2, covariates=e.GROUPS, treatments=[*"abcd"]
        )
        assert "came into force" in clinic("amend", new) and "withdrawn" in clinic("withdraw", "d")
        assert json.loads(clinic("results", "--json"))["flow"]["assigned"] == 4
        assert "new season" in clinic("restart") and "has finished" in clinic("finish")
        assert "Enrolment has finished" in clinic("status") and "Passed" in clinic("audit")
        if is_served:
            assert stat.S_IMODE((clinic.state / "socket").stat().st_mode) == 0o600
        write_experiment(clinic.file, edition=2, name="another")
        assert "does not match" in clinic("close-batch", code=2)


@pytest.mark.parametrize("is_served", [False, True])
def test_a_file_that_was_edited_in_place_is_an_amendment(tmp_path, is_served):
    clinic = Clinic(tmp_path)
    assert "holds no state" in clinic("amend", code=2)
    with clinic.served() if is_served else nullcontext():
        clinic("send", clinic.table("subject,group\ns,x\n"))
        for treatments, holdout in (("abcd", 0), ("abcde", 0.1)):
            design = {"treatments": [*treatments], "allocation": {"holdout": holdout}}
            write_experiment(clinic.file, edition=2, covariates=e.GROUPS, **design)
            assert "does not match" in clinic("close-batch", code=2)
            shown = clinic("amend")
            assert "came into force" in shown and ("cannot be compared" in shown) == (not holdout)
            assert "was withdrawn" in clinic("withdraw", treatments[-1])
        write_experiment(clinic.file, edition=2, name="another")
        assert "does not match" in clinic("amend", code=2)


def test_a_control_event_never_begins_a_folder(tmp_path):
    clinic = Clinic(tmp_path)
    assert "holds no state" in clinic("withdraw", "a", code=2) and not clinic.state.exists()


@pytest.mark.parametrize("edition", [1, 2])
def test_an_engine_with_a_folder_carries_on_as_one_without(tmp_path, edition):
    clinic, outputs = Clinic(tmp_path, edition=edition), []
    events = [*e.messy_stream(4, 90), {"type": "arrival", "subject": "\ud800"}, "{"]
    plain = Engine(clinic.experiment, e.SECRET)
    for part in (events[:45], events[45:]):
        with Engine(clinic.experiment, e.SECRET, state=str(clinic.state)) as engine:
            outputs += e.handle_all(engine, part)
            status, results = engine.status(), engine.results()
    assert outputs == e.handle_all(plain, events)
    assert (status, results) == (plain.status(), plain.results())
    with pytest.raises(UserError, match="has been closed"):
        engine.handle(e.arrival("late", group="x"))
    (tmp_path / "none.jsonl").touch()
    assert "Passed" in clinic("audit") and clinic("run", tmp_path / "none.jsonl") == ""


def test_an_engine_needs_a_secret_or_a_folder_and_shares_no_folder(tmp_path, monkeypatch):
    clinic = Clinic(tmp_path)
    with pytest.raises(UserError, match="needs a secret"):
        Engine(clinic.experiment)
    monkeypatch.setattr(holder, "_PATIENCE_SECONDS", 0)
    with Engine(clinic.experiment, e.SECRET, clinic.state):
        assert "another process" in clinic("close-batch", code=2)
        assert "No subject has been enrolled" in clinic("status")


def test_an_interrupted_engine_answers_nothing_until_it_is_opened_again(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with Engine(e.experiment(), e.SECRET, tmp_path) as engine:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(RocksStore, "put", interrupt)
            engine.handle(e.arrival("s"))
        for call in (engine.status, engine.results, lambda: engine.handle(e.arrival("s"))):
            with pytest.raises(UserError, match="open it again"):
                call()
    with Engine(e.experiment(), e.SECRET, tmp_path) as engine:
        assert engine.status() == []


def test_a_reader_keeps_its_view_while_the_writer_replaces_every_file(tmp_path):
    trial = e.experiment(edition=2)
    with closing(Journal(tmp_path, trial, e.SECRET)) as writer:
        with_manifest = set(tmp_path.glob("db/*.sst"))  # no later write touches it
        for number in range(6):
            writer.record([e.arrival(number)])
            writer._store._db.flush()
        with closing(Journal(tmp_path, trial, e.SECRET, read_only=True)) as reader:
            files = set(tmp_path.glob("db/*.sst")) - with_manifest
            writer.record([e.arrival("later")])
            writer._store._db.compact_range(None, None)
            assert files and not any(each.exists() for each in files)
            found = audit(reader)
    assert (found.differences, found.matched["assignment"]) == (0, 6)


def test_status_reads_no_past_output_and_counts_this_seasons_unknown_subjects(
    tmp_path, monkeypatch
):
    trial, lost = e.experiment(edition=2), [e.outcome("x", 1), e.outcome("y", 1)]
    with closing(Journal(tmp_path, trial, e.SECRET)) as journal:
        journal.record([*lost, e.boundary(1), e.boundary(2), e.restart("r")])
        journal.record([lost[0], e.boundary(3), e.boundary(4)])
    with closing(RocksStore(tmp_path / "db")) as store:  # as a release of format 1 leaves a folder
        store.shard("journal").write({b"T": None})
    with closing(Journal(tmp_path, trial, e.SECRET)) as journal:
        assert journal.unknown_subjects == 1
        journal.record([e.arrival("s")])
    with closing(RocksStore(tmp_path / "db")) as store:
        store.shard("journal").write({b"e\0": None, b"e\1": None, b"e\2": None})
    file = write_experiment(tmp_path / "trial.toml", edition=2)
    assert "3 of the log's entries are gone" in command("audit", file, "--state", tmp_path).stdout
    assert "after batch 4" in invoke("status", file, "--state", tmp_path)


def test_a_backup_taken_while_serving_is_restored(tmp_path, monkeypatch):
    monkeypatch.delenv("STREAM_ALLOC_SECRET")
    clinic, backup = Clinic(tmp_path), tmp_path / "backups" / "monday"
    source = replace(in_folder(clinic.experiment, clinic.state), secret=None)
    with serving(source) as server:
        given = [server.post("arrivals", e.arrival(n, group="x")).body for n in range(20)]
        assert "Backed up" in clinic("backup", backup)
        assert "never replaces" in clinic("backup", backup, code=2)
        after = server.post("arrivals", e.arrival("after", group="x")).body
    shutil.rmtree(clinic.state)
    shutil.copytree(backup, clinic.state)
    with serving(source) as server:
        assert [server.get(f"assignment?subject={n}").body for n in range(20)] == given
        assert server.get("assignment?subject=after").status == 404
        assert server.post("arrivals", e.arrival("after", group="x")).body == after
    assert "Passed" in clinic("audit")


def test_an_experiment_keeps_its_folder_whatever_is_served_beside_it(tmp_path):
    Engine(e.experiment(name="first"), e.SECRET, tmp_path).close()
    assert folder_of(tmp_path, "first", is_shared=True) == tmp_path
    inner = folder_of(tmp_path, "db", is_shared=True)
    Engine(e.experiment(name="db"), e.SECRET, inner).close()
    assert folder_of(tmp_path, "db") == inner == tmp_path / "experiments" / "db"


def test_the_learner_fits_beside_the_requests(tmp_path, monkeypatch):
    may_fit, fit = threading.Event(), fitting.fit
    monkeypatch.setattr(fitting, "fit", lambda *given: may_fit.wait(60) and fit(*given))
    trial = e.experiment(edition=2, allocation={"method": "pooled"})
    with serving(in_folder(trial, tmp_path)) as server:
        for subject in range(9):
            given = server.post("arrivals", {"subject": subject}).body["treatment"]
            server.post("outcomes", {"subject": subject, "value": given == "b"})
        assert server.post("control", {"type": "boundary", "id": 1}).status == 200
        assert "model" not in server.post("arrivals", {"subject": "meanwhile"}).body
        may_fit.set()
        subjects = count(100)
        eventually(lambda: server.post("arrivals", {"subject": next(subjects)}).body.get("model"))
