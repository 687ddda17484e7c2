import csv
import io
import json
from collections import Counter

import openpyxl
import pyarrow.parquet
import pytest

from tests.support import events as e
from tests.support.cli import invoke
from tests.support.events import GROUPS, arrival, boundary, messy_stream, outcome
from tests.support.messy_feed import messy_definition, messy_feed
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


def test_edition_2_shows_every_value_and_what_became_of_it(ran):
    table = e.definition(edition=2, outcome={"range": [0, 100], "combine": "sum", "missing": 0})
    events = [*map(arrival, ["twice", "large", "fixed", "bot", "late bot", "invalid", "silent"])]
    events += [arrival("tester") | {"forced": "b"}, arrival("allergic") | {"allowed": ["a", "c"]}]
    events += [outcome("twice", 20, id=1), outcome("twice", 35, id=2), outcome("large", 120, id=1)]
    events += [outcome("fixed", 90, id=1), outcome("tester", 5, id=1), outcome("late bot", 1, id=1)]
    events += [e.exclude("bot", reason="=a bot"), {"type": "outcome", "subject": "invalid"}]
    events += [boundary(1), boundary(2), outcome("twice", 7, id=3), e.exclude("late bot")]
    events += [e.correction("fixed", "f", 9, reason="a slip"), arrival("interrupted")]
    events += [e.amend("v2", table, restart=True), arrival("waiting")]
    events += [e.finish("end", roll_out=True), arrival("customer")]
    rows = {row["subject"]: row for row in exported(ran(events, **table))}
    keys = ("state", "outcome", "analysed", "original", "live_state", "live_outcome")
    assert {name: " ".join(row[key] or "-" for key in keys) for name, row in rows.items()} == {
        "twice": "counted 55.0 55.0 55.0 counted 55.0",
        "large": "counted 120.0 100.0 120.0 counted 100.0",
        "fixed": "counted 9.0 9.0 90.0 counted 90.0",
        "bot": "excluded - - - excluded -",
        "late bot": "excluded 1.0 - 1.0 counted 1.0",
        "invalid": "rejected - - - rejected -",
        "silent": "missing - 0.0 - missing -",
        "allergic": "missing - 0.0 - missing -",
        "tester": "forced 5.0 - 5.0 forced -",
        "interrupted": "cut_short - - - cut_short -",
        "waiting": "pending - - - pending -",
        "customer": "roll_out - - - roll_out -",
    }
    assert json.loads(rows["fixed"]["reports"]) == [
        {"type": "outcome", "value": 90, "id": "1"},
        {"type": "correction", "value": 9, "id": "f", "reason": "a slip", "late": True},
    ]
    assert [each["value"] for each in json.loads(rows["twice"]["reports"])] == [20, 35, 7]
    assert (rows["fixed"]["reason"], rows["bot"]["reason"]) == ("a slip", "'=a bot")
    assert [name for name, row in rows.items() if row["clipped"] == "1"] == ["large"]
    assert [name for name, row in rows.items() if row["amendment"]] == ["waiting", "customer"]
    assert rows["allergic"]["allowed"] == '["a","c"]'


def test_late_outcomes_are_in_no_sum_of_the_export_or_the_results(ran):
    table = e.definition(edition=2, outcome={"range": [0, 100], "combine": "sum", "missing": 0})
    names = ["partly", "wholly", "fixed", "bot", "fixed first"]
    events = [*map(arrival, names), *(outcome(name, 5, id=1) for name in names if name != "wholly")]
    events += [boundary(1), boundary(2), e.correction("fixed first", "f", 8)]
    events += [outcome(name, value, id=value) for name in names for value in (3, 4)]
    events += [e.correction(name, "g", 9) for name in ("fixed", "fixed first")]
    source = ran([*events, e.exclude("bot"), outcome("fixed", 6, id=6)], **table)
    keys = ("state", "outcome", "analysed", "original", "live_outcome")
    assert {row["subject"]: " ".join(row[k] or "-" for k in keys) for row in exported(source)} == {
        "partly": "counted 5.0 5.0 5.0 5.0",
        "wholly": "late 7.0 0.0 7.0 -",
        "fixed": "counted 9.0 9.0 5.0 5.0",
        "bot": "excluded 5.0 - 5.0 5.0",
        "fixed first": "counted 9.0 9.0 5.0 5.0",
    }
    results = json.loads(invoke("results", *source, "--json"))
    told = [(each["subject"], each["before"]) for each in results["corrections"]]
    assert told == [("fixed", 5), ("bot", 5), ("fixed first", 5), ("fixed first", 8)]
    assert results["flow"]["late_outcomes"] == 11
    assert sum(each["stand_ins"] for each in results["flow"]["treatments"].values()) == 1


def test_edition_1_keeps_its_columns(ran):
    [row] = exported(ran([arrival("s")]))
    assert " ".join(row) == "subject bin batch treatment probability outcome state season"


@pytest.mark.parametrize("seed", range(12))
def test_edition_2_agrees_with_the_status_and_the_results(ran, seed, monkeypatch):
    monkeypatch.setattr("stream_alloc.log.following.CACHED_ROWS", 1)
    monkeypatch.setattr("stream_alloc.log.following._ITEMS_BETWEEN_CHECKS", 97)
    table = messy_definition(seed)
    source = ran(messy_feed(seed, 800, table, 0.05)[: 700 if seed % 2 else None], **table)
    rows, statuses = exported(source), json.loads(invoke("status", *source, "--json"))
    assert len({row["subject"] for row in rows}) == len(rows) > 50
    inside = [row for row in rows if row["state"] not in ("forced", "roll_out")]
    for status in statuses:
        for name, cell in status["treatments"].items():
            key = (status["bin"], name, str(status["season"]))
            own = [row for row in inside if (row["bin"], row["treatment"], row["season"]) == key]
            states = Counter(row["live_state"].replace("late", "missing") for row in own)
            counts = ("counted", "pending", "missing", "rejected", "excluded")
            assert states == Counter({count: cell[count] for count in counts})
            total = sum(float(row["live_outcome"] or 0) for row in own)
            stand_ins = cell["missing"] * (table["outcome"]["missing"] == 0)
            assert total == pytest.approx((cell["counted"] + stand_ins) * (cell["mean"] or 0))
    results = json.loads(invoke("results", *source, "--json"))
    assert results["flow"]["arrived"] - results["flow"]["rejected"] == len(rows)
    used = Counter(
        row["treatment"]
        for row in rows
        if row["analysed"]
        and int(row["season"]) == results["season"]
        and int(row["batch"]) <= results["batches"]
    )
    assert used == Counter(
        {t: each["analysed"] for t, each in results["flow"]["treatments"].items()}
    )


def test_a_text_too_long_for_a_workbook_is_refused_and_not_cut(ran, tmp_path):
    fixes = [e.correction("s", n, 1, reason="x" * 2000) for n in range(20)]
    source = ran([arrival("s"), *fixes], edition=2)
    assert "32,767 characters" in invoke("export", *source, "-o", tmp_path / "a.xlsx", code=2)
    invoke("export", *source, "-o", tmp_path / "a.parquet")
    [reports] = pyarrow.parquet.read_table(tmp_path / "a.parquet")["reports"].to_pylist()
    assert len(json.loads(reports)) == 20
