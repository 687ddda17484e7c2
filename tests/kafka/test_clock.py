"""The batch clock, on a machine whose time is set."""

import json
from types import SimpleNamespace

import pytest

from stream_alloc.worker import clock
from stream_alloc.worker.clock import BatchClock, boundary_id

HOUR, START = 3600, 1_800_000_000 + 600


class Machine:
    """Its time passes only as the clock sleeps. `steps` sets it, after so many seconds."""

    def __init__(self, monkeypatch, steps):
        self.uptime, self._steps = 0.0, steps
        monkeypatch.setattr(clock, "_LOOK_SECONDS", 30)
        monkeypatch.setattr(clock, "time", self)
        monkeypatch.setattr(clock, "asyncio", SimpleNamespace(sleep=self._sleep))

    def time(self):
        return START + self.uptime + sum(by for at, by in self._steps.items() if at <= self.uptime)

    def monotonic(self):
        return self.uptime

    async def _sleep(self, seconds):
        self.uptime += max(0, seconds)

    async def ticks(self, batch_clock, count):
        """The minutes at which the boundaries come, by their ids."""
        found = {}
        for _ in range(count):
            id = json.loads(await batch_clock.next_boundary())["id"]
            found[id] = self.uptime / 60
        return found


@pytest.mark.parametrize(
    ("steps", "minutes"),
    [
        ({}, [50, 110, 170]),
        ({3001: -2}, [50, 110, 170]),
        ({4000: -400 * 24 * HOUR}, [50, 110, 170]),
        ({60: -400 * 24 * HOUR}, [50, 110, 170]),
        ({3600: 5 * HOUR + 600}, [50, 100, 160]),
    ],
)
async def test_batches_keep_their_length(monkeypatch, steps, minutes):
    ticks = await Machine(monkeypatch, steps).ticks(BatchClock(lambda: HOUR), 3)
    assert list(ticks.values()) == minutes


async def test_a_restart_after_the_clock_is_set_back_sends_no_used_id(monkeypatch):
    used = [boundary_id(START - 600 + n * HOUR) for n in range(48)]
    told, asking = BatchClock(lambda: HOUR), BatchClock(lambda: HOUR, used.__contains__)
    machine = Machine(monkeypatch, {})
    for id in (*used, "clock 9999-12-31T23:00:00.000+00:00", "clock", "2999-01-01"):
        told.note(id)
    following = boundary_id(START - 600 + 48 * HOUR)
    assert await machine.ticks(told, 1) == {following: 60}
    assert await machine.ticks(asking, 1) == {following: 120}
