import csv
import io
import json
from collections import Counter

import openpyxl
import pyarrow.parquet
import pytest

from tests.support.cli import invoke
from tests.support.events import GROUPS, arrival, boundary, messy_stream, outcome
from tests.support.site import write_experiment

AWKWARD = ["007", "=1+1", " @SUM(A1)", "-5", "'quoted", 'a,"b"\nc', "Zoë"]


@pytest.fixture
def ran(tmp_path):
    """Runs events, and gives the arguments that name the result."""

    def ran(events, **changes):
        source = [write_experiment(tmp_path / "trial.toml", **changes), "--state", tmp_path / "s"]
        (tmp_path / "events.jsonl").write_text("\n".join(map(json.dumps, events)))
        invoke("run", *source, tmp_path / "events.jsonl")
        return source

    return ran


def exported(source):
    return list(csv.DictReader(io.StringIO(invoke("export", *source), newline="")))


def test_each_state_is_told_apart(ran):
    events = [*map(arrival, ["counted", "null", "silent", "late"]), outcome("counted", 0.25)]
    events += [outcome("null", None), boundary(1), boundary(2), outcome("late", 1)]
    events += [arrival("waiting"), arrival("early"), outcome("early", 0), arrival("counted")]
    rows = exported(ran(events))
    assert [(row["subject"], row["batch"], row["outcome"], row["state"]) for row in rows] == [
        ("counted", "1", "0.25", "counted"),
        ("null", "1", "", "missing"),
        ("silent", "1", "", "missing"),
        ("late", "1", "1.0", "late"),
        ("waiting", "3", "", "pending"),
        ("early", "3", "0.0", "pending"),
    ]
    assert {(row["bin"], float(row["probability"])) for row in rows} == {("all", 1 / 3)}


@pytest.mark.parametrize("seed", range(4))
def test_its_counts_and_means_are_those_of_status(ran, seed):
    source = ran(messy_stream(seed, 900), covariates=GROUPS)
    rows, statuses = exported(source), json.loads(invoke("status", *source, "--json"))
    assert len(statuses) == 3 and len({row["subject"] for row in rows}) == len(rows)
    for status in statuses:
        for name, cell in status["treatments"].items():
            key = (status["bin"], name, str(status["season"]))
            own = [row for row in rows if (row["bin"], row["treatment"], row["season"]) == key]
            states = Counter(row["state"].replace("late", "missing") for row in own)
            assert states == Counter({s: cell[s] for s in ("counted", "pending", "missing")})
            total = sum(float(row["outcome"]) for row in own if row["state"] == "counted")
            assert total == pytest.approx(cell["counted"] * (cell["mean"] or 0))


def test_users_text_stays_text_in_every_format(ran, tmp_path):
    source = ran(map(arrival, AWKWARD))
    inert = ["007", "'=1+1", "' @SUM(A1)", "-5", "''quoted", 'a,"b"\nc', "Zoë"]
    assert [row["subject"] for row in exported(source)] == inert
    for name in ("out.csv", "out.parquet", "out.xlsx"):
        invoke("export", *source, "--output", tmp_path / name)
    assert (tmp_path / "out.csv").read_bytes().decode() == invoke("export", *source)
    table = pyarrow.parquet.read_table(tmp_path / "out.parquet")
    assert table["subject"].to_pylist() == AWKWARD and str(table["outcome"].type) == "double"
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(each, "s") for each in AWKWARD]


def test_a_file_that_cannot_be_written_gets_a_message_and_leaves_nothing(ran, tmp_path):
    source = ran([arrival("s")])
    (tmp_path / "folder.csv").mkdir()
    before = set(tmp_path.iterdir())
    for name, message in [("a.toml", "must end in"), ("no/a.csv", "no folder"), ("folder.csv", "")]:
        refusal = invoke("export", *source, "-o", tmp_path / name, code=2)
        assert "cannot write" in refusal and message in refusal
    assert set(tmp_path.iterdir()) == before
