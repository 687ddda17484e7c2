"""What each format takes, and what `pause` does in the one that has it."""

import json

import pytest
from msgspec.structs import replace

from stream_alloc import Engine
from stream_alloc.engine import formats
from stream_alloc.engine.intake import Invalid
from stream_alloc.engine.items import PlainControl, PlainOutcome, UpgradeItem
from stream_alloc.engine.manifest import Manifest
from tests.support import events as e
from tests.support.messy_feed import messy_definition

NEW = Manifest.new(e.experiment(edition=2), e.SECRET, {})
OLD = replace(NEW, format=2)
REMEDY = "`stream-alloc upgrade FILE`"


def read(intake, event, topic="control"):
    body = event if isinstance(event, bytes) else json.dumps(event).encode()
    return intake.read(body, topic, 0, 7)


def new_engine():
    return Engine(e.experiment(edition=2), e.SECRET)


def test_an_upgrade_lets_in_the_new_events_and_is_remembered():
    before = OLD.first_intake()
    assert REMEDY in read(before, e.pause("p")).rejection["message"]
    upgrade = read(before, OLD.upgrade_event(3))
    after = before.after(upgrade)
    assert isinstance(upgrade, UpgradeItem) and isinstance(read(after, e.pause("p")), PlainControl)
    assert after.definition.positions == (7,) and after.after(upgrade) is after


def test_a_manifest_keeps_the_format_that_its_log_began_in():
    upgraded = Manifest.decode(OLD.upgraded(3).encode(), "the folder")
    assert (upgraded.format, upgraded.first_format, NEW.first_format) == (3, 2, 3)


@pytest.mark.parametrize(
    "event",
    [
        {"type": "upgrade", "id": "by hand", "format": 3},
        replace(OLD, log_id="another log").upgrade_event(3),
        OLD.upgrade_event(4),
    ],
    ids=["by hand", "of another log", "to a later format"],
)
def test_an_upgrade_that_the_command_did_not_send_is_rejected(event):
    assert REMEDY in read(OLD.first_intake(), event).rejection["message"]
    assert e.reasons(new_engine().handle(event)) == ["invalid_event"]


def test_edition_1_knows_no_pause():
    [rejection] = Engine(e.experiment(), e.SECRET).handle(e.pause("p"))
    assert rejection["message"].startswith("type must be")


def test_format_2_has_every_key_that_its_definitions_use():
    for seed in range(30):
        table = messy_definition(seed)
        resolved = e.experiment(**table).model_dump(mode="json", exclude_none=True)
        assert formats.key_beyond(2, table) is formats.key_beyond(2, resolved) is None


@pytest.mark.parametrize(
    ("table", "named"),
    [
        ({"stopping": {"subjects": 9}}, "`stopping`"),
        ({"outcome": {"window": None}}, "`outcome.window`"),
        ({"outcome": {"combine": "mean"}}, '`outcome.combine = "mean"`'),
        ({"covariates": {"age": {"weight": 1}}}, "`covariates.weight`"),
        ({"covariates": [{"name": "age", "weight": 1}]}, "`covariates.weight`"),
    ],
)
def test_any_other_key_or_word_needs_format_3(table, named):
    assert (formats.key_beyond(2, table), formats.key_beyond(3, table)) == (named, None)


@pytest.mark.parametrize(
    ("key", "given"),
    [("label", {"label": "visits"}), ("label", {"label": None}), ("beyond_range", {})],
    ids=["given", "null", "filled in by default"],
)
def test_format_2_refuses_an_amendment_with_a_newer_key(key, given, monkeypatch):
    keys = formats._FORMAT_2_KEYS
    monkeypatch.setitem(keys, "outcome", keys["outcome"] - {key})  # as if it were new
    amendment = e.amend("v2", e.definition(edition=2, outcome=given))
    assert REMEDY in read(OLD.first_intake(), amendment).refusal
    assert read(NEW.first_intake(), amendment).definition


@pytest.mark.parametrize(
    "change",
    [
        *({"outcome": {key: "1d"}} for key in ("name", "window", "baseline")),
        *({"outcome": {"combine": word}} for word in ("mean", "count")),
        *({"allocation": {"method": "pooled", key: True}} for key in ("early", "forget")),
        {"allocation": {"method": "pooled", "learner": 2}},
        {"outcomes": {"crash": {"missing": 0}}},
        {"stopping": {"subjects": 9}},
        {"enrolment": {"traffic": 1}},
        {"ignored_fields": ["note"]},
    ],
    ids=json.dumps,
)
def test_format_2_refuses_each_key_that_format_3_added(change):
    amendment = e.amend("v2", e.definition(edition=2, **change), restart=True)
    assert REMEDY in read(OLD.first_intake(), amendment).refusal
    assert read(NEW.first_intake(), amendment).definition


@pytest.mark.parametrize("name", ["pause", "resume", "upgrade"])
def test_a_senders_own_cloud_event_may_share_a_new_kinds_name(name):
    event = {"specversion": "1.0", "type": name, "data": {"subject": "s", "value": 1}}
    for manifest in (OLD, NEW):
        assert read(manifest.first_intake(), event, "outcomes") == PlainOutcome(7, 0, "s", 1)
        assert isinstance(read(manifest.first_intake(), event), Invalid)


def test_a_pause_turns_away_only_new_subjects_and_they_can_come_again():
    engine = new_engine()
    [first] = engine.handle(e.arrival("old"))
    [action] = engine.handle(e.pause("p1", reason="no stock"))
    assert (action["action"], action["reason"]) == ("pause", "no stock")
    assert engine.handle(e.arrival("old")) == [first]
    events = [e.arrival("new"), e.arrival("tester") | {"forced": "a"}, e.outcome("old", 1)]
    assert e.reasons(e.handle_all(engine, [*events, e.boundary(1)])) == ["paused", "paused"]
    assert e.totals(engine.status()) == {"assigned": 1, "counted": 1, "pending": 0, "missing": 0}
    # The first pause again is a repeat, and does nothing.
    outputs = e.handle_all(engine, [e.resume("p2"), e.pause("p1"), e.arrival("new")])
    assert [each["type"] for each in outputs] == ["control", "assignment"]


@pytest.mark.parametrize(
    ("event", "reason"),
    [
        (e.restart("r"), "paused"),
        (e.finish("f", roll_out=True), "paused"),
        (e.finish("f"), "finished"),
    ],
)
def test_only_a_resume_ends_a_pause(event, reason):
    assert e.reasons(e.handle_all(new_engine(), [e.pause("p"), event, e.arrival("s")])) == [reason]
