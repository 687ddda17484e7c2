"""Further outcomes, from their events to the export and to what the results read."""

import json
from contextlib import closing

import pytest

from stream_alloc.log.following import LogFollower
from tests.support import events as e
from tests.support.logs import Trial

REVENUE = {"name": "revenue", "range": [0, 200], "combine": "sum", "deadline": 1, "missing": 0}
FURTHER = {
    "crash": {"better": "lower", "combine": "max", "missing": 0, "deadline": 3},
    "orders": {"of": "revenue", "combine": "count", "range": [0, 3], "missing": 0},
    "order_value": {"ratio": ["revenue", "orders"]},
    "rating": {"range": [1, 5], "missing": "ignore", "beyond_range": "reject"},
}


def shop(*subjects, **changes):
    trial = Trial(**{"outcome": REVENUE, "outcomes": FURTHER} | changes)
    trial.send(*map(e.arrival, subjects))
    return trial


def values(trial, subject, *columns):
    return [trial.export()[subject][each] for each in columns]


def test_each_outcome_is_made_from_its_own_events_and_an_id_is_unique_within_its_name():
    trial = shop("s", "quiet")
    events = [
        e.outcome("s", 10, id="1"),
        e.outcome("s", 30, id="2", name=" Revenue"),
        e.outcome("s", 1, id="1", name="crash"),
        e.outcome("s", 4, name="rating"),
    ]
    assert trial.causes(*events, *events) == []
    assert trial.causes(e.outcome("s", 0, id="1", name="crash")) == ["conflicting_outcome"]
    trial.close(4)
    columns = "analysed", "orders_analysed", "crash_analysed", "rating_analysed"
    assert values(trial, "s", *columns) == [40, 2, 1, 4]
    assert values(trial, "quiet", *columns) == [0, 0, 0, None]
    assert [each.get("name") for each in json.loads(trial.export()["s"]["reports"])] == [
        *(None, None, "crash", "rating")
    ]


def test_further_outcomes_change_no_assignment_status_or_elimination():
    def outputs(outcomes):
        trial, found = Trial(outcome={"deadline": 5, "missing": 0}, **outcomes), []
        for n in range(300):
            [given] = trial.send(e.arrival(n))
            found += [given, *trial.send(e.outcome(n, int(given["treatment"] == "b")))]
            if outcomes and n % 2:
                assert trial.send(e.outcome(n, 1, name="slow")) == []
            found += trial.close() if n % 20 == 19 else []
        return found

    plain = outputs({})
    assert e.of_type(plain, "elimination")
    assert outputs({"outcomes": {"slow": {"missing": 0, "deadline": 50}}}) == plain


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("crashes", "unknown outcome 'crashes'; the nearest known outcome is 'crash'"),
        (["crash"], "unknown outcome"),
        ("order_value", "is a ratio"),
        ("orders", "is made from 'revenue'"),
    ],
)
def test_a_name_that_has_no_events_is_rejected_and_marks_no_outcome_as_rejected(name, message):
    trial = shop("s")
    [rejection] = trial.send(e.outcome("s", 1, id="1", name=name))
    assert message in rejection["message"]
    assert trial.export()["s"]["reports"] is None


def test_each_outcome_has_its_own_range_and_an_invalid_one_leaves_the_others_alone():
    trial = shop("s", "t")
    assert trial.causes(e.outcome("s", 9, name="rating")) == ["invalid_event"]
    assert trial.causes(e.outcome("s", 9, id="1", name="crash")) == ["value_clipped"]
    trial.send(*(e.outcome("t", 1, id=n) for n in range(5)))
    trial.close(4)
    assert values(trial, "s", "state", "rating_state", "crash", "crash_analysed") == [
        *("missing", "rejected", 9, 1)
    ]
    assert values(trial, "t", "analysed", "orders", "orders_analysed") == [5, 5, 3]


def test_each_outcome_has_its_own_deadline():
    trial = shop("s", "t")
    trial.close(3)
    assert values(trial, "s", "state", "crash_state") == ["missing", "pending"]
    assert trial.causes(e.outcome("s", 1, id="1", name="crash")) == []
    trial.close()
    assert trial.causes(e.outcome("t", 1, id="1", name="crash")) == ["late_outcome"]
    assert trial.column("crash_analysed") == {"s": 1, "t": 0}
    assert trial.column("crash_state") == {"s": "counted", "t": "late"}


def test_a_correction_changes_the_outcome_that_it_names_and_an_exclusion_covers_all():
    trial = shop("s", "t")
    for subject in "st":
        trial.send(e.outcome(subject, 90, id="1"), e.outcome(subject, 1, id="1", name="crash"))
    trial.close(4)
    trial.send(e.correction("s", "c", 9), e.correction("s", "c", 0, name="crash"), e.exclude("t"))
    columns = "analysed", "orders_analysed", "crash_analysed"
    assert values(trial, "s", *columns) == [9, 1, 0]
    assert values(trial, "t", "state", "orders_state", "crash_state") == ["excluded"] * 3
    trial.send(e.include("t", "back"), e.correction("t", "c", 2, name="orders"))
    assert values(trial, "t", *columns) == [90, 2, 1]


