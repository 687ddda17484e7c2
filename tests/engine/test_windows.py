"""An event's time and sender, and the window in which an outcome counts."""

import json
from contextlib import closing
from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from stream_alloc.engine.items import PlainArrival, PlainOutcome
from stream_alloc.engine.manifest import Manifest
from stream_alloc.flow.intake_task import read_input
from stream_alloc.flow.output_buffer import Address
from stream_alloc.inputs.delivery import ROLE_HEADER, ReceivedEvent
from stream_alloc.inputs.times import read_time, time_text
from stream_alloc.record.folder import HeldFolderRecord
from stream_alloc.record.receipts import answer_to
from tests.flow.simulation import Record
from tests.support import events as e
from tests.support.logs import DAY, START, Trial, at, exported

SPEND = {"range": [0, 500], "deadline": 1, "missing": 0, "combine": "sum", "window": "14d"}


def enrolled(**outcome):
    trial = Trial(outcome=SPEND | outcome)
    trial.send(at(0, e.arrival("s")))
    return trial


@pytest.mark.parametrize(
    "time",
    [
        *("2026-03-02T10:00:00Z", "2026-03-02t11:00+01:00", "2026-03-02 05:30:00-0430"),
        *(" 2026-03-02 10:00:00 UTC", "2026-03-02T10:00:00.000400", "20260302T100000Z"),
        *(
            "2026-03-02 11:00:00+01",
            START,
            START * 1000,
            START * 10**6,
            float(START),
            f"{START}000",
        ),
    ],
)
def test_a_time_is_read_in_each_usual_form(time):
    assert time_text(read_time(time)) == "2026-03-02T10:00:00.000Z"


def test_the_quick_reading_of_a_time_agrees_with_the_general_one():
    days = ["2026-03-02", "1969-12-31", "2026-02-29", "2024-02-29", "2026-13-01"]
    clocks = ["00:00:00", "23:59:59.9", "10:00:00.999999999", "23:59:60", "24:00:00", "10:60:00"]
    for day, clock, zone in product(days, clocks, ["Z", "+05:30", "-11:00", "-00:00"]):
        assert read_time(f"{day}T{clock}{zone}") == read_time(f"{day} {clock}{zone}")


@pytest.mark.parametrize(
    "time",
    [
        *("03/02/2026", "2026-02-30", "2026-03-02T24:00", "0001-01-01T00:00+01:00", "", "٢٠٢٦"),
        *(True, -1, START * 10**9, float("nan"), float("inf"), 10**400, [START]),
    ],
)
def test_what_is_no_time_is_refused_only_under_a_window(time):
    assert read_time(time) is None
    event = e.outcome("s", 1, id="1", time=time)
    [rejection] = enrolled().send(event)
    assert rejection["message"].startswith("time must be ISO 8601")
    assert enrolled(window=None).send(event) == []


def test_a_window_has_both_its_ends():
    trial, second = enrolled(window=["3d", "4d"]), 1 / DAY
    days = [-90, 3 - second, 3, 4, 4 + second]
    causes = [trial.causes(at(day, e.outcome("s", 10**n, id=n))) for n, day in enumerate(days)]
    outside = ["outside_window"]
    assert [each == outside for each in causes] == [True, True, False, False, True]
    assert trial.column("outcome") == {"s": 1100}


def test_an_outcome_outside_the_window_does_not_stand_in_the_way_of_the_first_inside():
    trial = Trial(outcome=SPEND | {"combine": "first", "window": ["3d", "4d"]})
    visits = [at(day, e.outcome("s", 1)) for day in (1, 3.5)]
    assert trial.causes(*visits, at(0, e.arrival("s"))) == ["outside_window"]
    assert trial.column("outcome") == {"s": 1}


