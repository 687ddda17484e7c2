"""The batch clock. Every worker sends each tick, and all but the first copy are dropped by id."""

import asyncio
import math
import time
from datetime import UTC, datetime

import msgspec

from stream_alloc.flow.output_buffer import CONTROL, OutputRecord
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.publisher import publish
from stream_alloc.kafka.retry import retry_with_backoff


def next_tick(now: float, period: float) -> float:
    """Ticks fall on whole periods since 1970, so "1d" is midnight UTC."""
    return (math.floor(now / period) + 1) * period


def boundary_at(tick: float) -> bytes:
    stamp = datetime.fromtimestamp(tick, UTC).isoformat(timespec="milliseconds")
    return msgspec.json.encode({"type": "boundary", "id": f"clock {stamp}"})


async def run_clock(broker: Broker, period: float) -> None:
    """A tick that is missed stays missed: catching up would cut outcomes' deadlines short."""
    grace = min(period / 2, 60)

    async def send_ticks() -> None:
        async with broker.producer(request_timeout_ms=5000) as producer:
            while True:
                tick = next_tick(time.time(), period)
                while (wait := tick - time.time()) > 0:
                    await asyncio.sleep(min(wait, 1))  # the wall clock can be set meanwhile
                if -wait < grace:
                    await publish(
                        producer, broker, {CONTROL: [OutputRecord(None, boundary_at(tick))]}
                    )

    await retry_with_backoff("the batch clock", send_ticks)
