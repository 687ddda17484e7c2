"""Where the intake cuts a partition when two brokers' clocks may differ."""

import json

import pytest

from stream_alloc.engine.editions import intake_of
from stream_alloc.flow.commit import Progress
from stream_alloc.flow.intake_task import IntakeTask, read_control
from stream_alloc.flow.output_buffer import OutputBuffer, decode_envelope
from tests.flow.simulation import Record
from tests.support.events import arrival, boundary, experiment, pause, resume, withdraw

B, W, P, R = boundary("B"), withdraw("W", "a"), pause("P"), resume("R")


@pytest.mark.parametrize(
    ("controls", "end", "skew", "order"),
    [
        ({1000: B}, 4, 0, "999 1000 B 1100 1300"),
        ({1000: W}, 4, 0, "999 W 1000 1100 1300"),
        ({1000: B}, 4, 250, "999 1000 1100 B 1300"),
        ({1000: B}, 2, 250, "999 1000 B 1100 1300"),
        ({1000: W}, 4, 250, "999 W 1000 1100 1300"),
        ({1000: B, 1050: W}, 4, 250, "999 1000 B W 1100 1300"),
        ({1000: P}, 4, 250, "999 P 1000 1100 1300"),
        ({1000: P, 1100: R}, 4, 0, "999 P 1000 1100 R 1300"),
        ({2000: B}, 4, 0, "999 1000 1100 1300 B"),
        ({2000: B}, 5, 0, "999 1000 1100 1300"),
    ],
)
def test_the_cut(controls, end, skew, order):
    def records(events):
        pairs = enumerate(events.items())
        return [Record(n, time, None, json.dumps(event).encode()) for n, (time, event) in pairs]

    intake = intake_of(experiment(edition=2))
    buffer = OutputBuffer({"by-subject": 1, "assignments": 1})
    feed = IntakeTask(intake, ("arrivals", 0), 0, Progress(0))
    feed.feed(records({time: arrival(time) for time in (999, 1000, 1100, 1300)}), 4)
    for record in records(controls):
        feed.expect(read_control(intake, record), end, skew)
    feed.work(buffer)
    [sent] = buffer.records["by-subject", 0]
    names = [
        getattr(item, "subject", None) or item.id for item in decode_envelope(sent.value).items
    ]
    assert " ".join(names) == order
