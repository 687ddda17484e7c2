"""What `send` makes of a table."""

import json

import pytest

from stream_alloc.errors import UserError
from stream_alloc.files.table_events import EventColumns, TableEvents, is_table
from stream_alloc.files.tables import Hints
from tests.support.events import arrival, experiment, outcome

COVARIATES = {"site": {"levels": ["NA", "EU"]}, "age": {"cuts": [50]}}


@pytest.fixture
def events(tmp_path):
    def events(text, covariates=COVARIATES, design=(), **changes):
        path = tmp_path / "table.csv"
        path.write_text(text)
        layout = EventColumns("subject", None, None, [], {})._replace(**changes)
        table = TableEvents(
            experiment(covariates=covariates, **dict(design)), path, layout, Hints()
        )
        return [json.loads(body) for _, body in table], table.notes.lines()

    return events


def test_covariates_make_arrivals_and_outcomes_follow_where_they_are_known(events):
    text = "Subject;Site;Age;Name;Outcome\n007;na;49,5;A;0,5\n8;EU;50;B;\n9;EU;7;C;-9\n;EU;1;D;1\n"
    sent, notes = events(text, missing=["-9"])
    assert sent == [
        arrival("007", site="NA", age=49.5),
        outcome("007", 0.5),
        arrival("8", site="EU", age=50),
        arrival("9", site="EU", age=7),
        outcome("9", None),
    ]
    assert notes == [
        "1 row with no outcome yet, so none was sent (row 3)",
        "1 row not sent, having no subject (row 5)",
    ]


def test_a_type_takes_only_its_own_events(events):
    text = "subject,site,age,value\ns,EU,3,1\n"
    assert events(text, kind="arrival")[0] == [arrival("s", site="EU", age=3)]
    assert events(text, kind="outcome")[0] == [outcome("s", 1)]


def test_a_score_needs_the_columns_that_it_weighs(events):
    risk = {"risk": {"score": {"age": 1, "bmi": 2}, "cuts": [90]}}
    assert events("subject,age,bmi\ns,3,4\n", risk)[0] == [arrival("s", age=3, bmi=4)]


def test_a_table_of_outcomes_enrols_nobody(events):
    for covariates in ({}, COVARIATES):
        assert events("subject,outcome\ns,1\n", covariates)[0] == [outcome("s", 1)]
    with pytest.raises(UserError, match="give --type arrival"):
        events("subject,score\ns,1\n", {})
    with pytest.raises(UserError, match="unknown column 'age'"):
        events("subject,site,outcome\ns,EU,1\n")
    assert events("subject\ns\n", {})[0] == [arrival("s")]


def test_a_recoding_must_cover_every_outcome(events):
    recode = {"dead": 0.0, "3": 1.0}
    sent, _ = events("subject,value\ns,Dead\nt,3.0\n", recode=recode)
    assert sent == [outcome("s", 0), outcome("t", 1)]
    with pytest.raises(UserError, match="row 3: value is '1', which is in neither"):
        events("subject,value\ns,3\nt,1\n", recode=recode)


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("a.txt", "subject\n", True),
        ("a.txt", '\n {"subject": 1}', False),
        ("a.jsonl", "not json\n", False),
        ("a.CSV", "", True),
    ],
)
def test_tables_are_told_from_json_lines(tmp_path, name, content, expected):
    (tmp_path / name).write_text(content, encoding="utf-16")
    assert is_table(tmp_path / name) == expected


NEW = {"edition": 2}


def test_restrictions_and_testers_come_from_their_columns(events):
    text = 'subject,Allowed,forced\ns,A; b,\nt,"a,c",NA\nu,,C\nv,"[""b""]",\nw,a|q,\nx,;,\ny,NA,\n'
    sent, _ = events(text, {}, NEW)
    assert [(each.get("allowed"), each.get("forced")) for each in sent] == [
        (["a", "b"], None),
        (["a", "c"], None),
        (None, "c"),
        (["b"], None),
        (["a", "q"], None),  # for the worker to reject, like the next
        ([], None),
        (None, None),
    ]
    commas = NEW | {"treatments": ["a, daily", "a, weekly", "b"]}
    sent, _ = events("subject\tsafe\ns\ta, daily\nt\tb;a, weekly\n", {}, commas, allowed="safe")
    assert [each["allowed"] for each in sent] == [["a, daily"], ["b", "a, weekly"]]


def test_edition_1_says_that_it_leaves_restrictions_out(events):
    sent, notes = events("subject,site,age,allowed\ns,EU,3,a\n")
    assert sent == [arrival("s", site="EU", age=3)]
    assert notes == ["1 row sent without `allowed`, which needs edition 2 (row 2)"]


def test_blank_covariates_enrol_a_subject_where_they_may_be_missing(events):
    covariates = {name: each | {"allow_missing": True} for name, each in COVARIATES.items()}
    sent, _ = events("subject,site,age,value\ns,,,1\nt,NA,NA,\nu,#N/A,3,\n", covariates, NEW)
    assert sent == [arrival("s"), outcome("s", 1), arrival("t", site="NA"), arrival("u", age=3)]


def test_combined_outcomes_take_their_ids_from_a_column(events):
    sums = NEW | {"outcome": {"combine": "sum"}}
    expected = [outcome("s", 1, id="007"), outcome("s", 1, id="7")]
    assert events("subject,ID,value\ns,007,1\ns,7,1\n", {}, sums)[0] == expected
    assert (
        events("id,order,value\ns,007,1\ns,7,1\n", {}, sums, subject="ID", outcome_id="order")[0]
        == expected
    )
    assert events("subject,id,value\ns,007,1\n", {}, NEW)[0] == [outcome("s", 1)]
    with pytest.raises(UserError, match="name its column with --outcome-id"):
        events("ID,value\ns,1\n", {}, sums, subject="ID")
    with pytest.raises(UserError, match=r"outcome's id '1.2E\+17' may have lost digits"):
        events("subject,id,value\ns,1.2E+17,1\n", {}, sums)
