import json
import os
import stat
import subprocess
from contextlib import closing

import pytest

from stream_alloc import Engine, Experiment
from stream_alloc.cli import main
from stream_alloc.log.journal import Journal
from tests.support.cli import invoke
from tests.support.events import (
    GROUPS,
    SECRET,
    arrival,
    boundary,
    handle_all,
    messy_stream,
    outcome,
    totals,
)
from tests.support.site import COMMAND, FRESH_COMMAND, write_experiment

EVENTS = [arrival("Zoë\u2028", group="x"), *messy_stream(1, 200)]
TEXT = "".join(json.dumps(event, ensure_ascii=False) + "\n" for event in EVENTS)


@pytest.fixture
def trial(tmp_path):
    return write_experiment(tmp_path / "trial.toml", covariates=GROUPS)


@pytest.fixture
def events(tmp_path):
    (tmp_path / "events.jsonl").write_text(TEXT)
    return tmp_path / "events.jsonl"


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state"


@pytest.fixture
def cli(capfd, monkeypatch):
    monkeypatch.setenv("STREAM_ALLOC_SECRET", SECRET)

    def call(*arguments, code=0):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        out, err = capfd.readouterr()
        assert stop.value.code == code, err
        return err if code == 2 else out

    return call


def parsed(lines):
    return [json.loads(line) for line in lines.split("\n") if line]


def expected(trial):
    return handle_all(Engine(Experiment.load(trial), secret=SECRET), TEXT.split("\n")[:-1])


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("utf-32"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        ("\n \n" + TEXT.replace("\n", "\n\t\n")).encode(),
        TEXT.rstrip().encode(),
        TEXT.encode() + b"\x1a",
    ],
    ids=range(10),
)
def test_run_gives_the_engines_outputs_however_the_file_was_saved(cli, trial, events, saved):
    events.write_bytes(saved)
    assert parsed(cli("run", trial, events)) == expected(trial)


@pytest.mark.parametrize(
    "text",
    [json.dumps(EVENTS, indent=2), "[" + TEXT.replace("\n", ",\n")],
    ids=["indented", "packed"],
)
def test_a_json_array_is_refused_whole(cli, trial, events, text):
    events.write_text(text)
    assert "a JSON array, not JSON Lines" in cli("run", trial, events, code=2)


def test_a_huge_line_is_rejected_and_the_next_is_read(cli, trial, events):
    events.write_text(" " * 70_000 + "x" * 3_000_000 + "\n" + json.dumps(arrival(1, group="x")))
    rejection, assignment = parsed(cli("run", trial, events))
    assert "65,536 bytes" in rejection["message"] and assignment["subject"] == "1"


def test_status_and_audit_read_a_state_folder(cli, trial, events, state, monkeypatch):
    assert parsed(cli("run", trial, events, "--state", state)) == expected(trial)
    engine = Engine(Experiment.load(trial), secret=SECRET)
    handle_all(engine, EVENTS)
    assert "Passed" in cli("audit", trial, "--state", state)
    monkeypatch.delenv("STREAM_ALLOC_SECRET")
    monkeypatch.setenv("STREAM_ALLOC_STATE", str(state))
    assert json.loads(cli("status", trial, "--json")) == engine.status()
    assert "group=x, after batch" in cli("status", trial)
    assert "STREAM_ALLOC_SECRET" in cli("run", trial, events, code=2)


def test_run_keeps_a_private_secret_when_given_none(cli, trial, events, state, monkeypatch):
    monkeypatch.delenv("STREAM_ALLOC_SECRET")
    first = cli("run", trial, events, "--state", state)
    assert stat.S_IMODE((state / "secret").stat().st_mode) == 0o600
    assert (state / "secret").read_text().strip() not in first
    assert parsed(cli("run", trial, events, "--state", state))[0] == parsed(first)[0]


def test_a_changed_definition_or_secret_is_named(cli, trial, events, state, monkeypatch):
    cli("run", trial, events, "--state", state)
    monkeypatch.setenv("STREAM_ALLOC_SECRET", "another")
    write_experiment(trial, covariates=GROUPS, outcome={"deadline": 2})
    message = cli("run", trial, events, "--state", state, code=2)
    assert "outcome.deadline was 1 and is now 2" in message
    assert "secret is not the one" in message and "another" not in message