@settings(max_examples=40)
@given(
    st.sampled_from(["sum", "max", "last", "mean", "count"]),
    st.lists(st.integers(-3, 18), min_size=1, max_size=6, unique=True),
    st.randoms(use_true_random=False),
)
def test_the_order_and_batch_of_delivery_change_no_result(combine, days, rng):
    first = {"of": "spend", "window": "7d", "range": [0, 500], "missing": 0}
    outcome = SPEND | {"name": "spend", "combine": combine, "deadline": 2}
    trial = Trial(outcome=outcome, outcomes={"first_order": first})
    events = [at(day, e.outcome("s", 20 + day, id=day)) for day in days] * 2
    events += [at(0, e.arrival("s")), e.boundary("x"), e.boundary("y")]
    rng.shuffle(events)
    held_up = [events.pop() for _ in range(2) if events[-1]["type"] == "outcome"]
    trial.send(*events)
    trial.close(3)
    trial.send(*held_up)
    inside = [20 + day for day in sorted(days) if 0 <= day <= 14] or [None]
    expected = {"sum": sum, "max": max, "last": max, "count": len}
    combined = expected.get(combine, lambda v: sum(v) / len(v))(inside) if inside[0] else 0
    row = trial.export()["s"]
    assert row["analysed"] == pytest.approx(combined)
    assert row["first_order_analysed"] == min((20 + d for d in days if 0 <= d <= 7), default=0)


def test_a_correction_of_the_last_value_outlasts_an_earlier_visit_that_comes_after_it():
    trial = enrolled(combine="last")
    trial.send(at(12, e.outcome("s", 150, id="week 2")), e.correction("s", "c", 140))
    trial.send(at(5, e.outcome("s", 170, id="week 1")))
    assert trial.column("outcome") == {"s": 140}
    trial.send(at(13, e.outcome("s", 130, id="extra")))
    assert trial.column("outcome") == {"s": 130}


