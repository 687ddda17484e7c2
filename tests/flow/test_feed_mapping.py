"""What a feed makes of a topic's records, and what the experiment then counts."""

import json
from datetime import date
from typing import NamedTuple

import pytest
from cloudevents.core.bindings.kafka import to_binary_event
from cloudevents.core.v1.event import CloudEvent

from stream_alloc import Engine, Experiment
from stream_alloc.engine.editions import intake_of
from stream_alloc.experiment.reading import ExperimentError, validate
from stream_alloc.flow.feed_mapping import Conversion, FeedMapper
from stream_alloc.inputs.unmatched import UnmatchedAlarm
from tests.support import events as e
from tests.support.wrappers import DELETES, WRAPPERS, cloud_event, connect, debezium, framed, text

ARRIVED = 1_772_445_600_000  # 2026-03-02T10:00:00Z
UUID = "32833106-536e-45df-80b2-d002cc92d33d"
REVENUE = {"name": "revenue", "range": [0, 500], "combine": "sum", "missing": 0}
FIELDS = {"subject": "customer.id", "value": "total", "id": "number"}
ORDER = {"number": 7, "customer": {"id": "ann", "email": "private"}, "total": 20, "source": "web"}


class Record(NamedTuple):
    value: bytes | None
    key: bytes | None = None
    offset: int = 0
    timestamp: int = ARRIVED + 1000
    headers: tuple = ()
    partition: int = 0


def design(feed, **changes):
    feed = {"topic": "shop.orders", "type": "outcome", "fields": FIELDS} | feed
    table = e.definition(edition=2, **{"outcome": REVENUE} | changes, feeds=[feed])
    return validate(Experiment, table)


class Shop:
    """One feed of an experiment in which a few subjects are enrolled."""

    def __init__(self, feed=(), is_enrolling=True, **changes):
        self.experiment = design(dict(feed), **changes)
        enrolled = dict.fromkeys(["ann", "17", UUID], ARRIVED).get
        intake = intake_of(self.experiment)
        self._mapper = FeedMapper(
            self.experiment.feeds[0], intake, enrolled, is_enrolling=is_enrolling
        )

    def convert(self, body, **record):
        return self._mapper.convert(
            Record(text(body) if isinstance(body, dict) else body, **record)
        )

    def event(self, body, **record):
        conversion = self.convert(body, **record)
        assert conversion.fate == "sent", conversion
        return json.loads(conversion.event)

    def total(self, *events):
        """What the experiment counts for ann. It must find nothing to reject or to doubt."""
        engine = Engine(self.experiment, e.SECRET)
        arrival = e.arrival("ann") | {"time": ARRIVED}
        outputs = e.handle_all(engine, [arrival, *events, e.boundary(1), e.boundary(2)])
        assert not e.reasons(outputs) and not engine.results()["cautions"]
        cells = engine.status()[0]["treatments"].values()
        return next(cell["mean"] for cell in cells if cell["assigned"])


@pytest.mark.parametrize("wrap", [text, *WRAPPERS.values()], ids=["plain", *WRAPPERS])
def test_a_wrapped_record_counts_once_however_often_it_is_read(wrap):
    shop = Shop({"name": "revenue"})
    first, second = shop.event(wrap(ORDER)), shop.event(wrap(ORDER | {"number": 8, "total": "1.5"}))
    assert "private" not in json.dumps(first)
    assert shop.total(first, second, first, second) == 21.5


@pytest.mark.parametrize("delete", DELETES.values(), ids=DELETES)
def test_a_deletion_and_its_tombstone_are_skipped(delete):
    assert [Shop().convert(each).fate for each in (delete(ORDER), None)] == ["skipped"] * 2


@pytest.mark.parametrize(
    "fields", [FIELDS, {"subject": "customer.id", "value": "total"}], ids=["id", "key"]
)
def test_a_rows_update_replaces_its_value(fields):
    shop, changes = Shop({"fields": fields}), [("c", 1, 100), ("c", 2, 5), ("u", 1, 10)]
    events = [
        shop.event(
            debezium(op, after=ORDER | {"number": number, "total": total}),
            key=text(connect({"number": number})),
            offset=offset,
        )
        for offset, (op, number, total) in enumerate(changes)
    ]
    assert shop.total(*events) == shop.total(*events, *events) == 15


def test_a_row_that_nothing_identifies_is_not_counted_twice():
    shop = Shop({"fields": {"subject": "customer.id"}})
    assert "needs a key, or `id`" in shop.convert(debezium("u", after=ORDER)).message


@pytest.mark.parametrize(("combine", "total"), [("sum", 3), ("count", 3), ("first", 1)])
def test_with_no_value_and_no_id_each_record_counts_as_one(combine, total):
    shop = Shop({"fields": {"subject": "customer.id"}}, outcome=REVENUE | {"combine": combine})
    places = [{"offset": 0}, {"offset": 1}, {"offset": 1, "partition": 1}, {"offset": 1}]
    assert shop.total(*(shop.event(ORDER, **place) for place in places)) == total


