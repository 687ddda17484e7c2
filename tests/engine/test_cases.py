"""Feeds that edition 1 gets wrong. Each folder of cases/ is one, in edition 1's words."""

import json
import tomllib
from pathlib import Path

import pytest

from stream_alloc import Engine, Experiment
from stream_alloc.files.lines import read_lines
from tests.support import events as e

CASES = Path(__file__).with_name("cases")


class Case:
    """The file in edition 2, with `outcome`'s keys added."""

    def __init__(self, name, covariates=(), **outcome):
        table = tomllib.loads((CASES / name / "experiment.toml").read_text()) | {"edition": 2}
        table["outcome"] = {"missing": "ignore"} | table["outcome"] | outcome
        for covariate, keys in dict(covariates).items():
            table["covariates"][covariate] |= keys
        self.engine = Engine(Experiment.model_validate(table), e.SECRET)
        self.lines = [line for lines in read_lines(CASES / name / "events.jsonl") for line in lines]
        self.outputs = []

    @property
    def events(self):
        return list(map(json.loads, self.lines))

    def run(self, events=None):
        self.outputs += e.handle_all(self.engine, self.lines if events is None else events)
        return self

    def settle(self):
        return self.run([e.boundary(f"end {n}") for n in range(5)])

    def of(self, kind, field):
        return [each[field] for each in e.of_type(self.outputs, kind)]

    def cells(self, field):
        statuses = self.engine.status()
        return [c[field] for each in statuses for c in each["treatments"].values() if c["assigned"]]


def with_ids(events):
    return [
        each | {"id": n} if each["type"] == "outcome" else each for n, each in enumerate(events)
    ]


@pytest.mark.parametrize(("combine", "value"), [("sum", 75), ("max", 35), ("last", 35)])
def test_repeat_purchases_are_combined(combine, value):
    case = Case("repeat-purchases", combine=combine)
    case.run([copy for event in with_ids(case.events) for copy in (event, event)])
    assert case.cells("mean") == [value] and not case.of("rejection", "reason")


def test_repeat_purchases_are_never_dropped_in_silence():
    case = Case("repeat-purchases")
    case.run(with_ids(case.events))
    assert case.of("rejection", "reason") == ["conflicting_outcome"] * 2
    assert all("combine" in each for each in case.of("rejection", "message"))
    assert case.cells("mean") == [20]
    no_ids = Case("repeat-purchases", combine="sum").run()
    assert ["id is missing" in each for each in no_ids.of("rejection", "message")] == [True] * 3
    assert (no_ids.cells("rejected"), no_ids.cells("mean")) == ([1], [None])


def test_an_outlier_counts_as_the_nearest_end_and_never_as_the_stand_in():
    case = Case("outlier-counts-as-zero").run()
    assert (case.cells("mean"), case.cells("clipped")) == ([100], [1])
    assert (case.of("warning", "kind"), case.of("warning", "subject")) == (
        ["value_clipped"],
        ["u1"],
    )
    strict = Case("outlier-counts-as-zero", beyond_range="reject").run()
    assert [strict.cells(each) for each in ("mean", "rejected", "missing")] == [[None], [1], [0]]


@pytest.mark.parametrize(("values", "total"), [([150, -70], 80), ([60, 60], 100), ([5, -9], 0)])
def test_only_the_combined_value_is_clipped(values, total):
    case = Case("outlier-counts-as-zero", combine="sum")
    case.run(with_ids([e.arrival("u1"), *(e.outcome("u1", each) for each in values)])).settle()
    assert (case.cells("mean"), case.cells("clipped")) == ([total], [total != sum(values)])


def test_an_omitted_zero_names_its_subject_and_counts_as_rejected():
    case = Case("omitted-zero").run()
    assert case.of("rejection", "subject") == ["u1"]
    assert (case.cells("rejected"), case.cells("missing")) == ([1], [0])


@pytest.mark.parametrize("value", ["high", [1], {}, float("nan"), float("inf"), 1e300])
def test_any_invalid_outcome_names_its_subject_and_a_valid_one_can_follow(value):
    case = Case("omitted-zero", missing=0)
    case.run([e.outcome(" u1", value), e.arrival("u1"), e.arrival(2), e.outcome(2.0, value)])
    case.run([e.outcome(2, 1)]).settle()
    assert case.of("rejection", "subject") == ["u1", "2"]
    assert e.totals(case.engine.status())["counted"] == sum(case.cells("rejected")) == 1
    assert set(case.cells("mean")) <= {None, 1}


@pytest.mark.parametrize("combine", ["last", "max", "first"])
def test_a_zero_or_a_null_can_become_a_one(combine):
    case = Case("zero-then-one", combine=combine)
    events = with_ids(case.events)
    if combine == "first":
        events = [each | {"type": "correction"} if each.get("value") else each for each in events]
    case.run(events).settle()
    assert set(case.cells("mean")) == {1} and sum(case.cells("counted")) == 2


