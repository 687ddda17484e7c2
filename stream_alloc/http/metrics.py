"""The server's Prometheus metrics. None names a treatment or a subject."""

from collections.abc import Callable
from functools import cache

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_PREFIX = "stream_alloc_http_"
_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)


class Metrics:
    """Counts and times the requests."""

    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        requests = Counter(
            _PREFIX + "requests",
            "Requests answered",
            ["experiment", "route", "status"],
            registry=registry,
        )
        seconds = Histogram(
            _PREFIX + "request_seconds",
            "From a request's headers to its answer",
            ["route"],
            buckets=_SECONDS,
            registry=registry,
        )
        # Finding a child by its labels costs more than the counting.
        self._requests, self._seconds = cache(requests.labels), cache(seconds.labels)

    def gauge(self, name: str, meaning: str, read: Callable[[], float]) -> None:
        Gauge(_PREFIX + name, meaning, registry=self.registry).set_function(read)

    def count(self, experiment: str, route: str, status: int, seconds: float) -> None:
        self._requests(experiment, route, status).inc()
        self._seconds(route).observe(seconds)
