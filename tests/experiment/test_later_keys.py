"""The keys that need format 3: their defaults, their mistakes, and what may amend them."""

import tomllib

import pytest

from stream_alloc.engine.amendments import changes
from stream_alloc.engine.formats import key_beyond
from stream_alloc.experiment import Experiment, ExperimentError
from stream_alloc.experiment.reading import validate

HEAD = """
edition = 2
name = "shop"
treatments = ["old", "new"]
outcome.deadline = 3
outcome.missing = 0
"""
NAMED = "outcome.name = 'revenue'\n"
CRASH = "outcomes.crash.missing = 0\n"
GUARDED = CRASH + "outcomes.crash.guardrail = 'withdraw'\n"
ORDERS = NAMED + "outcomes.orders = { of = 'revenue', combine = 'count', missing = 0 }\n"
RATIO = ORDERS + "outcomes.basket.ratio = ['revenue', 'orders']\n"
POOLED = "allocation.method = 'pooled'\n"
WIRING = """
values = { old = false, new = { colour = "red" } }
feeds = [{ topic = "orders", type = "outcome", fields = { subject = "who", id = "number" } }]
"""


def read(text):
    return validate(Experiment, tomllib.loads(HEAD + text))


def stored(experiment):
    return experiment.model_dump(mode="json", exclude_none=True)


def test_a_further_outcome_has_the_primary_deadline_and_window():
    crash = read("outcome.window = '2d'\n" + CRASH).outcomes["crash"]
    assert (crash.deadline, crash.window, crash.combine) == (3, ("0s", "2d"), "first")


def test_a_guardrail_keeps_a_holdout_unless_the_file_sets_one():
    assert read(CRASH).allocation.holdout == 0
    assert read(GUARDED).allocation.holdout == 0.1
    assert read(GUARDED + "allocation.holdout = 0").allocation.holdout == 0


def test_each_choice_of_learner_has_one_spelling():
    assert read(POOLED + "allocation.early = true").allocation.learner == 2
    as_released = read(POOLED + "allocation.learner = 1\nallocation.forget = false")
    assert as_released == read(POOLED)
    assert key_beyond(2, stored(as_released)) is None


def test_what_is_stored_reads_back_the_same_but_for_the_wiring():
    design = RATIO + GUARDED + "enrolment.traffic = 0.05\nstopping.subjects = 9\nprefix = 'a.'\n"
    assert Experiment.model_validate(stored(read(design + WIRING))) == read(design)
    assert Experiment.model_validate(read(design).model_dump()) == read(design)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("outcomes.crash.better = 'lower'", "outcomes.crash.missing is required"),
        (CRASH + "outcomes.crash.better = 'low'", "outcomes.crash.better: must be 'higher'"),
        (CRASH + "outcomes.crash.margin = 0.1", "add `guardrail`"),
        (CRASH + "outcomes.crash.deadline = '2d'", "outcomes.crash.deadline: a duration needs"),
        (CRASH + "outcome.name = 'Crash'", "'crash' is named twice"),
        (CRASH + "outcomes.crash.of = 'revenue'", 'put name = "revenue" under [outcome]'),
        (CRASH + NAMED + "outcomes.crash.of = 'revenu'", "the nearest known outcome is 'revenue'"),
        (CRASH + ORDERS + "outcomes.crash.of = 'orders'", "'orders' has no events of its own"),
        (RATIO + "outcomes.basket.guardrail = 'warn'", "`guardrail` does not go with `ratio`"),
        (RATIO + "outcomes.x.ratio = ['basket', 'orders']", "'basket' is a ratio"),
        ("outcomes.x.ratio = ['a']", "outcomes.x.ratio: must name two outcomes"),
        ("outcome.window = 14", 'outcome.window: must be a duration such as "14d"'),
        ("outcome.window = ['4d', '3d']", "must end later than it begins"),
        ("enrolment.traffic = 5", "write 5% as 0.05"),
        ("enrolment.traffic = '5%'", "such as 0.05 for 5%"),
        ("traffic = 0.05", "it belongs under [enrolment]"),
        ("allocation.early = true", '`early` belongs to method = "pooled"'),
        (POOLED + "allocation.early = 1", "allocation.early: must be true or false"),
        (POOLED + "allocation.forget = true\nallocation.learner = 1", "need learner = 2"),
        ("outcome.baseline = 'x'\nwelfare.kind = 'variance'", "it works on mean outcomes"),
        ("prefix = 'a b'", "cannot begin a topic's name"),
        ("values.neu = 1", "the nearest known treatment is 'new'"),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(ExperimentError) as refusal:
        read(text)
    assert message in str(refusal.value)


@pytest.mark.parametrize(
    ("before", "after", "effects"),
    [
        ("", WIRING, {}),
        ("", CRASH, {"outcomes.crash": "at_once"}),
        (CRASH, "", {"outcomes.crash": "new_season"}),
        (RATIO, ORDERS, {"outcomes.basket": "at_once"}),
        (CRASH, GUARDED, {"allocation.holdout": "at_once", "outcomes.crash.guardrail": "at_once"}),
        (CRASH, CRASH + "outcomes.crash.deadline = 9", {"outcomes.crash.deadline": "new_season"}),
        ("", NAMED, {"outcome.name": "at_once"}),
        (NAMED, "outcome.name = 'sales'", {"outcome.name": "new_season"}),
        ("", "outcome.window = '1d'", {"outcome.window": "new_season"}),
        ("", "stopping.subjects = 9", {"stopping.subjects": "at_once"}),
        ("", "prefix = 'a.'", {"prefix": "refused"}),
        ("enrolment.traffic = 0.05", "enrolment.traffic = 0.5", {"enrolment.traffic": "at_once"}),
        ("enrolment.traffic = 0.05", "", {"enrolment.traffic": "at_once"}),
        ("", "enrolment.traffic = 0.5", {"enrolment.traffic": "refused"}),
        (
            "enrolment.traffic = 0.1",
            "enrolment.traffic = [0.05, 1]",
            {"enrolment.traffic": "refused"},
        ),
        ("", "enrolment.layer = 'page'", {"enrolment.layer": "refused"}),
    ],
)
def test_what_an_amendment_may_change(before, after, effects):
    assert {each.key: each.effect for each in changes(read(before), read(after))} == effects
