"""The monitor's Prometheus metrics. None is by bin: there can be millions of those."""

import time
from collections.abc import Iterable, Iterator, Mapping
from typing import get_args

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, PROCESS_COLLECTOR, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from stream_alloc.events import RejectionReason
from stream_alloc.monitor.alerts import FROM_THE_RESULTS, KINDS
from stream_alloc.monitor.feeds import MonitorFeed
from stream_alloc.monitor.view import OutcomeFigures, View

_PREFIX = "stream_alloc_monitor_"


def metrics_of(view: View, feed: MonitorFeed) -> Iterator[Metric]:
    """Work out one experiment's metrics from its view."""
    is_ready = feed.has_read_history
    yield GaugeMetricFamily(_PREFIX + "ready", "1 once it has read the history", _flag(is_ready))
    if not is_ready:  # half a history would raise false alarms
        return
    summary, outcomes = view.summary(time.time()), view.outcome_figures()
    in_force = dict.fromkeys((k for k in KINDS if outcomes or k not in FROM_THE_RESULTS), 0)
    in_force |= dict.fromkeys(summary["warnings"], 1)
    yield _by("warning", "1 while it is in force", "kind", in_force.items())
    yield _by("subjects", "In this season", "state", summary["totals"].items())
    rejections = [(each, summary["rejections"][each]) for each in get_args(RejectionReason)]
    yield _by("recent_rejections", "Among the latest 10,000", "reason", rejections)
    live = [worker["stages"] for worker in summary["workers"] if worker["live"]]
    lags = [
        (stage, sum(stages[stage]["lag"] or 0 for stages in live if stage in stages))
        for stage in sorted({stage for stages in live for stage in stages})
    ]
    yield _by("lag_records", "Records unread, over all workers", "stage", lags)
    traffic = summary["traffic"]["share"] if summary["traffic"] else 1
    model_age = summary["model"]["age"] if summary.get("model") else None
    for name, meaning, value in (
        ("workers", "Workers that are reporting", len(live)),
        ("paused", "1 while enrolment is paused", _flag(summary["paused"])),
        ("final", "1 once no subject or outcome is awaited", _flag(summary["final"])),
        ("traffic", "The share of subjects who may enrol", traffic),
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
    if outcomes:
        yield from _of_outcomes(outcomes)


def _of_outcomes(outcomes: OutcomeFigures) -> Iterator[Metric]:
    meaning = "Treatments that a guardrail has withdrawn in this season"
    yield GaugeMetricFamily(_PREFIX + "guardrail_withdrawals", meaning, outcomes.withdrawals)
    yield _by("outcome_batches", "Batches that are counted", "outcome", outcomes.batches.items())
    differences = GaugeMetricFamily(
        _PREFIX + "outcome_difference", "From the control", labels=["outcome", "treatment"]
    )
    for labels, difference in outcomes.differences.items():
        differences.add_metric(labels, difference)
    yield differences


def folder_metrics(is_up: Mapping[str, bool], broken_files: int) -> Iterator[Metric]:
    running = [(name, _flag(each)) for name, each in is_up.items()]
    yield _by("experiment_up", "0 while it cannot be run or followed", "experiment", running)
    yield GaugeMetricFamily(_PREFIX + "broken_files", "Files that cannot be used", broken_files)


def with_experiment(metrics: Iterable[tuple[str, list[Metric]]]) -> list[Metric]:
    """Merge the metrics of several experiments, and label each sample with its own."""
    merged: dict[str, Metric] = {}
    for experiment, families in metrics:
        for each in families:
            family = merged.setdefault(each.name, Metric(each.name, each.documentation, each.type))
            for sample in each.samples:
                labels = {"experiment": experiment, **sample.labels}
                family.add_sample(sample.name, labels, sample.value)
    return list(merged.values())


def metrics_page(metrics: list[Metric]) -> web.Response:
    body = generate_latest(_WithProcess(metrics))
    return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})


class _WithProcess(Collector):
    """Adds the process's own metrics to some that have been worked out."""

    def __init__(self, metrics: list[Metric]) -> None:
        self._metrics = metrics

    def collect(self) -> Iterable[Metric]:
        return [*PROCESS_COLLECTOR.collect(), *self._metrics]


def _flag(is_set: bool) -> int:
    return 1 if is_set else 0


def _by(name: str, meaning: str, label: str, values: Iterable[tuple[str, float]]) -> Metric:
    family = GaugeMetricFamily(_PREFIX + name, meaning, labels=[label])
    for key, value in values:
        family.add_metric([key], value)
    return family
