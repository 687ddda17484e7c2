"""What holds of every stream in edition 2, and its limits."""

import json
import random
import tempfile
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_alloc import Engine, Experiment
from stream_alloc.engine.edition2.intake import MAX_AMENDMENTS
from stream_alloc.engine.outcomes import MAX_REPORTS
from stream_alloc.log.journal import Journal
from tests.support import events as e
from tests.support.edition2_model import subject_of
from tests.support.messy_feed import messy_definition, messy_feed

seeds, few = st.integers(0, 10**6), settings(max_examples=12)


def new_engine(**changes):
    return Engine(e.experiment(edition=2, **changes), e.SECRET)


def messy(seed, length=200):
    table = messy_definition(seed)
    return Engine(Experiment.model_validate(table), e.SECRET), messy_feed(seed, length, table)


def cells(statuses):
    return [cell for status in statuses for cell in status["treatments"].values()]


@given(
    st.sampled_from(["sum", "max"]),
    st.lists(st.none() | st.floats(-1e3, 1e3), min_size=1, max_size=8),
    st.randoms(use_true_random=True),
)
def test_order_and_repetition_change_no_sum_or_max(combine, values, rng):
    def final(events):
        engine = new_engine(outcome={"combine": combine, "range": [-500, 2000]})
        outputs = e.handle_all(engine, [*events, e.boundary(1), e.boundary(2)])
        assert not e.reasons(outputs)
        return engine.status()

    events = [e.arrival("s"), *(e.outcome("s", value, id=n) for n, value in enumerate(values))]
    shuffled = events + rng.choices(events, k=10)
    rng.shuffle(shuffled)
    assert final(shuffled) == final(events)


@few
@given(seeds)
def test_every_subject_is_in_exactly_one_state_at_every_moment(seed):
    engine, events = messy(seed)
    latest, subjects = {}, set()
    for event in events:
        outputs = engine.handle(event)
        subjects |= {a["subject"] for a in e.of_type(outputs, "assignment") if "outside" not in a}
        statuses = [*e.of_type(outputs, "status"), *engine.status()]
        latest |= {(each["bin"], each["season"]): each for each in statuses}
        assert sum(cell["assigned"] for cell in cells(latest.values())) == len(subjects)
        for cell in cells(statuses):
            states = [cell[n] for n in ("counted", "pending", "missing", "rejected", "excluded")]
            assert min(states) >= 0 and sum(states) == cell["assigned"]
            assert cell["clipped"] <= cell["counted"] and cell["cut_short"] <= cell["missing"]


@few
@given(seeds)
def test_nobody_gets_a_treatment_outside_allowed_and_nothing_changes_an_assignment(seed):
    engine, events = messy(seed, 300)
    first = {}
    for event in events:
        for assignment in e.of_type(engine.handle(event), "assignment"):
            arrival = event.get("data", event)
            if subject_of(arrival) not in first:
                assert assignment["treatment"] in arrival.get("allowed", "abcd")
            assert first.setdefault(assignment["subject"], assignment) == assignment
    for subject, assignment in first.items():
        assert engine.handle(e.arrival(subject, group="x"))[0] == assignment


@settings(max_examples=5)
@given(seeds)
def test_stopping_and_resuming_changes_no_output(seed):
    engine, events = messy(seed, 150)
    events.insert(100, e.finish("early", roll_out=True))
    events.append(e.amend("after the end", messy_definition(seed), restart=True))
    experiment, printed = Experiment.model_validate(messy_definition(seed)), []
    bodies = [json.dumps(event).encode() for event in events]
    with tempfile.TemporaryDirectory() as folder:
        for start in range(0, len(bodies), 52):
            with closing(Journal(Path(folder), experiment, e.SECRET)) as journal:
                for first in range(start, start + 52, 13):
                    journal.handle(bodies[first : first + 13], printed.append)
    outputs = list(map(json.loads, b"".join(printed).splitlines()))
    assert outputs == e.handle_all(engine, bodies)
    assert outputs[-1]["reason"] == "invalid_amendment"


def test_restricted_subjects_do_not_bias_a_comparison():
    """The frail do badly whatever they get, and may not have c."""
    engine, rng = new_engine(), random.Random(0)
    for n in range(4000):
        is_frail = n % 2
        engine.handle(e.arrival(n) | ({"allowed": ["a", "b"]} if is_frail else {}))
        engine.handle(e.outcome(n, rng.random() < (0.1 if is_frail else 0.9)))
        if n % 100 == 99:
            assert not e.of_type(engine.handle(e.boundary(n)), "elimination")
    a, _, c = cells(engine.status())
    low, high = c["difference_interval"]
    assert c["mean"] - a["mean"] > 0.4 and low < 0 < high and abs(c["difference"]) < 0.06


