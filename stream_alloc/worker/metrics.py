"""A worker's Prometheus metrics."""

import time
from collections.abc import Iterator, Mapping
from typing import get_args

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from stream_alloc.events import RejectionReason
from stream_alloc.worker.health import Health
from stream_alloc.worker.waits import Wait


def worker_metrics(health: Health) -> CollectorRegistry:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_HealthCollector(health))
    health.counters.observe_latency = Histogram(
        "stream_alloc_assignment_latency_seconds",
        "From the oldest input behind each group of assignments to the group's publication",
        buckets=(0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60, 600),
        registry=registry,
    ).observe
    return registry


class _HealthCollector(Collector):
    """Reads the worker's figures at each scrape."""

    def __init__(self, health: Health) -> None:
        self._health = health

    def collect(self) -> Iterator[Metric]:
        beat, counters = self._health.heartbeat(), self._health.counters
        yield GaugeMetricFamily(
            "stream_alloc_ready",
            "1 while Kafka answers and every stage is running",
            self._health.is_ready,
        )
        lag = GaugeMetricFamily("stream_alloc_lag_records", "Records unread", labels=["stage"])
        for name, stage in beat["stages"].items():
            if stage["lag"] is not None:
                lag.add_metric([name], stage["lag"])
        yield lag
        events = CounterMetricFamily("stream_alloc_events", "Input events read", labels=["type"])
        events.add_metric(["arrival"], beat["arrivals"])
        events.add_metric(["outcome"], beat["outcomes"])
        yield events
        yield CounterMetricFamily("stream_alloc_assignments", "Assignments", counters.assignments)
        yield CounterMetricFamily(
            "stream_alloc_dropped_outcomes",
            "Outcomes of subjects outside the traffic",
            counters.dropped_outcomes,
        )
        rejections = CounterMetricFamily("stream_alloc_rejections", "Rejections", labels=["reason"])
        for reason in get_args(RejectionReason):
            rejections.add_metric([reason], counters.rejections[reason])
        yield rejections
        yield CounterMetricFamily(
            "stream_alloc_stray_control_events",
            "Control events that did nothing, being on a partition other than 0",
            counters.handled["control"],
        )
        yield from _wait_metrics(self._health.waits.long)
        yield from self._health.feed_metrics()
        is_final = self._health.is_final()
        yield GaugeMetricFamily("stream_alloc_final", "1 once the results are final", is_final)
        if (age := self._health.results_age()) is not None:
            yield GaugeMetricFamily(
                "stream_alloc_results_age_seconds",
                "Since the published results were last up to date, on the worker that reports",
                age,
            )
        if counters.batch is not None:
            yield GaugeMetricFamily("stream_alloc_open_batch", "The open batch", counters.batch)
        if counters.last_boundary is not None and not is_final:
            yield GaugeMetricFamily(
                "stream_alloc_last_boundary_age_seconds",
                "Since the last boundary that acted was sent",
                time.time() - counters.last_boundary,
            )


def _wait_metrics(waits: Mapping[Wait, float]) -> Iterator[Metric]:
    barriers = GaugeMetricFamily(
        "stream_alloc_barrier_wait_seconds",
        "For how long a control event, and the arrivals behind it, have waited for a partition",
        labels=["stage", "waits_for"],
    )
    transactions = GaugeMetricFamily(
        "stream_alloc_open_transaction_seconds",
        "For how long one partition's events have waited behind an open transaction",
        labels=["partition"],
    )
    # A stage's partitions may wait for the same one, and then the longest wait stands.
    longest = {(wait.stage, wait.address): wait for wait in sorted(waits, key=waits.__getitem__)}
    for (stage, (topic, number)), wait in longest.items():
        if wait.holds_arrivals:
            barriers.add_metric([stage, f"{topic}/{number}"], waits[wait])
        else:
            transactions.add_metric([f"{topic}/{number}"], waits[wait])
    yield barriers
    yield transactions
