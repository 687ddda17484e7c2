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
    def events(text, covariates=COVARIATES, **changes):
        path = tmp_path / "table.csv"
        path.write_text(text)
        layout = EventColumns("subject", None, None, [], {})._replace(**changes)
        table = TableEvents(experiment(covariates=covariates), path, layout, Hints())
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
