import json
from decimal import Decimal
from types import MappingProxyType

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_alloc import Engine
from tests.support.events import SECRET, arrival, boundary, experiment, outcome, reasons, withdraw

COVARIATES = {"age": {"range": [18, 110], "cuts": [65]}, "sex": {"levels": ["female", 1]}}
GOOD = {"age": 54, "sex": "female"}


@pytest.fixture
def engine():
    return Engine(experiment(covariates=COVARIATES), secret=SECRET)


def nested(depth):
    return json.loads("[" * depth + "]" * depth)


def circular():
    event = arrival("s", **GOOD)
    event["again"] = event
    return event


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        (b"not json", "not valid JSON"),
        ('{"subject": "Zoë"}'.encode("cp1252"), "not UTF-8, at byte 16"),
        (b"", "empty"),
        (None, "JSON object"),
        ([1], "JSON object"),
        (object(), "JSON object"),
        ({}, "type must be"),
        ({"type": "greeting"}, "type must be"),
        ({"type": ["arrival"]}, "type must be"),
        ({"type": "arrival", "covariates": GOOD}, "subject is missing"),
        *[
            (arrival(subject, **GOOD), "subject must be")
            for subject in ["", " ", None, True, 1.5, 1e300, 2.0**53, 10**300, "s" * 257, ["s"]]
        ],
        (arrival("\ud800", **GOOD), "not Unicode"),
        (arrival("s", age=54), "sex"),
        (arrival("s", age=54, sex="other"), "sex"),
        (arrival("s", age=float("nan"), sex="female"), "age"),
        (arrival("s", age=111, sex="female"), "age"),
        (arrival("s", age=10**400, sex="female"), "age"),
        ({"type": "arrival", "subject": "s", "covariates": [1]}, "covariates must be an object"),
        (arrival("s", **GOOD) | {"note": "x" * 65_536}, "65,536 bytes"),
        (arrival("s", **GOOD) | {"note": nested(32)}, "nested over 32"),
        (b"[" * 60_000, "nested over 32"),
        (circular(), "circular"),
        ({"type": "outcome", "subject": "s"}, "value is missing"),
        *[
            (outcome("s", value), "value must be")
            for value in [float("nan"), np.float32("nan"), float("inf"), "NaN", "high", [], 10**400]
        ],
        (b'{"type": "outcome", "subject": "s", "value": 1e999}', "value must be"),
        (outcome("s", 1.01), "value 1.01 is outside the range"),
        ({"type": "boundary"}, "id is missing"),
        ({"type": "withdraw", "id": "w"}, "treatment is missing"),
        (withdraw("w", "d"), "treatment 'd' is unknown"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_event_is_rejected_with_its_cause(engine, event, cause):
    [rejection] = engine.handle(event)
    assert rejection["reason"] == "invalid_event"
    assert cause in rejection["message"]
    assert rejection["source"] == {"topic": None, "partition": None, "offset": 1}
    assert len(rejection["event"]) <= 500
    assert engine.status() == []
    assert engine.handle(arrival("s", **GOOD))[0]["type"] == "assignment"


@pytest.mark.parametrize(
    "event",
    [
        arrival("42", age="54", sex=" Female "),
        arrival(42.0, **GOOD),
        arrival(np.int64(42), age=np.float32(54), sex=np.str_("female")),
        arrival(42, age=Decimal(54), sex="female", unused=float("nan")),
        MappingProxyType(arrival(42, **GOOD)),
        arrival(42, **GOOD) | {"note": nested(31), "brackets": '\\"' + "[" * 99, "x": object()},
        json.dumps(arrival(42, **GOOD)),
        b"\xef\xbb\xbf" + json.dumps(arrival(42, **GOOD)).encode(),
    ],
)
def test_other_spellings_are_the_same_arrival(engine, event):
    assert engine.handle(arrival(42, **GOOD)) == engine.handle(event)


def test_subjects_are_otherwise_exact(engine):
    subjects = [7, "007", "7 ", "a", "A"]
    given = [engine.handle(arrival(subject, **GOOD))[0] for subject in subjects]
    assert [each["subject"] for each in given] == ["7", "007", "7 ", "a", "A"]
    assert len({each["id"] for each in given}) == 5


def test_true_and_false_are_one_and_zero(engine):
    for subject, (first, second) in enumerate([(True, 1), (False, 0.0), ("0.5", 0.5)]):
        engine.handle(arrival(subject, **GOOD))
        assert engine.handle(outcome(subject, first)) == []
        assert engine.handle(outcome(subject, second)) == []
    [status] = engine.handle(boundary(1))
    assert sorted(each["mean"] for each in status["treatments"].values()) == [0, 0.5, 1]


json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["age", "sex"]), inner)
    ),
    max_leaves=4,
)
types = st.sampled_from(["arrival", "outcome", "boundary", "withdraw", "reinstate", "restart"])
fields = dict.fromkeys(["subject", "covariates", "value", "id", "treatment", "reason"], json_values)


@given(st.lists(st.binary() | st.fixed_dictionaries({"type": types}, optional=fields)))
def test_nothing_raises_and_every_output_is_strict_json(events):
    engine = Engine(experiment(covariates=COVARIATES), secret=SECRET)
    for event in events:
        outputs = engine.handle(event)
        assert json.loads(json.dumps(outputs, allow_nan=False)) == outputs
        assert not isinstance(event, bytes) or reasons(outputs) == ["invalid_event"]
