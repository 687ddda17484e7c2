"""A folder has one writer, which answers only while a restart would find what it writes."""

import gc
import os
import shutil
import sys

import pytest

from stream_alloc import UserError
from tests.folders.trials import FolderTrial, contents, enrol
from tests.http.servers import Server
from tests.support import events as e
from tests.support.site import command, patched

FORK = """
import os, sys
from stream_alloc import Engine, Experiment, UserError

engine = Engine(Experiment.load(sys.argv[1]), state=sys.argv[2])
engine.handle({"type": "arrival", "subject": "before", "covariates": {"group": "x"}})
if os.fork() == 0:
    for attempt in (
        lambda: engine.handle({"type": "arrival", "subject": "s", "covariates": {"group": "x"}}),
        lambda: Engine(Experiment.load(sys.argv[1]), state=sys.argv[2]),
    ):
        try:
            attempt()
        except UserError as error:
            print(error, flush=True)
    engine.close()
    sys.exit()
os.wait()  # RocksDB may crash as the child exits, since its threads were not forked
engine.handle({"type": "arrival", "subject": "after", "covariates": {"group": "x"}})
"""
READ_THEN_WRITE = """
import sys
from tests.support.cli import invoke

file, state, backup = sys.argv[1:]
for name, *words in (["status"], ["results"], ["export"], ["audit"], ["backup", backup]):
    invoke(name, file, *words, "--state", state)
print(invoke("close-batch", file, "--state", state, code=2))
"""


def with_file_limit(size):
    """A limit on a file's size fails a write as a full disk does, and needs no mount."""
    return patched(
        "import resource, signal",
        "signal.signal(signal.SIGXFSZ, signal.SIG_IGN)",
        # The test's own output is in files too.
        "import io, os, sys; told = io.StringIO(); sys.stderr = told",
        "sys.stdout = open(os.devnull, 'w'); from stream_alloc import cli",
        "def main():",
        "    _, most = resource.getrlimit(resource.RLIMIT_FSIZE)",
        f"    resource.setrlimit(resource.RLIMIT_FSIZE, ({size}, most))",
        "    try: cli.main()",
        "    finally:",
        "        resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))",
        "        sys.stderr = sys.__stderr__; sys.stderr.write(told.getvalue())",
    )


def test_no_spelling_of_the_path_gives_a_second_writer(tmp_path, monkeypatch):
    trial = FolderTrial(tmp_path)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link").symlink_to(trial.state)
    with trial.engine("state") as engine:
        for spelling in ("state", trial.state, "link", "./state/../state"):
            with pytest.raises(UserError, match="another process is using it"):
                trial.engine(spelling)
        monkeypatch.chdir("/")
        given = enrol(engine, range(30))
    assert trial.enrol(range(30)) == given


@pytest.mark.parametrize("undo", [os.unlink, lambda lock: lock.read_bytes()])
def test_the_lock_outlives_rocksdbs_own(tmp_path, undo):
    """A process loses its lock on a file when it closes any other handle to that file."""
    trial = FolderTrial(tmp_path)
    with trial.engine():
        undo(trial.state / "db" / "LOCK")
        done = command("serve", trial.file, "--state", trial.state, "--web-port", 0)
    assert done.returncode == 2 and "another process is using it" in done.stderr


def test_a_forked_child_cannot_write_and_leaves_its_parent_unharmed(tmp_path):
    trial = FolderTrial(tmp_path)
    program = [sys.executable, "-c", FORK]
    done = command(trial.file, trial.state, program=program, STREAM_ALLOC_SECRET="")
    assert done.returncode == 0, done.stderr
    assert "before a fork" in done.stdout and "another process is using it" in done.stdout
    assert trial.results()["flow"]["assigned"] == 2 and "Passed" in trial("audit")


def test_an_engine_that_is_dropped_lets_go(tmp_path):
    trial = FolderTrial(tmp_path)
    given = enrol(trial.engine(), range(5))
    gc.collect()
    assert trial.enrol(range(5)) == given


def delete_log(state):
    [log] = state.glob("db/*.log")
    log.unlink()


def replace_by_copy(state):
    shutil.copytree(state, state.with_name("copy"))
    shutil.rmtree(state)
    state.with_name("copy").rename(state)


