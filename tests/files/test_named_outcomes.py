"""Tables with several outcomes, baselines, times and senders, as `send` and `run` take them."""

import csv
import io
import json

import pytest

from stream_alloc.files.shaping import Shaping
from stream_alloc.files.table_events import EventColumns, TableEvents
from stream_alloc.files.tables import Hints
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.site import write_experiment
from tests.support.transcript import transcript

MARCH_2 = 1_772_409_600_000
DAY = 86_400_000
PAIN = {"name": "pain", "range": [0, 100], "missing": "ignore"}
NAUSEA = {"nausea": {"range": [0, 1], "missing": "ignore"}}
CLINIC = {"outcome": PAIN, "outcomes": NAUSEA}
SHOP = {
    "outcome": {
        "name": "revenue",
        "range": [0, 500],
        "combine": "sum",
        "missing": 0,
        "window": "7d",
    },
    "outcomes": {
        "orders": {"of": "revenue", "combine": "count", "range": [0, 9], "missing": 0},
        "largest": {"of": "revenue", "combine": "max", "range": [0, 500], "missing": 0},
    },
}


class Folder:
    def __init__(self, folder, **design):
        self.table, self.state = folder / "table.csv", ("--state", folder / "state")
        self.file = write_experiment(folder / "t.toml", edition=2, **design)

    def send(self, table, *options, code=0):
        self.table.write_text(table)
        return transcript("send", self.file, self.table, *self.state, *options, code=code)

    def exported(self, *columns):
        rows = csv.DictReader(io.StringIO(invoke("export", self.file, *self.state)))
        return {
            row["subject"]: [row[each] and float(row[each]) for each in columns] for row in rows
        }

    def cautions(self):
        results = json.loads(invoke("results", self.file, *self.state, "--json"))
        return [each["kind"] for each in results["cautions"]]


@pytest.fixture(autouse=True)
def secret(monkeypatch):
    monkeypatch.setenv("STREAM_ALLOC_SECRET", e.SECRET)


@pytest.fixture
def events(tmp_path):
    def read(table, design, **layout):
        (path := tmp_path / "t.csv").write_text(table)
        found = TableEvents(
            e.experiment(edition=2, **design), path, EventColumns(**layout), Hints()
        )
        return [json.loads(body) for _, body in found]

    return read


@pytest.mark.parametrize(
    ("table", "options"),
    [
        ("subject,Pain,NAUSEA,name\na,40,1,Ann\nb,,0,Bob", []),
        ("subject,value,nausea\na,40,1\nb,,0", []),
        ("subject,vas,sick\na,40,1\nb,,0", ["--outcome", "vas", "--outcome", "nausea=sick"]),
        ("subject,x=1,nausea\na,40,1\nb,,0", ["--outcome", "x=1"]),
        ("subject,pain,nausea\na,40,yes\nb,,no", ["--outcome=nausea", "--recode=yes=1,no=0"]),
        ("subject,metric,value\na,Pain,40\na,nausea,1\nb,nausea,0", []),
    ],
)
def test_each_outcome_is_read_from_its_own_column_or_rows(tmp_path, table, options):
    clinic = Folder(tmp_path, **CLINIC)
    clinic.send("subject\na\nb")
    for _ in range(2):
        assert clinic.send(table, *options) == "Sent 0 arrivals, 3 outcomes and 0 control events.\n"
    assert clinic.exported("outcome", "nausea") == {"a": [40, 1], "b": ["", 0]}
    assert "unused_field" not in clinic.cautions()


@pytest.mark.parametrize(
    ("design", "table", "options", "message"),
    [
        (CLINIC, "subject,pain,nausea\na,1,2", ["--recode=1=0,2=1"], "that --recode is for"),
        (CLINIC, "subject,pain,value\na,1,2", [], "choose with --outcome"),
        (CLINIC, "subject,x,y\na,1,2", ["--outcome=x", "--outcome=pain=y"], "two columns"),
        (CLINIC, "subject,x\na,1", ["--outcome=nausae=x"], "the nearest known outcome is 'nausea'"),
        (SHOP, "subject,x\na,1", ["--outcome=orders=x"], "is made from 'revenue'"),
        (SHOP, "subject,revenue\na,1", [], "name its column with --outcome-id"),
        (SHOP, "subject,id,revenue,time\na,1,1,02/03/2026", [], "row 2: time is '02/03/2026'"),
        (SHOP, "subject,id,revenue,time\na,1,1,46083", [], "row 2: time is '46083'"),
        (
            SHOP | {"covariates": e.GROUPS},
            "subject,group,id,revenue,time\na,x,1,1,2026-03-02",
            [],
            "with --arrival-time",
        ),
    ],
)
def test_an_ambiguous_table_sends_nothing(tmp_path, design, table, options, message):
    assert message in Folder(tmp_path, **design).send(table, *options, code=2)
    assert not (tmp_path / "state").exists()


