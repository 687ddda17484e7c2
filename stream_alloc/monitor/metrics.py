"""The monitor's Prometheus metrics. None is by bin: there can be millions of those."""

import time
from collections.abc import Iterable, Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from stream_alloc.events import RejectionReason
from stream_alloc.monitor.alerts import KINDS
from stream_alloc.monitor.feeds import Feed
from stream_alloc.monitor.view import View

_PREFIX = "stream_alloc_monitor_"


def monitor_metrics(view: View, feed: Feed) -> CollectorRegistry:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_ViewCollector(view, feed))
    return registry


class _ViewCollector(Collector):
    """Works out the metrics from the view at each scrape."""

    def __init__(self, view: View, feed: Feed) -> None:
        self._view, self._feed = view, feed

    def collect(self) -> Iterator[Metric]:
        is_ready = self._feed.has_read_history
        yield GaugeMetricFamily(
            _PREFIX + "ready", "1 once it has read the history", _flag(is_ready)
        )
        if not is_ready:  # half a history would raise false alarms
            return
        summary = self._view.summary(time.time())
        in_force = [(kind, _flag(kind in summary["warnings"])) for kind in KINDS]
        yield _by("warning", "1 while it is in force", "kind", in_force)
        yield _by("subjects", "In this season", "state", summary["totals"].items())
        rejections = [(each, summary["rejections"][each]) for each in get_args(RejectionReason)]
        yield _by("recent_rejections", "Among the latest 10,000", "reason", rejections)
        live = [worker["stages"] for worker in summary["workers"] if worker["live"]]
        lags = [
            (stage, sum(stages[stage]["lag"] or 0 for stages in live if stage in stages))
            for stage in sorted({stage for stages in live for stage in stages})
        ]
        yield _by("lag_records", "Records unread, over all workers", "stage", lags)
        model_age = summary["model"]["age"] if summary.get("model") else None
        for name, meaning, value in (
            ("workers", "Workers that are reporting", len(live)),
            ("bins", "Bins that have had a subject", summary["occupied_bins"]),
            ("last_boundary_age_seconds", "Since the last boundary", summary["boundary_age"]),
            ("last_outcome_age_seconds", "Since the last outcome", summary["outcome_age"]),
            ("model_age_seconds", "Since the model in force took effect", model_age),
        ):
            if value is not None:
                yield GaugeMetricFamily(_PREFIX + name, meaning, value)
        if "treatments" in summary:
            active = [(each["name"], each["active_bins"]) for each in summary["treatments"]]
            yield _by("active_bins", "Bins in which it remains", "treatment", active)


def _flag(is_set: bool) -> int:
    return 1 if is_set else 0


def _by(name: str, meaning: str, label: str, values: Iterable[tuple[str, float]]) -> Metric:
    family = GaugeMetricFamily(_PREFIX + name, meaning, labels=[label])
    for key, value in values:
        family.add_metric([key], value)
    return family