@pytest.mark.parametrize(
    "lose", [shutil.rmtree, delete_log, replace_by_copy, lambda state: state.rename(f"{state}2")]
)
def test_an_engine_that_has_lost_its_folder_answers_nothing(tmp_path, lose):
    trial = FolderTrial(tmp_path)
    with trial.engine() as engine:
        enrol(engine, range(5))
        lose(trial.state)
        left = contents(trial.state)
        for call in (engine.status, lambda: enrol(engine, [5]), lambda: enrol(engine, [0])):
            with pytest.raises(UserError, match="was deleted"):
                call()
    assert lose is delete_log or contents(trial.state) == left


def test_a_server_whose_folder_is_deleted_stops(tmp_path):
    trial = FolderTrial(tmp_path)
    with Server(tmp_path / "log", trial.file, "--state", trial.state) as server:
        assert server.post("arrivals", e.arrival("first", group="x")).status == 200
        with server.connect() as connection:
            connection.connect()
            shutil.rmtree(trial.state)
            try:
                connection.request("GET", "/readyz")
                assert connection.getresponse().status == 503
                assert server.post("arrivals", e.arrival("lost", group="x")).status == 503
            except (ConnectionError, AssertionError):  # it may have gone already
                assert server.exit_code() == 2
        assert server.exit_code() == 2
        assert "was deleted" in server.log and "Traceback" not in server.log
    assert not trial.state.exists()


def test_a_write_protected_folder_can_be_read_and_backed_up(tmp_path):
    trial = FolderTrial(tmp_path)
    trial.enrol(range(50))
    files = [trial.state, *trial.state.rglob("*")]
    for file in files:
        file.chmod(0o555)
    before = [file.stat().st_mtime_ns for file in files], contents(trial.state)
    program = [sys.executable, "-c", READ_THEN_WRITE]
    if os.geteuid() == 0:  # the administrator may write anywhere, unless that right is given up
        program = ["setpriv", "--bounding-set", "-dac_override", *program]
    backup = tmp_path / "backup"
    done = command(trial.file, trial.state, backup, program=program, STREAM_ALLOC_SECRET="")
    assert done.returncode == 0, done.stderr
    assert "Permission denied" in done.stdout
    assert ([file.stat().st_mtime_ns for file in files], contents(trial.state)) == before
    assert trial.results(backup) == trial.results()


@pytest.mark.parametrize("size", [0, 500, 20_000, 100_000])
def test_a_full_disk_is_a_plain_error_and_loses_nothing(tmp_path, size):
    trial = FolderTrial(tmp_path)
    events = [e.arrival(number, group="x") for number in range(600)]
    outputs = trial.send(events, tmp_path / "roomy")
    words = "run", trial.file, tmp_path / "events.jsonl", "--state", trial.state
    done = command(*words, program=with_file_limit(size), STREAM_ALLOC_SECRET="")
    assert done.returncode == 2 and "Traceback" not in done.stderr, done.stderr
    assert "File too large" in done.stderr
    assert len(trial.send(events)) == len(outputs) and "Passed" in trial("audit")


def test_a_disk_that_is_full_only_at_the_close_is_no_error(tmp_path):
    trial = FolderTrial(tmp_path)
    trial.enrol(range(1))
    program = patched(
        "import resource, signal",
        "from stream_alloc.log.journal import Journal",
        "signal.signal(signal.SIGXFSZ, signal.SIG_IGN)",
        "close = Journal.close",
        "def close_when_full(journal):",
        "    _, most = resource.getrlimit(resource.RLIMIT_FSIZE)",
        "    resource.setrlimit(resource.RLIMIT_FSIZE, (0, most))",
        "    close(journal)",
        "    resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))",
        "Journal.close = close_when_full",
    )
    arrival = '{"type": "arrival", "subject": "last", "covariates": {"group": "x"}}'
    words = "run", trial.file, "--state", trial.state
    done = command(*words, stdin=arrival, program=program, STREAM_ALLOC_SECRET="")
    assert (done.returncode, done.stderr) == (0, "") and '"assignment"' in done.stdout
    assert trial.results()["flow"]["assigned"] == 2
    trial.enrol(range(1, 3))