@pytest.mark.parametrize(
    ("path", "record", "key", "subject"),
    [
        ("$key", {}, b"ann", "ann"),
        ("$key", {}, b'"ann"', "ann"),
        ("$key", {}, UUID.upper().encode(), UUID),
        ("$key", {}, text({"id": 17}), "17"),
        ("$key", {}, text(connect({"id": 17})), "17"),
        ("$key", {}, text(connect("ann")), "ann"),
        ("$key", {}, framed({"id": 17}), "17"),
        ("$key.user", {}, text({"shop": 1, "user": "ann"}), "ann"),
        ("a.b", {"a": {"b": 17.0}}, None, "17"),
        ("a.b", {"a.b": " ann "}, None, "ann"),
        ("a.b", {"a": '{"b": 17}'}, None, "17"),
        ("a.1.b", {"a": [{}, {"b": "ann"}]}, None, "ann"),
        ("after.who", debezium("c", after={"who": "ann"}), b"1", "ann"),
        ("subject", cloud_event({}, subject="ann"), None, "ann"),
    ],
)
def test_a_path_finds_the_subject(path, record, key, subject):
    assert Shop({"fields": {"subject": path}}).event(record, key=key)["subject"] == subject


def test_a_cloud_events_headers_can_be_mapped_and_chosen_by():
    shop = Shop({"fields": {"subject": "subject", "id": "id"}, "where": {"type": "paid"}})
    for kind, fate in [("paid", "sent"), ("viewed", "skipped")]:
        attributes = {"type": kind, "source": "/", "id": "1", "subject": "ann"}
        message = to_binary_event(
            CloudEvent(attributes | {"datacontenttype": "application/json"}, {"total": 1})
        )
        assert shop.convert(message.value, headers=list(message.headers.items())).fate == fate


@pytest.mark.parametrize(
    ("where", "fate"),
    [
        ({"source": "web"}, "sent"),
        ({"source": "app"}, "skipped"),
        ({"source": ["app", "web"], "total": "20"}, "sent"),
        ({"source": "web", "total": 21}, "skipped"),
        ({"customer": {"email": "private"}, "is_gift": False}, "sent"),
        ({"source": " WEB", "is_gift": 0, "total": 20.0}, "sent"),
        ({"is_gift": True}, "skipped"),
        ({"absent": "None"}, "skipped"),
    ],
)
def test_where_chooses_records(where, fate):
    assert Shop({"where": where}).convert(ORDER | {"is_gift": False}).fate == fate


@pytest.mark.parametrize(
    "customer", [{"id": "bob"}, {"id": "anonymous"}, {"id": None}, {"id": ""}, None]
)
def test_a_stranger_is_dropped_whatever_else_is_wrong(customer):
    conversion = Shop().convert({"customer": customer, "total": "lots"})
    assert conversion == Conversion("stranger", None, b"", "")


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (b"secret-id bought a hat", "not a JSON object"),
        (b'["secret-id"]', "not a JSON object"),
        (b"[" * 100_000, "not a JSON object"),
        (b"\0\0\0\0\1\x12secret-id", "Avro or Protobuf"),
        ({"user": "secret-id"}, "the subject at `customer.id` is missing"),
        ({"customer": {"id": ["secret-id"]}}, "must be a whole number, or text"),
        ({"customer": {"id": "secret-id" * 99}}, "must be a whole number, or text"),
        (debezium("c", after={"customer": {"id": "secret8="}}), "decimal.handling.mode"),
    ],
    ids=range(8),
)
def test_a_rejection_quotes_nothing_of_a_record_whose_subject_is_unknown(body, message):
    conversion = Shop().convert(body)
    assert conversion.fate == "rejected" and message in conversion.message
    assert "secret" not in repr(conversion)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"total": "lots"}, "the value at `total` must be a number, not 'lots'"),
        ({"total": float("nan")}, "must be a number"),
        ({"number": None}, "the id at `number` must be"),
        ({"number": " "}, "the id at `number` is empty"),
        ({"source": "x" * 2**21}, "over the limit"),
    ],
)
def test_a_subjects_faulty_record_is_rejected(change, message):
    conversion = Shop({"fields": FIELDS | {"by": "source"}}).convert(ORDER | change)
    assert (conversion.fate, conversion.subject) == ("rejected", "ann")
    assert message in conversion.message