def test_an_outcome_from_before_exposure_is_rejected():
    case = Case("outcome-before-exposure").run()
    [rejection] = e.of_type(case.outputs, "rejection")
    assert rejection["reason"] == "outcome_before_arrival"
    assert json.loads(rejection["event"])["value"] == 5 and case.cells("mean") == [80]


def test_it_stays_rejected_when_it_is_sent_again():
    case = Case("outcome-before-exposure", combine="sum")
    old, *rest = with_ids(case.events)
    case.run([old, *rest, old]).settle()
    assert case.of("rejection", "reason") == ["outcome_before_arrival"]
    assert case.cells("mean") == [80]


def test_an_equal_outcome_just_before_the_arrival_is_not_taken_for_the_old_one():
    case = Case("outcome-before-exposure")
    old, *boundaries, arrival = case.events[:4]
    assert case.run([old, *boundaries, old, arrival]).settle().cells("mean") == [5]


@pytest.mark.parametrize("action", ["withdraw", "reinstate", "restart", "finish"])
@pytest.mark.parametrize("scope", ["bin", "subject", "covariates"])
def test_a_control_event_for_some_is_rejected(action, scope):
    case = Case("withdraw-scope-ignored")
    scoped, *arrivals = case.events
    case.run([{scope: scoped.pop("bin")} | scoped | {"type": action}, *arrivals])
    [message] = case.of("rejection", "message")
    assert "`exclude`" in message and "`allowed`" in message and not case.of("control", "id")
    assert case.of("assignment", "probability") == [1 / 3] * 3


def test_a_restricted_subject_never_gets_another_treatment():
    case = Case("restrict-one-subject").run()
    case.run([case.events[0] | {"subject": n} for n in range(100)])
    assert set(case.of("assignment", "treatment")) == {"a", "b"}
    assert case.of("assignment", "probability") == [0.5] * 103


def test_testers_are_forced_and_do_not_count():
    stated = Case("forced-for-qa").run()
    assert sum("`forced`" in each for each in stated.of("rejection", "message")) == 2
    assert not stated.of("assignment", "id")
    case = Case("forced-for-qa")
    case.run([line.replace(b'"treatment"', b'"forced"') for line in case.lines]).settle()
    assert case.of("assignment", "treatment") == ["new", "new"]
    assert not case.cells("assigned") and not case.of("rejection", "reason")


def test_a_returning_subject_is_warned_of_a_withdrawal():
    case = Case("returning-after-withdraw")
    events = [e.arrival(n) for n in range(10)]
    case.run([*events, *case.events, *events])
    given = e.by_id(e.of_type(case.outputs, "assignment")).values()
    affected = {each["subject"] for each in given if each["treatment"] == "new"}
    assert len(given) == 12 and affected == set(case.of("warning", "subject")) != set()
    assert set(case.of("warning", "kind")) == {"treatment_withdrawn"}


@pytest.mark.parametrize("place", range(3))
def test_an_excluded_bot_is_in_no_statistic(place):
    case = Case("exclude-a-bot")
    events = case.events
    events[place:place] = [e.exclude("crawler-1", reason="a bot")] * 2
    case.run(events)
    counts = [case.cells(each) for each in ("excluded", "counted", "missing", "pending", "mean")]
    assert counts == [[1], [0], [0], [0], [None]] and not case.of("rejection", "reason")


def test_missing_and_unlisted_attributes_can_be_allowed():
    messages = Case("missing-attribute").run().of("rejection", "message")
    assert ["allow_missing" in each for each in messages] == [True, True, False]
    assert "allow_other" in messages[2]
    keys = {"member": {"allow_missing": True}, "country": {"allow_other": True}}
    case = Case("missing-attribute", keys).run()
    case.run([e.arrival("u4", member=" ", country="SE")])
    first, second, third, fourth = case.of("assignment", "bin")
    assert first == second == fourth != third


def test_placeholders_are_rejected_and_spellings_are_one_subject():
    case = Case("placeholder-and-padded-ids").run()
    assert case.of("rejection", "reason") == ["invalid_event"] * 2
    assert set(case.of("assignment", "subject")) == {"u1", "zo\u00eb"}
    others = ["null", " None", "NaN\n", "[object Object]", "\u00a0", None]
    case.run([make(each) for each in others for make in (e.arrival, e.exclude)])
    case.run([e.outcome("\u00a0zoe\u0308\u3000", 1), e.outcome("\tu1", 1)]).settle()
    assert len(case.of("rejection", "reason")) == 14 and sum(case.cells("counted")) == 2


def test_an_id_that_may_have_lost_digits_is_asked_for_as_text():
    case = Case("float-id-message").run().run([e.outcome("s", 1, id=2.0**53), e.exclude(-1e300)])
    messages = case.of("rejection", "message")
    assert ["digits" in each and "as text" in each for each in messages] == [True] * 3


def test_envelopes_are_opened():
    assert Case("envelopes").run().of("assignment", "subject") == ["u1", "u2", "u3", "u4"]
