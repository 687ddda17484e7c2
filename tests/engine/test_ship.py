"""The `ship` event, and what a returning subject is told to `give`."""

import json

import msgspec
import pytest
from msgspec.structs import replace

from stream_alloc import Engine
from stream_alloc.engine.chain import Chain
from stream_alloc.engine.giving import with_give
from stream_alloc.engine.manifest import Manifest
from stream_alloc.engine.state import State
from stream_alloc.stores.memory import MemoryStore
from tests.support import events as e

DESIGN = {"edition": 2, "covariates": e.GROUPS}


@pytest.fixture(params=["memory", "folder"])
def engine(request, tmp_path):
    state = tmp_path if request.param == "folder" else None
    with Engine(e.experiment(**DESIGN), e.SECRET, state) as engine:
        yield engine


def enrol(engine, subject, group="x", **terms):
    return engine.handle(e.arrival(subject, group=group) | terms)[0]


def one_on_each(engine, group="x"):
    """By treatment: a subject who was randomised to it."""
    return {enrol(engine, f"{group}{n}", group)["treatment"]: f"{group}{n}" for n in range(12)}


def gives(engine, subjects):
    found = {own: engine.look_up(subject) for own, subject in subjects.items()}
    assert all(answer["treatment"] == own for own, answer in found.items())
    return {own: (answer["give"], answer.get("give_reason")) for own, answer in found.items()}


def test_new_subjects_get_what_was_shipped_outside_the_statistics(engine):
    first = enrol(engine, "old")
    [action] = e.of_type(engine.handle(e.ship("v1", " B", reason="it won")), "control")
    assert (action["action"], action["treatment"], action["everyone"]) == ("ship", "b", False)
    for group in "xyz":  # two of these bins have had nobody
        new = enrol(engine, f"new {group}", group)
        assert (new["treatment"], new["probability"], new["outside"]) == ("b", 1, "roll_out")
    assert engine.handle(e.arrival("old", group="x")) == [first]
    assert engine.look_up("old") == first | {"give": first["treatment"]}
    e.handle_all(engine, [e.outcome("old", 1), e.outcome("new x", 1), e.boundary(1)])
    assert e.totals(engine.status()) == {"assigned": 1, "counted": 1, "pending": 0, "missing": 0}
    results = engine.results()
    assert (results["final"], results["flow"]["rolled_out"]) == (True, 3)
    assert [(each["action"], each["batch"]) for each in results["interventions"]] == [("ship", 1)]


def test_the_first_rule_that_fits_decides_and_all_its_conditions_must_hold():
    covariates = e.GROUPS | {"age": {"cuts": [40, 65]}}
    engine = Engine(e.experiment(edition=2, covariates=covariates), e.SECRET)
    young = {"covariate": "age", "parts": ["age<40", "40<=age<65"]}
    rules = e.rules("a", x="b", y="c")
    rules[0]["conditions"].append(young)
    rules.insert(2, {"who": "the young", "conditions": [young], "treatment": "B"})
    engine.handle(e.ship("v1", rules=rules))
    subjects = [("x", 30), ("x", 50), ("x", 70), ("y", 30), ("z", 30), ("z", 70)]
    arrivals = [e.arrival(n, group=group, age=age) for n, (group, age) in enumerate(subjects)]
    assert [each["treatment"] for each in e.handle_all(engine, arrivals)] == [*"bbacba"]


def test_the_latest_ship_or_finish_decides_and_only_the_first_closes_a_batch(engine):
    found = []
    for n, event in enumerate([e.ship(1, "b"), e.ship(2, "c"), e.ship(1, "b"), e.finish(3)]):
        engine.handle(event)
        answer = enrol(engine, n)
        found.append((answer.get("treatment", answer.get("reason")), answer.get("batch")))
    assert found == [("b", 2), ("c", 2), ("c", 2), ("finished", None)]
    engine.handle(e.ship(4, "a"))
    assert [enrol(engine, n)["treatment"] for n in range(4)] == [*"bcca"]


