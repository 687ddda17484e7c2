"""Repeats, deadlines and control events, as tables of input and result."""

from collections import Counter

import pytest

from stream_alloc import Engine
from stream_alloc.engine import registry
from tests.support.events import (
    GROUPS,
    SECRET,
    arrival,
    boundary,
    experiment,
    handle_all,
    of_type,
    outcome,
    reasons,
    reinstate,
    restart,
    totals,
    withdraw,
)

X, Y = arrival("s", group="x"), arrival("s", group="y")
B1, B2, B3 = boundary("1"), boundary("2"), boundary("3")
ONE, ZERO, NEVER = outcome("s", 1), outcome("s", 0), outcome("s", None)


def new_engine(**changes):
    return Engine(experiment(**changes), secret=SECRET)


def enrol(engine, subjects):
    return handle_all(engine, map(arrival, subjects))


def treatments(assignments):
    return Counter(each["treatment"] for each in assignments)


def eliminate_all_but_a(engine):
    given = enrol(engine, range(300))
    handle_all(engine, [outcome(each["subject"], each["treatment"] == "a") for each in given])
    return engine.handle(boundary("learnt"))


@pytest.mark.parametrize(
    ("events", "rejected", "counted_pending_missing"),
    [
        ([X, X], [], (0, 1, 0)),
        ([X, Y], ["conflicting_arrival"], (0, 1, 0)),
        ([X, ONE], [], (0, 1, 0)),
        ([X, ONE, ONE, B1, ONE], [], (1, 0, 0)),
        ([X, ONE, ZERO, B1], ["conflicting_outcome"], (1, 0, 0)),
        ([X, NEVER, ONE, B1], ["conflicting_outcome"], (0, 0, 1)),
        ([X, B1], [], (0, 1, 0)),
        ([X, B1, B1], [], (0, 1, 0)),
        ([X, B1, ONE, B2], [], (1, 0, 0)),
        ([X, B1, B2], [], (0, 0, 1)),
        ([X, B1, B2, ONE, ONE, B3], ["late_outcome"], (0, 0, 1)),
        ([X, B1, B2, ONE, ZERO], ["late_outcome", "conflicting_outcome"], (0, 0, 1)),
        ([ONE, ONE, X, B1], [], (1, 0, 0)),
        ([ONE, ZERO, X, B1], ["conflicting_outcome"], (1, 0, 0)),
        ([ONE, B1, X, B2, B3], [], (1, 0, 0)),
        ([ONE, B1, B2, X, B3], ["unknown_subject"], (0, 1, 0)),
        ([ONE, B1, B2, X, ZERO, B3], ["unknown_subject"], (1, 0, 0)),
        ([arrival("s"), ONE, X, B1], ["invalid_event"], (1, 0, 0)),
        ([X, outcome("s", 2), ONE, B1], ["invalid_event"], (1, 0, 0)),
        ([X, B1, withdraw("1", "a")], ["conflicting_control"], (0, 1, 0)),
    ],
)
def test_repeats_and_deadlines(events, rejected, counted_pending_missing):
    engine = new_engine(covariates=GROUPS)
    outputs = handle_all(engine, events)
    assert reasons(outputs) == rejected
    assert tuple(totals(engine.status()).values()) == (1, *counted_pending_missing)
    first, *repeats = of_type(outputs, "assignment")
    assert all(repeat == first for repeat in repeats)


def test_a_repeat_keeps_its_assignment_after_everything_changed():
    engine = new_engine(covariates=GROUPS)
    [first] = engine.handle(X)
    handle_all(engine, [B1, withdraw("w", first["treatment"]), restart("r")])
    assignment, rejection = engine.handle(Y)
    assert assignment == first
    assert "group=x" in rejection["message"] and rejection["subject"] == "s"


def test_a_complete_batch_waits_for_the_one_before():
    engine = new_engine(outcome={"deadline": 5})
    handle_all(engine, [arrival("slow"), B1, arrival("quick"), outcome("quick", 1), B2])
    assert totals(engine.status())["counted"] == 0
    assert handle_all(engine, [B3]) == []
    [status] = handle_all(engine, [outcome("slow", 1), boundary("4")])
    assert (status["batch"], totals([status])["counted"]) == (4, 2)


@pytest.mark.parametrize(("missing", "mean", "variance"), [("ignore", 8, 0), (2, 5, 9)])
def test_missing_outcomes_follow_the_file(missing, mean, variance):
    engine = new_engine(outcome={"deadline": 0, "range": [0, 10], "missing": missing})
    enrol(engine, range(6))
    [status] = handle_all(engine, [*(outcome(n, 8) for n in range(3)), B1])
    for cell in status["treatments"].values():
        assert (cell["counted"], cell["missing"]) == (1, 1)
        assert (cell["mean"], cell["variance"]) == (mean, variance)


