"""From sending an arrival to reading its assignment, at a steady 1,000 events a second."""

import gc
import json
import time
from statistics import median, quantiles

from confluent_kafka import OFFSET_END, Consumer, Producer, TopicPartition

from tests.benchmarks.speed.rig import EDITIONS, Contender, cpu_seconds
from tests.benchmarks.speed.streaming import STORES
from tests.benchmarks.speed.workload import PARTITIONS, batches

RATE, WARM_UP_SECONDS, SECONDS, ROUNDS = 1000, 5, 15, 7


def latency(servers, report, subjects):
    """The contenders take turns, so that a slow spell of the machine falls on all of them."""
    runs = {("bare", 2): []} | {(store, each): [] for store in STORES for each in EDITIONS}
    measure(servers, "rocksdb", 1)  # a new broker is slow until its code is compiled
    for number in range(ROUNDS):
        for kind in reversed(runs) if number % 2 else runs:
            runs[kind].append(measure(servers, *kind))
    p99 = {}
    for kind, found in runs.items():
        middle, p99[kind], load = map(median, zip(*found, strict=True))
        each = ", ".join(f"{run[1]:.1f}" for run in found)
        figures = (
            f"median {middle:.1f} ms, p99 {p99[kind]:.1f} ms (of {each}), {load:.0%} of a core"
        )
        label = "bare" if kind[0] == "bare" else f"{kind[0]}, edition {kind[1]}"
        report.figure(f"latency, {label}", figures)
    for store in STORES:
        report.ratio(f"p99 latency, {store} / bare", p99[store, 2] / p99["bare", 2], 5, 3)
        report.ratio(
            f"p99 latency, {store}, edition 2 / edition 1", p99[store, 2] / p99[store, 1], 1
        )


def measure(servers, kind, edition):
    with Contender(servers, kind, edition=edition) as contender:
        worker = contender.launch()
        producer = Producer(contender.client | {"linger.ms": 0, "socket.nagle.disable": True})
        consumer = Consumer(contender.client | {"group.id": "timer", "socket.nagle.disable": True})
        topic = contender.topic("assignments")
        consumer.assign([TopicPartition(topic, n, OFFSET_END) for n in range(PARTITIONS)])
        time.sleep(4)
        sent, delays = {}, []

        def listen(until):
            while (wait := until - time.perf_counter()) > 0:
                if record := consumer.poll(0):
                    event = json.loads(record.value())
                    if event["type"] != "outcome" and event["subject"] in sent:
                        delays.append(1000 * (time.perf_counter() - sent.pop(event["subject"])))
                else:
                    time.sleep(min(wait, 0.0002))

        schedule = _schedule()
        gc.disable()
        began, cpu = time.perf_counter(), cpu_seconds(worker.process.pid)
        for number, (suffix, body) in enumerate(schedule):
            listen(began + number / RATE)
            if suffix == "arrivals" and number >= WARM_UP_SECONDS * RATE:
                sent[json.loads(body)["subject"]] = time.perf_counter()
            producer.produce(contender.topic(suffix), body)
        load = (cpu_seconds(worker.process.pid) - cpu) / (time.perf_counter() - began)
        listen(time.perf_counter() + 2)
        gc.enable()
        consumer.close()
        assert not sent, f"{len(sent)} arrivals got no answer"
        return median(delays), quantiles(delays, n=100)[98], load


def _schedule():
    """Arrivals and outcomes in turn, and a boundary every second."""
    events = []
    for batch in batches((WARM_UP_SECONDS + SECONDS) * RATE // 2, size=RATE // 2):
        half = len(batch) // 2
        mixed = [event for pair in zip(batch[:half], batch[half:-1], strict=True) for event in pair]
        events += [(topic, body) for topic, _, body in [*mixed, batch[-1]]]
    return events