def test_a_records_own_time_decides_only_under_a_window():
    feed = {"fields": FIELDS | {"time": "at"}}
    plain, timed = Shop(feed), Shop(feed, outcome=REVENUE | {"window": "1d"})
    before, after = ORDER | {"at": "2026-03-02T09:59:59Z"}, ORDER | {"at": "2026-03-02T10:00:00Z"}
    assert [each.convert(before).fate for each in (plain, timed)] == ["sent", "too_early"]
    early = {"timestamp": ARRIVED - 1}
    assert [each.convert(after, **early).fate for each in (plain, timed)] == ["too_early", "sent"]
    assert [each.convert(ORDER).fate for each in (plain, timed)] == ["sent", "rejected"]
    assert timed.total(timed.event(after, timestamp=ARRIVED + 10**9)) == 20
    assert Shop(outcome=REVENUE | {"window": "1d"}).event(ORDER)["time"] == ARRIVED + 1000


@pytest.mark.parametrize("since", [date(2026, 3, 3), "2026-03-02T19:00:00-05:00"])
def test_since_skips_what_was_written_or_happened_earlier(since):
    shop, midnight = (
        Shop({"since": since, "fields": FIELDS | {"time": "at"}}),
        ARRIVED + 14 * 3_600_000,
    )
    times = [(midnight, midnight), (midnight - 1, midnight), (midnight, midnight - 1)]
    fates = [shop.convert(ORDER | {"at": at}, timestamp=stamp).fate for at, stamp in times]
    assert fates == ["sent", "skipped", "skipped"]


VISITS = {"type": "arrival", "fields": {"subject": "who", "age": "profile.age"}}
COVARIATES = e.GROUPS | {"age": {"cuts": [40]}}


def test_an_arrival_takes_its_covariates_and_its_baseline_and_nothing_else():
    shop = Shop(VISITS, covariates=COVARIATES, outcome=REVENUE | {"baseline": "spent"})
    visit = {"who": "bob", "group": "x", "profile": {"age": 54}, "spent": 3, "email": "private"}
    covariates = {"group": "x", "age": 54, "spent": 3}
    assert shop.event(visit) == e.arrival("bob", **covariates) | {"time": ARRIVED + 1000}
    assert shop.event({"who": "ann"})["covariates"] == {}  # she has her assignment already
    for faulty in ({"group": "tv"}, {"group": "bob"}, {"profile": None}):
        conversion = shop.convert(visit | faulty)
        assert conversion.fate == "rejected" and "bob" not in repr(conversion)


def test_an_arrival_who_could_not_enrol_is_a_stranger():
    feed = {"type": "arrival", "fields": {"subject": "who"}}
    paused = Shop(feed, is_enrolling=False)
    assert [paused.convert({"who": who}).fate for who in ("ann", "bob")] == ["sent", "stranger"]
    ramped = Shop(feed, enrolment={"traffic": 0.3})
    engine = Engine(ramped.experiment, e.SECRET)
    admitted = [engine.handle(e.arrival(n))[0]["type"] == "assignment" for n in range(40)]
    assert [ramped.convert({"who": n}).fate == "sent" for n in range(40)] == admitted
    assert 0 < sum(admitted) < 40


@pytest.mark.parametrize(
    ("feed", "message"),
    [
        ({"topic": "shop orders"}, "is no topic's name"),
        ({"topic": "trial.outcomes"}, "this experiment's own topic"),
        ({"fields": {"value": "total"}}, "must say where the subject is"),
        ({"fields": FIELDS | {"vaule": "x"}}, "the nearest known field is 'value'"),
        ({"fields": {"subject": "$.customer.id"}}, "is not a path such as"),
        ({"name": "revenu"}, "the nearest known outcome is 'revenue'"),
        ({"name": "orders"}, "has no events of its own"),
        ({"type": "arrival", "name": "revenue"}, 'needs type = "outcome"'),
        ({"type": "arrival"}, "unknown field 'value'"),
        ({"where": {"status": []}}, "status must be text, a number"),
        ({"since": "last week"}, "must be a date such as"),
    ],
)
def test_a_mistake_in_a_feed_is_named(feed, message):
    orders = {"of": "revenue", "combine": "count", "range": [0, 9], "missing": 0}
    with pytest.raises(ExperimentError, match=f"feeds, item 1.*{message}"):
        design(feed, outcomes={"orders": orders})


@pytest.mark.parametrize(
    ("matched", "strangers", "traffic", "warns"),
    [
        (0, 50, 1, True),
        (5, 1000, 1, True),
        (0, 49, 1, False),
        (2, 100, 1, False),
        (20, 10**6, 1, False),
        (0, 900, 0.05, False),
        (0, 1000, 0.05, True),
    ],
)
def test_only_a_source_that_nearly_never_matches_is_warned_of(matched, strangers, traffic, warns):
    alarm, experiment = (
        UnmatchedAlarm("trial", "orders"),
        design({}, enrolment={"traffic": traffic}),
    )
    assert bool(alarm.check(experiment, None, matched, strangers)) == warns
    assert not alarm.check(experiment, None, matched, strangers + 1) or not warns
