"""The batch clock. Every worker sends each tick, and all but the first copy are dropped by id."""

import asyncio
import math
import time
from collections.abc import Callable
from datetime import UTC, datetime

import msgspec
from aiokafka import ConsumerRecord

from stream_alloc.engine.intake import Intake
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.flow.intake_task import read_control
from stream_alloc.flow.output_buffer import CONTROL, OutputRecord
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.publisher import publish
from stream_alloc.kafka.retry import retry_with_backoff
from stream_alloc.kafka.tail import Tail
from stream_alloc.worker.runner import until_one_ends

_LOOK_SECONDS = 0.5


def next_tick(now: float, period: float) -> float:
    """Find the next tick. Ticks fall on whole periods since 1970, so "1d" is midnight UTC."""
    return (math.floor(now / period) + 1) * period


def boundary_at(tick: float) -> bytes:
    stamp = datetime.fromtimestamp(tick, UTC).isoformat(timespec="milliseconds")
    return msgspec.json.encode({"type": "boundary", "id": f"clock {stamp}"})


async def run_clock(broker: Broker, intake: Intake) -> None:
    """Send a boundary at every tick, if the experiment has a clock.

    A tick that is missed stays missed: catching up would cut outcomes' deadlines short. `intake` is
    the log's first. The clock reads the control topic, since an amendment can reset it.
    """

    can_be_amended = capabilities_of(intake.definition.experiment).takes_amendments

    def note(suffix: str, record: ConsumerRecord) -> None:
        nonlocal intake
        intake = read_control(intake, record).intake

    def period() -> float | None:
        is_known = tail.has_read_history or not can_be_amended
        return intake.definition.experiment.batch_seconds if is_known else None

    async def send_ticks() -> None:
        while not period():
            await asyncio.sleep(_LOOK_SECONDS)
        async with broker.producer(request_timeout_ms=5000) as producer:
            while True:
                if tick := await next_tick_in_time(period):
                    record = OutputRecord(None, boundary_at(tick))
                    await publish(producer, broker, {CONTROL: [record]})

    tail = Tail(broker, {"control": None}, note)
    jobs = [retry_with_backoff("the batch clock", send_ticks)]
    if can_be_amended:
        jobs.append(tail.run())
    await until_one_ends(*jobs)


async def next_tick_in_time(period: Callable[[], float | None]) -> float | None:
    """Wait for the next tick. Return None if it is long past by then, or the period changes."""
    if not (seconds := period()):
        await asyncio.sleep(_LOOK_SECONDS)
        return None
    tick = next_tick(time.time(), seconds)
    while (wait := tick - time.time()) > 0 and period() == seconds:
        await asyncio.sleep(min(wait, _LOOK_SECONDS))  # the wall clock can be set meanwhile
    return tick if period() == seconds and -wait < min(seconds / 2, 60) else None
