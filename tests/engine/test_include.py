"""Undoing an exclusion."""

import csv
import io
import json

import pytest

from stream_alloc import Engine, Experiment
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.site import write_experiment

DESIGN = {"edition": 2, "outcome": {"range": [0, 100], "deadline": 2}}


def counts(engine):
    cells = [cell for status in engine.status() for cell in status["treatments"].values()]
    states = ("counted", "pending", "missing", "rejected", "excluded")
    return {state: total for state in states if (total := sum(cell[state] for cell in cells))}


@pytest.mark.parametrize("is_late", [False, True])
def test_an_included_subject_counts_again_and_the_record_keeps_both_steps(tmp_path, is_late):
    trial, state = write_experiment(tmp_path / "t.toml", **DESIGN), tmp_path / "state"

    def run(name, *words):
        return invoke(name, trial, *words, "--state", state)

    events = [e.arrival("p1"), e.exclude("p1", reason="withdrew"), e.outcome("p1", 4)]
    with Engine(Experiment.load(trial), state=state) as engine:
        e.handle_all(engine, events)
    assert "“p1” is still excluded" in run("correct", "p1", 40)
    if is_late:
        run("close-batch")
    assert "inclusion is recorded" in run("include", "p1", "--reason", "rejoined")
    run("close-batch")
    [row] = csv.DictReader(io.StringIO(run("export")))
    assert (row["state"], float(row["analysed"])) == ("counted", 40)
    assert row["live_state"] == ("excluded" if is_late else "counted")
    steps = [each["type"] for each in json.loads(row["reports"])]
    assert steps == ["exclude", "outcome", "correction", "include"]
    assert "excluded" not in run("correct", "p1", 41) and "Passed" in run("audit")


def test_a_subject_who_is_included_with_no_outcome_is_awaited_again():
    engine = Engine(e.experiment(**DESIGN), e.SECRET)
    e.handle_all(engine, [e.arrival("s"), e.exclude("s")])
    assert (counts(engine), engine.look_up("s")["give_reason"]) == ({"excluded": 1}, "excluded")
    assert e.handle_all(engine, [e.include("s", "i")]) == []
    engine.handle(e.boundary(1))
    assert counts(engine) == {"pending": 1} and "give_reason" not in engine.look_up("s")
    e.handle_all(engine, [e.outcome("s", 1), e.boundary(2)])
    assert counts(engine) == {"counted": 1}


@pytest.mark.parametrize("has_arrived", [True, False])
@pytest.mark.parametrize(
    ("steps", "state"),
    [
        ([e.exclude("s"), e.include("s", 1), e.exclude("s")], "excluded"),
        ([e.exclude("s"), e.include("s", 1), e.exclude("s"), e.include("s", 1)], "excluded"),
        ([e.exclude("s", id=1), e.include("s", 1)] * 2, "pending"),
        ([e.include("s", 1)], "pending"),
    ],
)
def test_the_last_step_stands_and_a_repeat_is_no_step(steps, state, has_arrived):
    engine = Engine(e.experiment(**DESIGN), e.SECRET)
    events = [e.arrival("s"), *steps] if has_arrived else [*steps, e.arrival("s")]
    assert not e.reasons(e.handle_all(engine, events))
    assert counts(engine) == {state: 1}
