"""The server's Prometheus metrics. None names a treatment or a subject."""

from collections.abc import Callable, Iterator
from functools import cache

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from stream_alloc.http.catalogue import ServedExperiments

_PREFIX = "stream_alloc_http_"
_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)


class _ExperimentCollector(Collector):
    """Says at each scrape which experiments are running, under the names that workers use."""

    def __init__(self, experiments: ServedExperiments) -> None:
        self._experiments = experiments

    def collect(self) -> Iterator[GaugeMetricFamily]:
        files = self._experiments.files
        up = GaugeMetricFamily(
            "stream_alloc_experiment_up", "1 while it can take events", labels=["experiment"]
        )
        for name in files.experiments:
            up.add_metric([name], 1 if self._experiments.is_up(name) else 0)
        yield up
        meaning = "Experiment files that are passed over"
        yield GaugeMetricFamily("stream_alloc_broken_files", meaning, len(files.faults))


class Metrics:
    """Counts and times the requests."""

    def __init__(self, experiments: ServedExperiments) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        registry.register(_ExperimentCollector(experiments))
        turned_away = Counter(
            _PREFIX + "turned_away",
            "Evaluations of a flag for a subject who could not be enrolled",
            ["experiment", "reason"],
            registry=registry,
        )
        shared_outcomes = Counter(
            _PREFIX + "shared_outcomes",
            "Outcomes from /v1/outcomes. They are dropped if their subject is not enrolled",
            ["experiment", "state"],
            registry=registry,
        )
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
        self._turned_away, self._shared = cache(turned_away.labels), cache(shared_outcomes.labels)

    def gauge(self, name: str, meaning: str, read: Callable[[], float]) -> None:
        Gauge(_PREFIX + name, meaning, registry=self.registry).set_function(read)

    def count(self, experiment: str, route: str, status: int, seconds: float) -> None:
        self._requests(experiment, route, status).inc()
        self._seconds(route).observe(seconds)

    def count_turned_away(self, experiment: str, reason: str) -> None:
        self._turned_away(experiment, reason).inc()

    def count_shared_outcomes(self, experiment: str, delivered: int, dropped: int) -> None:
        self._shared(experiment, "delivered").inc(delivered)
        self._shared(experiment, "dropped").inc(dropped)