def test_a_row_gives_its_baseline_its_times_and_its_sender(events):
    design = CLINIC | {"outcome": PAIN | {"baseline": "before"}, "covariates": e.GROUPS}
    table = (
        "subject,group,before,arrival_time,pain,time,nausea,nausea_time,by,notes\n"
        "a,x,61,2026-03-02,40,13/03/2026,1,1772496000,site 4,private\n"
        "b,y,NA,,,,,,,private"
    )
    by = {"by": "site 4"}
    assert events(table, design) == [
        e.arrival("a", group="x", before=61) | by | {"time": MARCH_2},
        e.outcome("a", 40, time=MARCH_2 + 11 * DAY, **by),
        e.outcome("a", 1, name="nausea", time=MARCH_2 + DAY, **by),
        e.arrival("b", group="y"),
    ]


@pytest.mark.parametrize("time", ["14 Mar 2026 13:00:00", "3/14/2026 1:00 PM", "14.03.2026 13:00"])
def test_times_and_their_headings_may_be_written_for_people(events, time):
    table = f"subject,nausea,Time,Nausea Time\na,1,2026-01-01,{time}"
    assert events(table, CLINIC)[0]["time"] == MARCH_2 + 12 * DAY + 13 * 3_600_000


@pytest.mark.parametrize("shaping", [Shaping(), Shaping(time="time")])
@pytest.mark.parametrize("time", ["365", "week 12"])
def test_a_duration_is_not_sent_as_a_time(events, shaping, time):
    table = f"subject,pain,time\na,40,{time}"
    assert events(table, CLINIC, shaping=shaping) == [e.outcome("a", 40)]


def test_run_judges_a_window_by_the_tables_times(tmp_path):
    shop = Folder(tmp_path, **SHOP, covariates=e.GROUPS)
    rows = ["a,x,2026-03-02,1,20,2026-03-03", "a,x,2026-03-02,2,90,2026-03-10"]
    shop.table.write_text("\n".join(["subject,group,joined,id,revenue,paid", *rows]))
    lines = invoke("run", shop.file, shop.table, "--arrival-time", "joined", "--time", "paid")
    [late] = e.of_type(map(json.loads, lines.splitlines()), "rejection")
    assert late["reason"] == "outside_window" and "2026-03-10" in late["message"]


def test_a_changed_cell_corrects_its_own_outcome_alone(tmp_path):
    clinic = Folder(tmp_path, **CLINIC)
    clinic.send("subject\na")
    clinic.send("subject,pain,nausea\na,1,1")
    said = clinic.send(changed := "subject,pain,nausea,by\na,1,0,monitor")
    assert (
        "row 2: the nausea of 'a' has changed from 1 to 0" in said and "1 outcome changed" in said
    )
    assert "Sent 1 correction" in clinic.send(changed, "--correct")
    assert clinic.exported("outcome", "nausea") == {"a": [1, 0]}
    assert "changed" not in clinic.send(changed) and "unused_field" not in clinic.cautions()


def test_a_correction_keeps_to_the_window_and_reaches_the_outcomes_made_from_it(tmp_path):
    shop = Folder(tmp_path, **SHOP)
    shop.send("subject,time\na,2026-03-02")
    table = "subject,id,revenue,time\na,1,{},2026-03-03\na,2,30,2026-03-04\na,3,{},2026-04-01"
    shop.send(table.format(200, 400))
    assert shop.exported("outcome", "orders", "largest") == {"a": [230, 2, 200]}
    for first, late in [(20, 400), (20, 300), (25, 300)]:
        shop.send(table.format(first, late), "--correct")
        assert shop.exported("outcome", "orders", "largest") == {"a": [first + 30, 2, 30]}