def test_a_withdrawal_and_allowed_come_first_for_a_new_subject(engine):
    engine.handle(e.ship("v1", "b"))
    assert enrol(engine, 1, allowed=["a", "c"])["treatment"] == "a"
    assert enrol(engine, 2, allowed=["c"])["treatment"] == "c"
    assert enrol(engine, 3, forced="c")["outside"] == "forced"
    engine.handle(e.withdraw("w", "b"))
    assert enrol(engine, 4)["treatment"] == "a"
    assert enrol(engine, 5, allowed=["b"])["reason"] == "no_treatment_allowed"
    engine.handle(e.reinstate("r", "b"))
    assert enrol(engine, 5)["treatment"] == "b"


def test_with_everyone_returning_subjects_switch_and_no_assignment_changes(engine):
    subjects, in_y = one_on_each(engine), one_on_each(engine, "y")
    before = enrol(engine, subjects["a"])
    engine.handle(e.ship("v1", rules=e.rules("b", y="c"), everyone=True))
    [again] = engine.handle(e.arrival(subjects["a"], group="x"))
    assert again == before and type(again) is dict
    assert gives(engine, subjects) == {
        "a": ("b", "shipped"),
        "b": ("b", None),
        "c": ("b", "shipped"),
    }
    assert {give for give, _ in gives(engine, in_y).values()} == {"c"}
    engine.handle(e.withdraw("w", "b"))
    fallback = ("a", "withdrawn")
    assert gives(engine, subjects) == {"a": ("a", None), "b": fallback, "c": fallback}
    engine.handle(e.ship("v2", "c"))
    assert gives(engine, subjects) == {"a": ("a", None), "b": fallback, "c": ("c", None)}


def test_nobody_is_told_to_switch_to_what_was_not_allowed_at_enrolment(engine):
    enrol(engine, "frail", allowed=["c"])
    engine.handle(e.ship("v1", "b", everyone=True))
    assert gives(engine, {"c": "frail"}) == {"c": ("c", None)}
    engine.handle(e.withdraw("w", "c"))
    assert gives(engine, {"c": "frail"}) == {"c": (None, "withdrawn")}


def test_rules_do_not_switch_a_subject_whose_bin_has_since_been_cut_differently():
    def table(cut):
        return e.definition(edition=2, covariates={"age": {"cuts": [cut]}})

    engine = Engine(e.experiment(**table(40)), e.SECRET)
    engine.handle(e.arrival("child", age=9) | {"forced": "a"})
    engine.handle(e.amend("v2", table(18), restart=True))
    children = {"conditions": [{"covariate": "age", "parts": ["age<18"]}], "treatment": "c"}
    engine.handle(e.ship("v1", rules=[children, *e.rules("b")], everyone=True))
    assert engine.look_up("child")["give"] == "a"


@pytest.mark.parametrize("edition", [1, 2])
def test_the_fallback_is_the_control_or_the_only_treatment_left_or_nothing(edition):
    engine = Engine(e.experiment(edition=edition, treatments=[*"abcd"]), e.SECRET)
    subject, found = one_on_each(engine)["d"], []
    for treatment in "dab":
        engine.handle(e.withdraw(treatment, treatment))
        found.append(engine.look_up(subject)["give"])
    assert found == ["a", None, "c"] and engine.look_up("nobody") is None


@pytest.mark.parametrize("is_late", [False, True])
def test_an_excluded_subject_is_given_the_control_whatever_was_shipped(engine, is_late):
    subjects = one_on_each(engine)
    e.handle_all(engine, [e.boundary(1), e.boundary(2)] if is_late else [])
    assert e.handle_all(engine, map(e.exclude, subjects.values())) == []
    for _ in range(2):
        assert set(gives(engine, subjects).values()) == {("a", "excluded")}
        engine.handle(e.ship("v1", "b", everyone=True))