def test_status_is_sent_only_for_bins_that_changed():
    engine = new_engine(covariates=GROUPS)
    assert len(handle_all(engine, [X, ONE, arrival("t", group="y"), outcome("t", 1), B1])) == 4
    _, status = handle_all(engine, [arrival("u", group="y"), B2])
    assert status["bin"] == "group=y" and status in engine.status()


def test_rounds_are_shuffled_by_the_secret_and_carry_across_batches():
    def order(secret):
        events = [event for n in range(1800) for event in (arrival(n), boundary(n // 2))]
        given = of_type(handle_all(Engine(experiment(), secret=secret), events), "assignment")
        assert {each["probability"] for each in given} == {1 / 3}
        return "".join(each["treatment"] for each in given)

    first = order("one")
    rounds = Counter(first[n : n + 3] for n in range(0, 1800, 3))
    assert set(rounds) == {"abc", "acb", "bac", "bca", "cab", "cba"}
    # Chi-squared with five degrees of freedom passes 20.5 once in a thousand.
    assert sum((count - 100) ** 2 / 100 for count in rounds.values()) < 20.5
    assert first == order("one") != order("two")


@pytest.mark.parametrize("secret", "123456")
def test_with_no_estimates_the_treatment_assigned_most_is_recommended(secret):
    engine = Engine(experiment(), secret=secret)
    [assignment] = engine.handle(arrival("s"))
    assert engine.status()[0]["recommended"] == assignment["treatment"]


def test_an_elimination_stops_the_treatment():
    engine = new_engine()
    *eliminations, status = eliminate_all_but_a(engine)
    found = [(each["treatment"], each["beaten_by"], each["batch"]) for each in eliminations]
    assert found == [("b", "a", 1), ("c", "a", 1)]
    assert status["recommended"] == "a"
    later = enrol(engine, range(300, 310))
    assert {(each["treatment"], each["probability"]) for each in later} == {("a", 1)}


def test_withdraw_acts_at_once_and_reinstate_undoes_it():
    engine = new_engine()
    action = engine.handle(withdraw("w", "B") | {"reason": "safety"})[0]
    assert (action["action"], action["treatment"], action["reason"]) == ("withdraw", "b", "safety")
    assert treatments(enrol(engine, range(10))) == {"a": 5, "c": 5}
    engine.handle(reinstate("r", "b"))
    assert engine.handle(withdraw("w", "b")) == []
    assert treatments(enrol(engine, range(10, 19))) == {"a": 3, "b": 3, "c": 3}


def test_the_last_treatment_cannot_be_withdrawn():
    engine = new_engine()
    assert reasons(handle_all(engine, [withdraw(name, name) for name in "abc"])) == [
        "last_treatment"
    ]
    assert treatments(enrol(engine, range(3))) == {"c": 3}


def test_a_bin_left_with_nothing_gets_its_eliminated_treatments_back():
    engine = new_engine()
    eliminate_all_but_a(engine)
    _, status = engine.handle(withdraw("w", "a"))
    assert status["recommended"] != "a" and status["treatments"]["a"]["withdrawn"]
    assert treatments(enrol(engine, range(300, 310))) == {"b": 5, "c": 5}
    again = of_type(handle_all(engine, [reinstate("r", "a"), B2]), "elimination")
    assert [each["treatment"] for each in again] == ["b", "c"]


def test_restart_learns_afresh_and_accounts_for_every_outcome():
    engine = new_engine()
    eliminate_all_but_a(engine)
    handle_all(engine, [arrival("in"), outcome("in", 1), arrival("out"), withdraw("w", "c")])
    _, closing, fresh = engine.handle(restart("r"))
    assert totals([closing]) == {"assigned": 302, "counted": 301, "pending": 0, "missing": 1}
    assert (fresh["season"], totals([fresh])["assigned"]) == (2, 0)
    assert fresh["treatments"]["a"]["mean"] is None
    assert treatments(enrol(engine, range(300, 310))) == {"a": 5, "b": 5}
    assert reasons(engine.handle(outcome("out", 1))) == ["late_outcome"]


def test_waiting_outcomes_are_limited_once_a_boundary_has_passed(monkeypatch):
    monkeypatch.setattr(registry, "MAX_WAITING", 3)
    engine = new_engine()
    assert handle_all(engine, [*(outcome(n, 1) for n in range(4)), arrival(0), B1])[0]["batch"] == 1
    assert reasons(engine.handle(outcome("over", 1))) == ["too_many_waiting"]
    assert reasons(handle_all(engine, [arrival(1), outcome("fits", 1)])) == []
    assert [each["subject"] for each in of_type(engine.handle(B2), "rejection")] == ["2", "3"]


@pytest.mark.parametrize("secret", ["", None, 7])
def test_the_secret_is_required(secret):
    with pytest.raises(ValueError, match="secret"):
        Engine(experiment(), secret=secret)
