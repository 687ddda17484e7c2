"""A table that is sent again, against what the engine then counts."""

import json

import pytest

from stream_alloc import Engine
from stream_alloc.client.changed_cells import ChangedCells
from stream_alloc.engine.editions import intake_of
from tests.support import events as e


class Sender:
    def __init__(self, combine):
        self._design = e.experiment(edition=2, outcome={"combine": combine, "range": [0, 100]})
        self.sent = []

    def send(self, *outcomes, correct=True):
        """Returns each changed cell's values."""
        table = [(row, json.dumps(each).encode()) for row, each in enumerate(outcomes)]
        changed = ChangedCells(intake_of(self._design), table, enumerate(self.sent))
        self.sent += [body for _, body in changed.events(correct=correct, reason=None)]
        return [(cell.before, cell.after) for cell in changed.found]

    def result(self):
        engine = Engine(self._design, e.SECRET)
        outputs = e.handle_all(engine, [e.arrival("s"), *self.sent, e.boundary(1), e.boundary(2)])
        [mean] = [c["mean"] for c in engine.status()[0]["treatments"].values() if c["assigned"]]
        return mean, e.reasons(outputs)


def test_a_cell_can_be_changed_and_changed_back():
    sender = Sender("first")
    found = [sender.send(e.outcome(" s", value)) for value in (None, 5, 5, 7, 5, 7, 7)]
    assert found == [[], [(None, 5)], [], [(5, 7)], [(7, 5)], [(5, 7)], []]
    assert sender.result() == (7, [])


def test_without_a_correction_the_first_value_stands_and_the_change_is_on_record():
    sender = Sender("first")
    sender.send(e.outcome("s", 5))
    assert sender.send(e.outcome("s", 7), correct=False) == [(5, 7)]
    assert sender.result() == (5, ["conflicting_outcome"])


@pytest.mark.parametrize("cell", [5, 9])
def test_a_table_does_not_undo_or_repeat_someones_correction(cell):
    sender = Sender("first")
    sender.send(e.outcome("s", 5))
    sender.sent.append(json.dumps(e.correction("s", "fix", 9)).encode())
    assert sender.send(e.outcome("s", cell)) == []
    assert sender.result() == (9, [])


@pytest.mark.parametrize(("combine", "total"), [("sum", 23), ("max", 11), ("last", 2)])
def test_a_correction_keeps_the_outcomes_of_other_tables(combine, total):
    sender = Sender(combine)
    sender.send(e.outcome("s", 30, id="january"))
    sender.send(e.outcome("s", 20, id="february"))
    assert sender.send(e.outcome("s", 10, id="january")) == [(30, 10)]
    assert sender.send(e.outcome("s", 2, id="march"), e.outcome("s", 11, id="february")) == [
        (20, 11)
    ]
    assert sender.result() == (total, [])
