"""Measures each stage's lag, publishes heartbeats, and notices a stall."""

import asyncio
import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import msgspec
from aiokafka import AIOKafkaConsumer
from prometheus_client.core import Metric

from stream_alloc.events import Heartbeat, StageHealth
from stream_alloc.flow.output_buffer import Address, OutputRecord
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.publisher import publish
from stream_alloc.kafka.retry import cause_of, retry_with_backoff
from stream_alloc.stores.base import WriteRefused
from stream_alloc.worker.counters import Counters
from stream_alloc.worker.runner import Runner
from stream_alloc.worker.waits import Waits

HEARTBEAT_SECONDS = 2.0


class Stalled(Exception):
    """A stage stopped making progress although the broker was answering."""


@dataclass
class _Watch:
    """What we last saw of one runner."""

    runner: Runner[Any]
    lag: int | None = None
    events: int = 0
    rate: float = 0.0
    offsets: dict[Any, int] = field(default_factory=dict)
    progress: int = 0
    moved_at: float = 0.0


class Health:
    """Watches a worker's stages, for its probes, its metrics and its heartbeats."""

    def __init__(self, worker: str, counters: Counters, stall_timeout: float) -> None:
        self.counters = counters
        self.waits = Waits()
        self.is_final: Callable[[], bool] = lambda: False
        self.feed_metrics: Callable[[], Iterable[Metric]] = tuple
        self._worker = worker
        self._stall_timeout = stall_timeout
        self._watches: list[_Watch] = []
        self._answered_at = -math.inf
        self._scanned = 0
        # Of the published results, while this worker hosts the reporter.
        self.results_age: Callable[[], float | None] = lambda: None
        self.stuck: str | None = None  # why a stage keeps failing, once that is past the time-out

    @property
    def is_ready(self) -> bool:
        """Whether the broker answers and every stage is running its partitions."""
        answering = time.monotonic() - self._answered_at < 3 * HEARTBEAT_SECONDS
        return (
            answering and not self.stuck and all(watch.runner.is_ready for watch in self._watches)
        )

    def heartbeat(self) -> Heartbeat:
        now, counters = time.time(), self.counters
        return {
            "type": "heartbeat",
            "id": f"heartbeat:{self._worker}:{now:.3f}",
            "worker": self._worker,
            "time": now,
            "interval": HEARTBEAT_SECONDS,
            "stages": {watch.runner.name: _stage_health(watch) for watch in self._watches},
            "arrivals": counters.handled["arrivals"],
            "outcomes": counters.handled["outcomes"],
            "rejections": dict(counters.rejections),
            "batch": counters.batch,
            "last_boundary": counters.last_boundary,
            "last_outcome": counters.last_outcome,
            "matched_outcomes": counters.matched_outcomes,
            "unmatched_outcomes": counters.unmatched_outcomes,
            "results_age": self.results_age(),
        }

    async def run(self, broker: Broker, runners: Sequence[Runner[Any]]) -> None:
        self._watches = [_Watch(runner) for runner in runners]

        async def beat() -> None:
            async with broker.consumer() as consumer, broker.producer() as producer:
                answering_since = time.monotonic()
                while True:
                    await self._measure(broker, consumer)
                    record = OutputRecord(
                        self._worker.encode(), msgspec.json.encode(self.heartbeat())
                    )
                    await publish(producer, broker, {Address("health", 0): [record]})
                    # A slow answer is an outage too, and no stage is to blame for it.
                    if time.monotonic() - self._answered_at > 3 * HEARTBEAT_SECONDS:
                        answering_since = time.monotonic()
                    self._answered_at = time.monotonic()
                    self._check_for_stall(answering_since)
                    await asyncio.sleep(HEARTBEAT_SECONDS)

        await retry_with_backoff("the heartbeat", beat)

    async def _measure(self, broker: Broker, consumer: AIOKafkaConsumer) -> None:
        wanted = [broker.partition(key) for watch in self._watches for key in watch.runner.tasks]
        ends = await consumer.end_offsets(wanted)
        now = time.monotonic()
        for watch in self._watches:
            runner = watch.runner
            offsets = {broker.partition(key): task.offset for key, task in runner.tasks.items()}
            lag = sum(max(0, ends.get(key, 0) - offset) for key, offset in offsets.items())
            events = sum(self.counters.handled[topic] for topic in runner.topics)
            if not lag or (offsets, runner.progress) != (watch.offsets, watch.progress):
                watch.moved_at = now
            if runner.is_ready and not lag and runner.progress == watch.progress:
                runner.failure = None  # it is idle
            elif not runner.is_ready and broker.scanned > self._scanned:
                runner.last_alive = max(runner.last_alive, now)  # a scan comes before its tasks
            watch.rate = (events - watch.events) / (now - self._answered_at)
            watch.offsets, watch.events, watch.progress = offsets, events, runner.progress
            # What is held at a barrier waits for another worker, so it is lag but no stall.
            watch.lag = lag + runner.held if offsets or runner.is_ready else None
        self._scanned = broker.scanned

    def _check_for_stall(self, answering_since: float) -> None:
        timeout, stuck = self._stall_timeout, None

        def is_long_past(moment: float) -> bool:
            return time.monotonic() - max(answering_since, moment) > timeout

        for watch in self._watches:
            runner = watch.runner
            stalled = f"the {runner.name} has made no progress for {timeout:g} s"
            if is_long_past(min(watch.moved_at, runner.last_alive)):
                raise Stalled(stalled)
            if runner.failure and is_long_past(runner.failure.since):
                stuck = f"{stalled}: {cause_of(runner.failure.latest)}"
                # A server that is down is waited for. One that is up and refuses needs a person.
                if isinstance(runner.failure.latest, WriteRefused):
                    raise Stalled(stuck)
        self.stuck = stuck


def _stage_health(watch: _Watch) -> StageHealth:
    return {
        "ready": watch.runner.is_ready,
        "partitions": len(watch.runner.tasks),
        "lag": watch.lag,
        "events": watch.events,
        "rate": round(watch.rate, 1),
    }
