"""Hosts an experiment's feeds on one of its workers, and gives their metrics."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from stream_alloc.engine.manifest import Manifest
from stream_alloc.experiment.wiring import Feed
from stream_alloc.flow.feed_mapping import Fate
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.jobs import until_one_ends
from stream_alloc.worker.counters import Counters
from stream_alloc.worker.feeds.enrolled import EnrolledSubjects
from stream_alloc.worker.feeds.reader import FeedContext, FeedReader, group_of

logger = logging.getLogger(__name__)

_LOOK_SECONDS = 0.25
_RETRY_SECONDS = 10


class FeedService:
    """Runs the feeds while `is_wanted`. If two workers do so for a moment, repeats count once."""

    def __init__(
        self,
        broker: Broker,
        manifest: Manifest,
        feeds: Sequence[Feed],
        counters: Counters,
        is_wanted: Callable[[], bool],
    ) -> None:
        self._enrolled, self._is_wanted = EnrolledSubjects(broker, manifest), is_wanted
        context = FeedContext(broker, manifest, self._enrolled, counters)
        groups: defaultdict[str, list[Feed]] = defaultdict(list)
        for feed in feeds:
            groups[group_of(feed)].append(feed)
        by_type = {
            kind: [each for each in groups.values() if each[0].type == kind]
            for kind in ("arrival", "outcome")
        }
        arrivals = [FeedReader(context, each) for each in by_type["arrival"]]
        outcomes = [FeedReader(context, each, arrivals) for each in by_type["outcome"]]
        self._readers = arrivals + outcomes

    async def run(self) -> None:
        while True:
            await self._until_wanted_is(True)
            try:
                jobs = [each.run() for each in self._readers]
                await until_one_ends(self._until_wanted_is(False), self._enrolled.run(), *jobs)
            except Exception:
                logger.exception("the feeds failed, and begin again in %d seconds", _RETRY_SECONDS)
                await asyncio.sleep(_RETRY_SECONDS)

    def collect(self) -> Iterator[Metric]:
        """Give the feeds' Prometheus metrics. Only the worker that hosts them has the gauges."""
        labels = ["topic", "name", "group"]
        records = CounterMetricFamily(
            "stream_alloc_feed_records", "Records that a feed has read", labels=[*labels, "fate"]
        )
        up = GaugeMetricFamily("stream_alloc_feed_up", "1 while a feed can run", labels=labels)
        lag = GaugeMetricFamily("stream_alloc_feed_lag_records", "Records unread", labels=labels)
        for reader in self._readers:
            values = [reader.feed.topic, reader.feed.name or "", group_of(reader.feed)]
            for fate in get_args(Fate):
                records.add_metric([*values, fate], reader.fates[fate])
            if self._is_wanted():
                up.add_metric(values, reader.is_up and not reader.fault)
                lag.add_metric(values, reader.lag)
        yield from (records, up, lag)

    async def _until_wanted_is(self, awaited: bool) -> None:
        while self._is_wanted() != awaited:
            await asyncio.sleep(_LOOK_SECONDS)
