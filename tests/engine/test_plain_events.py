"""The quick reading of plain events gives what the grammar gives, for any text."""

from itertools import product

import pytest

from stream_alloc.engine.editions import intake_of
from stream_alloc.engine.intake import Intake
from stream_alloc.engine.items import PlainArrival, PlainOutcome
from stream_alloc.inputs.kinds import ANY_TOPIC
from tests.support import events as e

SUBJECTS = [
    *('"s"', '" s "', '" "', '""', "42", "4.0", "null", '"null"', '"e\\u0301"', '"\\ud800"'),
    *('"a\\u0000"', f'"{"é" * 256}"', f'"{"s" * 257}"', '"a", "subject": "b"'),
    '"ABCDEFAB-1234-1234-1234-ABCDEFABCDEF"',
]
VALUES = [
    *("0", "-0", "-0.0", "1", "1E0", "0.1", "0.30000000000000004", "1e-400", "1e400", "2", "true"),
    *("null", '"1"', "NaN", "01", "1.", "9007199254740993", "1" + "0" * 30, "[1]", "{}"),
    *('"a"', '"\\ud800"', "[" * 40 + "]" * 40, '1, "x": 0', '1, "value": 0'),
]
TYPES = ["", '"type": "arrival", ', '"type": "outcome", ', '"type": null, ']
TYPES += [f'"id": {id}, ' for id in ('"i"', '" "', '""', "7", "null")]
DESIGNS = [
    {"covariates": {"x": {"cuts": [0.1, 9007199254740992], "allow_missing": True}}},
    {"covariates": {"x": {"levels": [0, 1, "a"], "allow_other": True}}},
    {"covariates": {"x": {"levels": [0, 1], "use": "balance"}}, "outcome": {"combine": "sum"}},
    {"enrolment": {"traffic": 0.5}, "outcome": {"range": [-1, 1e30]}},
    {"outcome": {"range": [-1, 1e30]}, "outcomes": {"n": {"missing": 0}}},
]


def bodies():
    pairs = [*product(SUBJECTS, VALUES[:1]), *product(SUBJECTS[:1], VALUES)]
    for type, (subject, value) in product(TYPES, pairs):
        for rest in ("", f', "value": {value}', f', "covariates": {{"x": {value}}}'):
            yield f'{{{type}"subject": {subject}{rest}}}'.encode()
    yield from (b'{"subject": "\xff", "value": 1}', b'{"subject": "s", "value": 1} x', b"")
    yield b'{"subject": "s", "value": 1%s}' % (b" " * 70_000)


@pytest.mark.parametrize("design", DESIGNS)
def test_it_agrees_with_the_grammar(design):
    intake, kinds = intake_of(e.experiment(edition=2, **design)), set()
    for body, topic in product(bodies(), ["arrivals", "outcomes", ANY_TOPIC]):
        quick, slow = intake.read(body, topic, 0, 7), Intake.read(intake, body, topic, 0, 7)
        assert repr(quick) == repr(slow), (body, topic)  # which tells -0.0 from 0.0
        kinds.add(type(quick))
    assert {PlainArrival, PlainOutcome} <= kinds or "combine" in design["outcome"]