def test_covariates_in_another_order_are_refused(cli, trial, events, state):
    two = GROUPS | {"age": {"cuts": [40]}}
    cli("run", write_experiment(trial, covariates=two), events, "--state", state)
    write_experiment(trial, covariates=dict(reversed(two.items())))
    assert "covariates" in cli("run", trial, events, "--state", state, code=2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "absent.jsonl"], "cannot read absent.jsonl"),
        (["status", "--state", "absent"], "holds no state"),
        (["withdraw", "q"], "treatment 'q' is unknown"),
        (["close-batch", "--broker", "u:hunter2@127.0.0.1:1"], "must be HOST:PORT"),
        (["worker", "--store", "folder"], "the store must be"),
    ],
)
def test_a_mistake_gets_one_message(cli, trial, arguments, cause):
    message = cli(arguments[0], trial, *arguments[1:], code=2)
    assert cause in message and message.count("\n") == 1 and "hunter2" not in message


def test_an_output_that_was_recorded_but_not_printed_comes_on_resuming(cli, trial, events, state):
    def crash(_):
        raise BrokenPipeError

    journal = Journal(state, Experiment.load(trial), SECRET)
    with closing(journal), pytest.raises(BrokenPipeError):
        journal.handle(TEXT.encode().splitlines(), crash)
    events.write_text("")
    assert parsed(cli("run", trial, events, "--state", state)) == expected(trial)
    assert cli("run", trial, events, "--state", state) == ""


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="this system has no /dev/full")
def test_a_full_disk_gets_one_message_and_the_output_comes_on_resuming(cli, trial, events, state):
    events.write_text(json.dumps(EVENTS[0]))  # so little that it is still buffered at exit
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    with open("/dev/full", "wb") as full:
        words = [*FRESH_COMMAND, "run", trial, events, "--state", state]
        done = subprocess.run(words, stdout=full, stderr=subprocess.PIPE, env=environment)
    said = [line for line in done.stderr.decode().splitlines() if not line.startswith("note:")]
    assert said == ["error: cannot write to standard output: No space left on device"]
    assert done.returncode == 2
    events.write_text("")
    assert parsed(cli("run", trial, events, "--state", state)) == expected(trial)[:1]


def test_a_closed_pipe_ends_a_run_quietly(trial, events):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as closed:
        words = [*FRESH_COMMAND, "run", trial, events]
        done = subprocess.run(words, stdout=closed, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (1, b"")


def test_what_was_printed_survives_a_kill(cli, trial, events, state):
    arrivals = [json.dumps(arrival(n, group="x")) + "\n" for n in range(30)]
    with subprocess.Popen(
        [*COMMAND, "run", trial, "--state", state],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ,
    ) as process:
        printed = []
        for line in arrivals:
            process.stdin.write(line)
            process.stdin.flush()
            printed.append(json.loads(process.stdout.readline()))
        assert (
            totals(json.loads(cli("status", trial, "--state", state, "--json")))["assigned"] == 30
        )
        process.kill()
    # In another order, only the record can give the same treatments.
    events.write_text("".join(reversed(arrivals)))
    assert parsed(cli("run", trial, events, "--state", state))[-30:] == printed[::-1]


def test_status_shows_an_outcome_that_is_better_when_lower_as_it_was_measured(tmp_path):
    pressure = {"range": [60, 220], "better": "lower", "deadline": 0}
    trial, state = write_experiment(tmp_path / "t.toml", outcome=pressure), tmp_path / "state"
    events = [arrival("s"), outcome("s", 142.4), boundary(1)]
    (tmp_path / "events.jsonl").write_text("\n".join(map(json.dumps, events)))
    invoke("run", trial, tmp_path / "events.jsonl", "--state", state)
    shown = invoke("status", trial, "--state", state)
    assert " 142.4 " in shown and "60 to 220" in shown and "-142" not in shown


@pytest.mark.parametrize("keeps_state", [False, True])
def test_run_takes_events_with_no_type_where_that_can_be_told(
    cli, trial, events, state, keeps_state
):
    typed = [arrival("s", group="x", type="new"), outcome("s", 1), boundary(1)]
    lines = [{k: v for k, v in each.items() if k != "type"} for each in typed[:2]]
    events.write_text("\n".join(map(json.dumps, [*lines, typed[2], {"subject": "t"}])))
    *outputs, unclear = parsed(cli("run", trial, events, *["--state", state] * keeps_state))
    assert outputs == handle_all(Engine(Experiment.load(trial), SECRET), typed)
    assert unclear["message"].startswith("type must be")


def test_run_takes_a_table(cli, trial, tmp_path):
    (table := tmp_path / "visits.csv").write_text("id;group;status\n007;X;alive\n8;y;\n")
    options = ("--subject", "id", "--outcome", "status", "--recode", "alive=1")
    same = [arrival("007", group="x"), outcome("007", 1), arrival("8", group="y")]
    expected = handle_all(Engine(Experiment.load(trial), SECRET), same)
    assert parsed(cli("run", trial, table, *options)) == expected