def test_rows_that_an_older_release_saved_give_nothing_unsafe():
    experiment, store = e.experiment(**DESIGN), MemoryStore()
    chain = Chain(experiment, e.SECRET, state := State(store.shard("s")))
    events = [e.arrival("frail", group="x") | {"allowed": ["c"]}, e.arrival("fit", group="y")]
    events += [e.arrival("gone", group="y"), e.exclude("gone"), e.ship("v1", "b", everyone=True)]
    for number, event in enumerate(events, 1):
        chain.apply(chain.read(event, number))
    state.save()
    rows = [key for key in store.rows if key[2:].startswith(b"g")]
    assert len(rows) == 3
    for key in rows:  # without the fields that it does not know
        store.rows[key] = msgspec.msgpack.encode(msgspec.msgpack.decode(store.rows[key])[:7])
    chain = Chain(experiment, e.SECRET, State(store.shard("s")))
    found = [chain.assignment(subject)["give"] for subject in ("frail", "fit", "gone")]
    assert found == ["c", "b", "a"]


def test_an_arrivals_own_terms_come_before_a_ship_to_everyone():
    chain = Chain(e.experiment(edition=2), e.SECRET, State())

    def give(event):
        return with_give(chain.apply(chain.read(event, 1))[0])["give"]

    assert give(e.arrival("s") | {"allowed": ["c"]}) == give(e.arrival("t") | {"forced": "c"})
    chain.apply(chain.read(e.ship("v1", "b", everyone=True), 1))
    lists = (["b", "c"], ["a", "c"], ["a"])
    assert [give(e.arrival("s") | {"allowed": each}) for each in lists] == ["b", "c", "a"]
    assert (give(e.arrival("t") | {"forced": "c"}), give(e.arrival("t"))) == ("c", "b")


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({}, "either a `treatment` or `rules`"),
        ({"treatment": "a", "rules": e.rules("a")}, "and not both"),
        ({"treatment": "q"}, "treatment 'q' is unknown"),
        ({"rules": e.rules("a", x="q")}, "treatment 'q' is unknown"),
        ({"rules": []}, "rules must be a list such as"),
        ({"rules": [{"treatment": "a"}]}, "conditions is missing from one of the rules"),
        ({"rules": e.rules("a", x="b")[:1]}, "what everyone else gets"),
        ({"rules": e.rules("a") * 2}, "rule 1 has no conditions"),
        ({"rules": e.rules("a", xx="b")}, "the nearest known part is 'group=x'"),
        (
            {"rules": json.loads(json.dumps(e.rules("a", x="b")).replace('"group"', '"grp"'))},
            "unknown covariate 'grp'",
        ),
        ({"treatment": "a", "everyone": "yes"}, "everyone must be true or false"),
        ({"treatment": "a", "bin": "group=x"}, "cannot take `bin`"),
    ],
)
def test_a_bad_ship_is_rejected_and_enrolment_goes_on(fields, message):
    engine = Engine(e.experiment(**DESIGN), e.SECRET)
    [rejection] = engine.handle({"type": "ship", "id": "v1", **fields})
    assert rejection["reason"] == "invalid_event" and message in rejection["message"]
    assert "outside" not in enrol(engine, "s")


def test_what_a_ship_rules_out(engine):
    engine.handle(e.ship("v1", "b", rules=None))
    events = [e.ship("v1", "c"), e.ship("v1", "b", everyone=True), e.restart("r")]
    events.append(e.amend("v2", e.definition(**DESIGN), restart=True))
    events += [e.pause("p"), e.ship("v2", "c"), e.arrival("s", group="x")]
    expected = ["conflicting_control"] * 2 + ["finished", "invalid_amendment", "paused"]
    assert e.reasons(e.handle_all(engine, events)) == expected


def test_format_2_needs_an_upgrade_first():
    manifest = replace(Manifest.new(e.experiment(edition=2), e.SECRET, {}), format=2)
    read = manifest.first_intake().read(json.dumps(e.ship("v1", "b")).encode(), "control", 0, 0)
    assert "`stream-alloc upgrade FILE`" in read.rejection["message"]
