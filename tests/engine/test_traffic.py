"""`[enrolment]`: who may enrol, ramps, and layers."""

import json
from collections import Counter
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_alloc.inputs.traffic import is_in_traffic, place_in_layer
from stream_alloc.record.folder import HeldFolderRecord
from tests.support import events as e
from tests.support.logs import Trial

LAYER = "checkout page"


def in_layer(low, high, name="trial", **changes):
    return Trial(name=name, enrolment={"layer": LAYER, "traffic": [low, high]}, **changes)


def someone(low, high):
    return next(f"u{n}" for n in range(999) if low <= place_in_layer(LAYER, f"u{n}") < high)


def treatments(trial, subjects):
    given = e.of_type(trial.send(*map(e.arrival, subjects)), "assignment")
    return {each["subject"]: each["treatment"] for each in given}


def test_the_hash_is_even_and_layers_are_independent():
    ids = list(map(str, range(8000)))
    cells = Counter(tuple(int(4 * place_in_layer(each, id)) for each in "ab") for id in ids)
    assert sum((count - 500) ** 2 / 500 for count in cells.values()) < 37.7  # χ² on 15, at 0.001


def test_two_experiments_with_one_secret_draw_independently():
    method = {"allocation": {"method": "random"}}
    one, other = (treatments(Trial(name=name, **method), range(2000)) for name in ("one", "two"))
    assert abs(sum(one[id] == other[id] for id in one) - 1000) < 3.3 * 500**0.5


def test_the_layer_is_the_name_unless_one_is_given():
    named = e.experiment(edition=2, name="x", enrolment={"layer": "y", "traffic": 0.5})
    unnamed = e.experiment(edition=2, name="y", enrolment={"traffic": 0.5})
    assert all(is_in_traffic(named, str(n)) == is_in_traffic(unnamed, str(n)) for n in range(50))


def test_someone_outside_can_enrol_after_a_ramp_and_brings_no_earlier_outcome():
    trial, stranger = in_layer(0, 0.05), someone(0.05, 0.5)
    arrival = e.arrival(f" {stranger} ")
    assert trial.causes(arrival, arrival | {"forced": "a"}) == ["not_in_traffic"] * 2
    assert (
        trial.send(e.outcome(stranger, 1), e.outcome(stranger, "junk"), e.exclude(stranger)) == []
    )
    assert trial.amend(enrolment={"layer": LAYER, "traffic": [0.01, 0.5]}) == ["invalid_amendment"]
    assert trial.amend("v3", enrolment={"layer": LAYER, "traffic": 0.5}) == []
    assert trial.causes(arrival) == []
    assert trial.export()[stranger]["reports"] is None
    assert trial.engine.results()["flow"]["arrived"] == 1


def test_a_folder_counts_strangers_outcomes_and_keeps_none_of_their_ids(tmp_path):
    experiment = e.experiment(edition=2, enrolment={"layer": LAYER, "traffic": 0.01})
    events = [e.arrival("stranger-1"), e.outcome("stranger-1", 1), e.outcome("stranger-2", [])]
    delivered = []
    with closing(HeldFolderRecord(tmp_path, experiment, e.SECRET)) as record:
        effects = record.journal.record(events)
        record.journal.handle([json.dumps(events[0]).encode()], delivered.append)
    assert effects[0].rejection["reason"] == json.loads(*delivered)["reason"] == "not_in_traffic"
    assert [each.state for each in effects[1:]] == ["dropped"] * 2
    assert not any(
        b"stranger-" in each.read_bytes() for each in tmp_path.rglob("*") if each.is_file()
    )
    with closing(HeldFolderRecord(tmp_path, experiment, e.SECRET)) as record:
        assert (record.journal.dropped, record.audit().differences) == (2, 0)


@pytest.mark.parametrize("before", [[], [e.finish("end", roll_out=True)]])
def test_after_a_ship_the_traffic_limits_nobody_even_in_a_folder_that_is_reopened(before, tmp_path):
    experiment = e.experiment(edition=2, enrolment={"layer": LAYER, "traffic": 0.05})
    arrival = e.arrival(someone(0.5, 1))
    with closing(HeldFolderRecord(tmp_path, experiment, e.SECRET)) as record:
        record.journal.record(before)
        assert e.reasons(record.apply(arrival)) == ["not_in_traffic"]
        record.apply(e.ship("v1", "b"))
    with closing(HeldFolderRecord(tmp_path, experiment, e.SECRET)) as record:
        [given] = record.apply(arrival)
        record.apply(e.finish("for good"))
        assert given["treatment"] == "b" and record.apply(arrival) == [given]


def test_a_ship_that_is_refused_lets_nobody_in():
    trial = in_layer(0, 0.05)
    events = e.boundary("used"), e.ship("used", "b"), e.arrival(someone(0.5, 1))
    assert trial.causes(*events) == ["conflicting_control", "not_in_traffic"]


@settings(max_examples=25)
@given(
    st.lists(st.floats(0, 1), min_size=2, max_size=4, unique=True), st.text(min_size=1, max_size=5)
)
def test_nobody_is_in_two_experiments_of_a_layer_and_ranges_that_meet_leave_nobody_out(cuts, stem):
    subjects = [f"{stem}-{n}" for n in range(30)]
    edges = sorted({0, 1, *cuts, place_in_layer(LAYER, "edge")})
    trials = [in_layer(*edges[n : n + 2], name=f"trial-{n}") for n in range(len(edges) - 1)]
    found = Counter(id for trial in trials for id in treatments(trial, [*subjects, "edge"]))
    assert list(found.values()) == [1] * 31


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from(["pause", "resume", "ramp", "ship", "finish", "boundary"]), max_size=8)
)
def test_no_pause_ramp_or_ship_changes_an_assignment(steps):
    trial, first = in_layer(0.4, 0.5), {}
    for n, step in enumerate(["boundary", *steps]):
        if step == "ramp":
            traffic = [0.4 - n / 20, 0.5 + n / 20]
            assert trial.amend(n, enrolment={"layer": LAYER, "traffic": traffic}) == []
        else:
            more = {"treatment": "b", "everyone": True} if step == "ship" else {}
            trial.send({"type": step, "id": n, **more})
        outputs = trial.send(*map(e.arrival, range(40 + 10 * n)))
        now = {each["subject"]: each for each in e.of_type(outputs, "assignment")}
        assert first.items() <= now.items() and now
        first = now
