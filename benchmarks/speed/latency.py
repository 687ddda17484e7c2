"""From sending an arrival to reading its assignment, at a steady 1,000 events a second."""

import gc
import json
import time
from contextlib import ExitStack, closing
from itertools import chain, islice
from statistics import median, quantiles

import psutil
from confluent_kafka import OFFSET_END, Consumer, Producer, TopicPartition
from scipy.stats import quantile_test

from benchmarks.speed.rig import EDITIONS, Contender
from benchmarks.speed.streaming import STORES
from benchmarks.speed.workload import PARTITIONS, batches

RATE, SECONDS, WARM_UP_TURNS, TURNS = 1000, 3, 3, 40


def latency(servers, report, subjects):
    """The contenders take short turns, so that a slow spell of the machine falls on all of them."""
    kinds = [("bare", 2)] + [(store, each) for store in STORES for each in EDITIONS]
    delays = {kind: [] for kind in kinds}
    with ExitStack() as stack:
        timers = {kind: _Timer(stack, servers, *kind) for kind in kinds}
        psutil.cpu_times_percent()
        for number in range(-WARM_UP_TURNS, TURNS):
            for kind in reversed(kinds) if number % 2 else kinds:
                delays[kind] += [timers[kind].turn()] * (number >= 0)
        stolen = psutil.cpu_times_percent().steal
    report.figure("time that the machine's host took", f"{stolen:.1f}%, which adds to every delay")
    p99s = {kind: list(map(_p99, turns)) for kind, turns in delays.items()}
    for kind, turns in delays.items():
        everyone = list(chain.from_iterable(turns))
        label = "bare" if kind[0] == "bare" else f"{kind[0]}, edition {kind[1]}"
        report.figure(
            f"latency, {label}",
            f"median {median(everyone):.1f} ms, p99 {median(p99s[kind]):.1f} ms in the median turn "
            f"and {_p99(everyone):.1f} ms over all",
        )
    for store in STORES:
        # Two figures count as equal if they differ by at most 10%.
        for name, peer, *bounds in (("bare", kinds[0], 5, 3), ("edition 1", (store, 1), 1.1)):
            ratios = [
                ours / theirs for ours, theirs in zip(p99s[store, 2], p99s[peer], strict=True)
            ]
            low, high = quantile_test(ratios).confidence_interval()
            report.ratio(f"p99 latency, {store}, edition 2 / {name}", median(ratios), *bounds)
            report.figure("  its 95% interval", f"{low:.3g} to {high:.3g}")


def _p99(delays):
    return quantiles(delays, n=100)[98]


class _Timer:
    """Keeps one contender running, and loads it when its turn comes."""

    def __init__(self, stack, servers, kind, edition):
        self._contender = contender = stack.enter_context(Contender(servers, kind, edition=edition))
        contender.launch()
        quick = contender.client | {"socket.nagle.disable": True}
        self._producer = Producer(quick | {"linger.ms": 0})
        self._consumer = stack.enter_context(closing(Consumer(quick | {"group.id": "timer"})))
        topic = contender.topic("assignments")
        self._consumer.assign([TopicPartition(topic, n, OFFSET_END) for n in range(PARTITIONS)])
        self._batches = batches((WARM_UP_TURNS + TURNS) * SECONDS * RATE // 2, size=RATE // 2)
        self._sent, self._delays = {}, []
        time.sleep(4)

    def turn(self):
        """Each arrival's delay, in milliseconds."""
        schedule, self._delays = list(self._schedule()), []
        gc.disable()
        began = time.perf_counter()
        for number, (suffix, body) in enumerate(schedule):
            self._listen(began + number / RATE)
            if suffix == "arrivals":
                self._sent[json.loads(body)["subject"]] = time.perf_counter()
            self._producer.produce(self._contender.topic(suffix), body)
        give_up = time.perf_counter() + 60
        while self._sent:
            assert time.perf_counter() < give_up, f"{len(self._sent)} arrivals got no answer"
            self._listen(time.perf_counter() + 0.05)
        gc.enable()
        assert not self._producer.flush(60)
        return self._delays

    def _listen(self, until):
        while (wait := until - time.perf_counter()) > 0:
            if record := self._consumer.poll(0):
                event = json.loads(record.value())
                if event["type"] != "outcome" and event["subject"] in self._sent:
                    began = self._sent.pop(event["subject"])
                    self._delays.append(1000 * (time.perf_counter() - began))
            else:
                time.sleep(min(wait, 0.0002))

    def _schedule(self):
        """Arrivals and outcomes in turn. Each second has a boundary, with arrivals behind it."""
        for batch in islice(self._batches, SECONDS):
            half = len(batch) // 2
            pairs = zip(batch[:half], batch[half:-1], strict=True)
            events = [(topic, body) for topic, _, body in chain.from_iterable(pairs)]
            yield from [*events[:half], (batch[-1][0], batch[-1][2]), *events[half:]]