def test_further_outcomes_wait_for_their_arrival():
    trial = shop()
    early = [e.outcome("s", 1, id="1", name="crash"), e.outcome("s", 1, id="1")]
    assert trial.causes(*early, *early, e.arrival("s")) == []
    assert values(trial, "s", "outcome", "orders", "crash") == [1, 1, 1]


def test_an_outcome_that_came_too_early_counts_in_nothing_that_is_made_from_it():
    trial, order = shop(outcome=REVENUE | {"deadline": 5}), e.outcome("s", 7, id="1")
    trial.send(order)
    trial.close(2)
    assert trial.causes(e.arrival("s"), order) == ["outcome_before_arrival"]
    assert values(trial, "s", "outcome", "orders") == [None, None]


def test_a_first_outcome_can_have_its_events_counted():
    trial = shop("s", outcome=REVENUE | {"combine": "first"})
    assert trial.causes(e.outcome("s", 5, id="1"), e.outcome("s", 7, id="2")) == []
    assert trial.causes(e.outcome("s", 5)) == ["invalid_event"]  # a count needs ids
    assert values(trial, "s", "outcome", "orders") == [5, 2]


def test_an_amendment_adds_an_outcome_for_those_who_arrive_after_it():
    trial = shop("before", outcomes=None)
    assert trial.causes(e.outcome("before", 1, id="1", name="crash")) == ["invalid_event"]
    assert trial.amend(outcomes=FURTHER) == []
    trial.send(e.arrival("after"), e.outcome("before", 1, id="1", name="crash"))
    trial.close(4)
    # Nobody was watching the first for crashes, so it must not count as having had none.
    assert trial.column("crash_analysed") == {"before": None, "after": 0}
    assert '"name":"crash"' in trial.export()["before"]["reports"]


@pytest.mark.parametrize(
    ("combine", "before", "after"), [("mean", 20, 32), ("count", 2, 26), ("sum", 40, 71)]
)
def test_a_mean_and_a_count_skip_nulls_and_go_on_from_a_correction(combine, before, after):
    trial = Trial(outcome={"range": [0, 100], "deadline": 1, "missing": 0, "combine": combine})
    trial.send(e.arrival("s"), *(e.outcome("s", v, id=n) for n, v in enumerate([10, None, 30])))
    assert trial.column("outcome") == {"s": before}
    trial.send(e.correction("s", "c", 25), e.outcome("s", 46, id="later"))
    trial.close(2)
    [status] = trial.engine.status()
    assert [each["mean"] for each in status["treatments"].values() if each["counted"]] == [after]


def test_a_count_checks_its_total_against_the_range_and_not_its_values():
    outcome = {"range": [0, 5], "deadline": 1, "missing": 0, "beyond_range": "reject"}
    trial = Trial(outcome=outcome | {"combine": "count"})
    assert trial.causes(e.arrival("s"), e.outcome("s", 250, id="1")) == []


def test_the_log_says_which_batches_of_each_outcome_are_whole_and_which_sums_changed():
    trial = shop("s", "t")
    with closing(LogFollower(trial.engine._record)) as follower:

        def whole():
            log = follower.catch_up()
            return [log.last_whole_batch(log.present_season, each) for each in ("crash", "rating")]

        trial.send(e.outcome("s", 3, name="rating"))
        trial.close()
        assert whole() == [0, 0]
        trial.send(e.outcome("t", 3, name="rating"))  # so nobody is awaited
        assert whole() == [0, 1] and follower.log.has_pending_further()
        trial.close(3)
        assert whole() == [1, 4] and not follower.log.has_pending_further()
        crash = follower.log.present_season.progress_of("crash")
        crash.summed_to = 1
        trial.send(e.outcome("s", 1, id="late", name="crash"))
        whole()
        assert (crash.with_new_late_outcomes, crash.out_of_date) == ({(1, 0)}, set())
        trial.send(e.exclude("t"))
        whole()
        assert crash.out_of_date == {(1, 0)}


def test_baselines_are_logged_and_a_subject_needs_none():
    trial = shop(outcome=REVENUE | {"baseline": "before"})
    given = {"number": 12.5, "text": " 3 ", "flag": True, "junk": "n/a", "huge": 1e300}
    arrivals = [e.arrival(subject, before=value) for subject, value in given.items()]
    assert trial.causes(*arrivals, e.arrival("bare"), e.arrival("number", before=99)) == []
    unknown = dict.fromkeys(["junk", "huge", "bare"])
    assert trial.column("before") == {"number": 12.5, "text": 3, "flag": 1} | unknown
    trial.send({"type": "correction", "subject": "junk", "id": "c", "covariates": {"before": 8}})
    assert values(trial, "junk", "before", "outcome") == [8, None]


def test_an_outcome_may_have_the_name_of_a_column():
    trial = shop("s", outcomes={"state": {"missing": 0}})
    trial.send(e.outcome("s", 1, name="state"))
    assert values(trial, "s", "state", "state_") == ["pending", 1]


def test_a_finish_can_leave_the_batch_for_the_next_boundary_to_close():
    trial = shop("s")
    [action] = e.of_type(trial.send(e.finish("end", keep_batch_open=True)), "control")
    assert (action["batch"], action["keep_batch_open"]) == (1, True)
    trial.close()
    assert trial.causes(e.arrival("t"), e.outcome("s", 5, id="1")) == ["finished"]
    trial.close()
    assert values(trial, "s", "analysed", "orders_analysed") == [5, 1]