def test_a_new_treatment_is_compared_only_with_its_contemporaries():
    """All are equal, and rates triple when c joins."""
    engine, rng = new_engine(treatments=["a", "b"]), random.Random(0)
    for n in range(4000):
        if n == 2000:
            assert not e.reasons(engine.handle(e.amend("v2", e.definition(edition=2))))
        engine.handle(e.arrival(n))
        engine.handle(e.outcome(n, rng.random() < (0.25 if n < 2000 else 0.75)))
        if n % 100 == 99:
            assert not e.of_type(engine.handle(e.boundary(n)), "elimination")
    a, _, c = cells(engine.status())
    assert c["mean"] - a["mean"] > 0.25 and abs(c["difference"]) < 0.08


@pytest.mark.parametrize(("before", "after", "boundaries"), [("1h", "3h", 2), ("3h", "1h", 4)])
def test_an_amended_clock_moves_a_deadline_that_is_a_duration(before, after, boundaries):
    def table(every):
        return e.definition(edition=2, outcome={"deadline": "3h"}, batches={"every": every})

    engine = Engine(Experiment.model_validate(table(before)), e.SECRET)
    e.handle_all(engine, [e.arrival("s"), e.boundary(0), e.amend("v2", table(after))])
    for n in range(1, boundaries):
        assert e.totals(engine.status())["pending"] == 1
        engine.handle(e.boundary(n))
    assert e.totals(engine.status())["missing"] == 1


@pytest.mark.parametrize("has_arrived", [True, False])
def test_what_is_kept_for_a_subject_is_bounded(has_arrived):
    engine = new_engine(outcome={"combine": "sum", "range": [0, 5000]})
    orders = [e.outcome("s", 1, id=n) for n in range(MAX_REPORTS + 1)]
    events = [*[e.arrival("s")] * has_arrived, *orders, orders[0], e.arrival("s")]
    assert e.reasons(e.handle_all(engine, events)) == ["too_many_outcomes"]
    e.handle_all(engine, [e.boundary(1), e.boundary(2)])
    assert MAX_REPORTS in [cell["mean"] for cell in cells(engine.status())]


def test_a_subject_at_the_limit_can_still_be_excluded_or_corrected():
    for last, count in ((e.exclude("s"), "excluded"), (e.correction("s", "fix", 1), "counted")):
        engine = new_engine(outcome={"combine": "sum"})
        orders = [e.outcome("s", None, id=n) for n in range(MAX_REPORTS)]
        events = [e.arrival("s"), *orders, last, e.boundary(1), e.boundary(2)]
        assert not e.reasons(e.handle_all(engine, events))
        assert sum(cell[count] for cell in cells(engine.status())) == 1


def test_amendments_are_bounded():
    engine = new_engine()
    tables = [e.definition(edition=2, expected_subjects=n + 1) for n in range(MAX_AMENDMENTS + 1)]
    outputs = e.handle_all(engine, [e.amend(n, table) for n, table in enumerate(tables)])
    assert e.reasons(outputs) == ["invalid_amendment"]


@pytest.mark.parametrize(
    "changes",
    [
        {"edition": 1},
        {"name": "another"},
        {"control": "b"},
        {"treatments": ["a", "b"]},
        {"treatments": ["a", "b", "C"]},
        {"treatments": 7},
        {"outcome": None},
        {"outcome": {"deadline": 1}},
        {"covariates": {"age": {"splits": 10**9, "range": [0, 1]}}},
        {"covariates": [[]]},
        {"covariates": {"age": {"cuts": [1], "by": "age"}}},
        {"bins": {"shares": {"nowhere": 0.5}}},
        {"welfare": {"kind": "custom", "function": "os:getcwd"}},
        {"allocation": {"ratio": {"q": 2}}},
        {"batches": {"every": "soon"}},
    ],
)
def test_a_bad_amendment_is_rejected_and_changes_nothing(changes):
    engine = new_engine()
    engine.handle(e.arrival("s"))
    before = engine.status()
    outputs = engine.handle(e.amend("v2", e.definition(edition=2) | changes, restart=True))
    assert [each.get("reason") for each in outputs] == ["invalid_amendment"]
    assert engine.status() == before


def test_a_finish_closes_the_batch_and_outcomes_count_until_their_deadline():
    engine = new_engine(outcome={"deadline": 2})
    events = [e.arrival("s"), e.arrival("t"), e.finish("end"), e.arrival("s"), e.arrival("new")]
    events += [e.boundary(1), e.outcome("s", 1), e.boundary(2), e.outcome("t", 1)]
    outputs = e.handle_all(engine, events)
    assert e.reasons(outputs) == ["finished", "late_outcome"]
    assert [each["subject"] for each in e.of_type(outputs, "assignment")] == ["s", "t", "s"]
    assert e.totals(engine.status()) == {"assigned": 2, "counted": 1, "pending": 0, "missing": 1}
