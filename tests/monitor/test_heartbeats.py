"""The warnings about silence. Time is an argument, so none of these waits."""

import pytest

from stream_alloc import Engine
from stream_alloc.monitor.alerts import warnings
from tests.monitor.trials import START, Watcher, heartbeat, run_trial
from tests.support.events import SECRET, arrival, boundary, experiment, handle_all

MINUTE, HOUR, DAY = 60, 3600, 86_400
HOURLY = experiment(batches={"every": "1h"}, outcome={"deadline": "30d"})
MANUAL = experiment()


def awaiting(design, **silences):
    """A monitor that has known since START that outcomes are pending."""
    return Watcher(design, run_trial(design, 0, 1, 10), **silences)


def in_force(watcher, seconds):
    watcher.read(heartbeat(START + seconds))
    return watcher.warnings(START + seconds)


def note(watcher, field, times):
    watcher.read(*(heartbeat(START + time, **{field: START + time}) for time in times))


def test_the_operators_limit_on_silence_holds_until_an_outcome_comes():
    watcher = awaiting(HOURLY, outcome_silence=2 * HOUR)
    note(watcher, "last_outcome", [100])
    assert "outcomes_quiet" not in in_force(watcher, 2 * HOUR)
    assert "none for 2 hours, with 10 pending" in in_force(watcher, 2.1 * HOUR)["outcomes_quiet"]
    note(watcher, "last_outcome", [2.2 * HOUR])
    assert "outcomes_quiet" not in in_force(watcher, 2.3 * HOUR)


def test_it_still_holds_once_every_subject_has_missed_the_deadline():
    engine = Engine(MANUAL, SECRET)
    outputs = handle_all(engine, [arrival("s"), boundary(1), boundary(2)])
    watcher = Watcher(MANUAL, outputs, outcome_silence=5)
    assert "with 0 pending" in in_force(watcher, 6)["outcomes_quiet"]


def test_the_feed_is_not_blamed_when_nothing_is_pending_or_the_workers_are_down():
    finished = Watcher(MANUAL, run_trial(MANUAL, 0, 1, 10, delay=0), outcome_silence=5)
    assert not in_force(finished, DAY)
    watcher = awaiting(MANUAL, outcome_silence=5)
    assert not in_force(watcher, 4)
    assert list(warnings(watcher.seen, START + DAY, blind=False)) == ["no_workers"]
    assert list(in_force(watcher, 6)) == ["outcomes_quiet"]


@pytest.mark.parametrize(
    ("design", "silences", "boundaries", "still_fine", "too_long"),
    [
        (HOURLY, {}, [0], 62 * MINUTE, 70 * MINUTE),
        (HOURLY, {}, [], 62 * MINUTE, 70 * MINUTE),
        (MANUAL, {}, [-5 * DAY, -4 * DAY, -DAY, 0], 11 * DAY, 13 * DAY),
        (MANUAL, {"boundary_silence": HOUR}, [0], 59 * MINUTE, 61 * MINUTE),
    ],
)
def test_boundaries_are_missed(design, silences, boundaries, still_fine, too_long):
    watcher = Watcher(design, **silences)
    note(watcher, "last_boundary", boundaries)
    assert not in_force(watcher, 0) and not in_force(watcher, still_fine)
    assert list(in_force(watcher, too_long)) == ["boundaries_stopped"]


def test_two_boundaries_by_hand_set_no_rhythm():
    watcher = Watcher(MANUAL)
    note(watcher, "last_boundary", [0, 5])
    assert not in_force(watcher, 30 * DAY)