def test_the_outcomes_of_a_feed_that_was_down_past_the_deadline_simply_count():
    def results(is_down):
        trial, held = Trial(outcome={"deadline": 1, "missing": 0, "window": "1d"}), []
        for n in range(400):
            [given] = trial.send(at(n // 50, e.arrival(n)))
            if n % 10 < {"a": 2, "b": 3}[given["treatment"]]:
                held.append(at(n // 50 + 0.5, e.outcome(n, 1)))
            if n % 50 == 49:
                if not is_down or n < 100:
                    assert trial.causes(*held) == []
                    held.clear()
                trial.close()
        trial.close()
        trial.engine.results()  # so that its sums must be revised
        assert set(trial.causes(*held)) == ({"counted_late"} if is_down else set())
        return trial.engine.results()

    late, timely = results(is_down=True), results(is_down=False)
    assert late["comparisons"] == timely["comparisons"] and late["flow"] == timely["flow"]
    assert late["cautions"] == []


def test_with_no_clock_a_time_is_required_but_not_of_a_returning_subject():
    trial = enrolled()
    for event in (e.arrival("new"), e.outcome("s", 1, id="1")):
        [rejection] = trial.send(event)
        assert rejection["message"].startswith("time is missing")
    assert [each["type"] for each in trial.send(e.arrival("s"))] == ["assignment"]
    assert trial.causes(e.correction("s", "c", 3), e.exclude("s")) == []


def test_a_return_does_not_move_the_window():
    trial = enrolled()
    late = at(15, e.outcome("s", 1, id="1"))
    assert trial.causes(at(10, e.arrival("s")), late) == ["outside_window"]


def test_a_cloud_events_time_serves():
    event = {"specversion": "1.0", "id": "1", "subject": "s", "data": {"value": 4}}
    trial = enrolled()
    assert trial.causes(event | {"type": "outcome", "time": "2026-03-03T00:00:00Z"}) == []
    assert trial.column("outcome") == {"s": 4}


def test_a_folder_records_who_sent_each_event_and_a_replay_needs_no_clock(tmp_path):
    def send(event, days, role):
        body = json.dumps(event).encode()
        [effect] = record.journal.record([ReceivedEvent(body, (START + days * DAY) * 1000, role)])
        return effect

    experiment = e.experiment(edition=2, outcome=SPEND)
    with closing(HeldFolderRecord(tmp_path, experiment, e.SECRET)) as record:
        send(e.arrival("s") | {"by": "site 4"}, 0, "enrolment")
        assert (
            send(e.outcome("s", 9, id="2"), 15, "outcomes").rejection["reason"] == "outside_window"
        )
        [action] = send(e.pause("p", by="Dr A"), 16, "operator").outputs
        record.journal.record([e.boundary(1), e.boundary(2)])
        effect = send(at(1, e.outcome("s", 5, id="1"), by=7), 20, "outcomes")
        assert answer_to(effect, "outcomes")["late"]
        row = exported(record)["s"]
        assert record.audit().differences == 0
    assert (action["by"], action["role"]) == ("Dr A", "operator")
    assert [row[each] for each in ("time", "by", "received", "role", "analysed", "late")] == [
        *(None, "site 4", "2026-03-02T10:00:00.000Z", "enrolment", 5, 1)
    ]
    [report] = json.loads(row["reports"])
    assert report == {
        "type": "outcome",
        "value": 5,
        "id": "1",
        "late": True,
        "by": "7",
        "role": "outcomes",
        "time": "2026-03-03T10:00:00.000Z",
        "received": "2026-03-22T10:00:00.000Z",
    }


def test_a_plain_event_stays_plain_and_format_2_reads_none_of_the_new_fields():
    new = Manifest.new(e.experiment(edition=2), e.SECRET, {})
    old = replace(new, format=2)

    def read(manifest, event):
        return manifest.first_intake().read(json.dumps(event).encode(), "any", 0, 7, START, "role")

    assert read(new, e.arrival("s")) == PlainArrival(7, 0, "s", 0)
    assert read(new, e.outcome("s", 1)) == PlainOutcome(7, 0, "s", 1)
    events = [e.arrival("s"), e.outcome("s", 1), e.correction("s", "c", 1), e.finish("f")]
    for event in (*events, e.exclude("s"), e.boundary(1), e.outcome("s", 1, id="1")):
        for value in (START, "text", [True]):
            more = dict.fromkeys(["time", "by", "name", "ticket", "other"], value)
            more |= {"keep_batch_open": True}
            more |= {"covariates": value} if event["type"] == "correction" else {}
            assert read(old, event | more) == read(old, event)
    without_value = {"type": "correction", "subject": "s", "id": "c", "covariates": {"age": 3}}
    assert read(old, without_value).rejection["message"] == "value is missing"


def test_edition_1_passes_over_any_time():
    intake = Manifest.new(e.experiment(), e.SECRET, {}).first_intake()
    plain, dated = (
        json.dumps(e.boundary(1) | more).encode() for more in ({}, {"time": [], "by": {}})
    )
    assert intake.read(dated, "control", 0, 7) == intake.read(plain, "control", 0, 7)


def test_answers_hold_the_ticket_of_the_first_arrival():
    trial = Trial()
    trial.send(e.arrival("s") | {"ticket": "first"}, e.arrival("s") | {"ticket": "second"})
    assert trial.engine.look_up("s")["ticket"] == "first"


def test_an_arrival_with_no_time_and_an_unknown_treatment_is_rejected_for_that():
    for field, names in (("allowed", ["z"]), ("forced", "z")):
        [rejection] = enrolled().send(e.arrival("new") | {field: names})
        assert "'z' is unknown" in rejection["message"]


def test_the_brokers_time_and_a_gateways_role_are_read_from_a_record():
    intake = Manifest.new(e.experiment(edition=2, outcome=SPEND), e.SECRET, {}).first_intake()
    body, headers = json.dumps(e.arrival("s")).encode(), [(ROLE_HEADER, b"enrolment")]
    record = Record(7, START * 1000, None, body, headers)
    item = read_input(intake, Address("arrivals", 0), record).item
    assert item.details.sending() == {"received": "2026-03-02T10:00:00.000Z", "role": "enrolment"}
