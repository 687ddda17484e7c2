"""Starts a contender on a backlog, and measures it until it has caught up."""

import json
import re
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import psutil
from confluent_kafka import Consumer, TopicPartition

from benchmarks.speed.workload import PARTITIONS, TRIAL
from stream_alloc.analysis.published import RESULTS_KEY
from stream_alloc.policy import Bins
from tests.support.site import Site, Worker, eventually

PEERS = ("bare", "faust", "quix")
EDITIONS = (1, 2)


@dataclass
class Cost:
    cpu: float
    seconds: float
    peak_bytes: int
    events: int

    def beyond(self, start_up):
        events = self.events - start_up.events
        return Cost(
            self.cpu - start_up.cpu, self.seconds - start_up.seconds, self.peak_bytes, events
        )

    @property
    def cpu_per_event(self):
        return 1e6 * self.cpu / self.events

    @property
    def rate(self):
        return self.events / self.seconds


def cpu_seconds(pid):
    return sum(psutil.Process(pid).cpu_times()[:2])


def peak_bytes(pid):
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return 1024 * int(found[1]) if found else 0


def folder_bytes(*folders):
    """Blocks on disk, since Kafka's index files are sparse."""
    return sum(512 * file.stat().st_blocks for folder in folders for file in folder.rglob("*"))


class Contender(Site):
    """A peer, or our worker with the store "rocksdb" or "redis"."""

    def __init__(self, servers, kind, **changes):
        super().__init__(servers.kafka.address, servers.folder, **TRIAL | changes)
        self.kind, self.options = kind, ()
        self.store = servers.redis.url if kind == "redis" else self.rocksdb(self.name)
        self.create_topics("--partitions", PARTITIONS)
        self._probe = Consumer(self.client | {"group.id": "probe"})
        self._sent = self._unmeasured = self._boundaries = 0

    def fill(self, batches):
        for batch in batches:
            for topic, bin, body in batch[:-1]:
                # The peers keep state by key. We need none, and would ignore it.
                self.producer.produce(
                    self.topic(topic), body, bin if self.kind in PEERS[1:] else None
                )
            self.flush()
            self.producer.produce(self.topic("control"), batch[-1][2])
            self.flush()
            time.sleep(0.001)
            self._sent += len(batch) - 1
            self._unmeasured += len(batch) - 1
            self._boundaries += 1
        return self

    def launch(self):
        if self.kind not in PEERS:
            return self.start(self.store, "--session-timeout", 10, *self.options)
        program = [sys.executable, "-m", "benchmarks.speed.peers"]
        arguments = [self.kind, self.broker, self.name, self.folder / self.name]
        self.workers.append(Worker(arguments, self.folder / f"{self.name}.log", {}, program))
        return self.workers[-1]

    def drain(self, caught_up=None):
        """The whole cost of a new process, start-up included."""
        began, worker = time.perf_counter(), self.launch()
        caught_up = caught_up or self._caught_up
        eventually(lambda: caught_up(worker.alive()), self.kind, 1800, longest_pause=0.05)
        seconds, pid = time.perf_counter() - began, worker.process.pid
        cost = Cost(cpu_seconds(pid), seconds, peak_bytes(pid), self._unmeasured)
        self._unmeasured = 0
        worker.kill() if self.kind in PEERS else worker.stop()
        return cost

    def report(self):
        """Measure a new worker's reporter, until its results cover the last boundary."""
        began, worker = time.perf_counter(), self.launch()
        eventually(lambda: worker.alive() and self._has_reported(), "the results", patience=1800)
        [child] = psutil.Process(worker.process.pid).children()
        seconds = time.perf_counter() - began
        cost = Cost(cpu_seconds(child.pid), seconds, peak_bytes(child.pid), self._unmeasured)
        self._unmeasured = 0
        worker.stop()
        return cost

    def _has_reported(self):
        published = [each for each in self.records("results") if each.key() == RESULTS_KEY]
        if not published:
            return False
        return json.loads(published[-1].value())["as_of"]["batch"] > self._boundaries

    def length(self, suffix):
        count = PARTITIONS if suffix == "assignments" else 1
        partitions = (TopicPartition(self.topic(suffix), n) for n in range(count))
        return sum(self._probe.get_watermark_offsets(each, 30)[1] for each in partitions)

    def _caught_up(self, _):
        time.sleep(0.03)
        if self.kind in PEERS:
            return self.length("assignments") >= self._sent
        # The last boundary counts the last outcomes of every bin, and so ends in each one's status.
        last = b'"batch":%d,' % self._boundaries
        bins = len(Bins(self.experiment))
        return len({r.key() for r in self.records("status")[-2000:] if last in r.value()}) == bins
