"""Real workers, Kafka and Redis under a seeded series of faults."""

import random
import shutil
import signal
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import cycle, islice
from threading import Timer

import redis

from deploy.local import KafkaServer, RedisServer
from tests.chaos.verdict import DEADLINE, chaos_stream, judge
from tests.support.events import GROUPS, of_type
from tests.support.site import Site, eventually

SESSION_TIMEOUT = 3


class Storm:
    def __init__(self, folder, store, seed):
        self._folder, self._store, self._rng = folder, store, random.Random(seed)
        self._kafka, self._redis = KafkaServer(folder / "kafka"), RedisServer(folder / "redis")
        self._workers = {}  # by slot: a worker started in the same slot finds the same folder
        self._thaws = []
        self._allowed = 0.0  # the share of the stream that may have been sent by now
        self.faults = Counter()

    def run(self, subjects, faults):
        batches = chaos_stream(self._rng, subjects)
        kinds = [self.kill, self.freeze, self.scale_up, self.scale_down, self.delete_store]
        kinds += [self.restart_broker, *([self.kill_redis] if self._store == "redis" else [])]
        plan = list(islice(cycle([*kinds, self.kill, self.freeze, self.kill]), faults))
        self._rng.shuffle(plan)
        with ExitStack() as stack:
            stack.enter_context(self._kafka)
            stack.enter_context(self._redis)
            site = Site(
                self._kafka.address, self._folder, covariates=GROUPS, outcome={"deadline": DEADLINE}
            )
            self._site = stack.enter_context(site).create_topics("--partitions", 6)
            for _ in range(3):
                self.scale_up()
            sending = stack.enter_context(ThreadPoolExecutor(1)).submit(self._send, batches)
            stack.callback(setattr, self, "_allowed", 1.0)
            for number, fault in enumerate(plan, 1):
                self._wait_until_busy(number / (faults + 1))
                fault()
                self.faults[fault.__name__.replace("_", " ")] += 1
            self._allowed = 1.0
            sending.result()
            events = [event for batch in batches for event in batch]
            self._finish(len(of_type(events, "boundary")))
            return judge(site, events)

    def kill(self):
        slot = self._pick()
        self._workers[slot].kill()
        self._start(slot)

    def freeze(self):
        process = self._workers[self._pick()].process
        process.send_signal(signal.SIGSTOP)
        # It wakes as a zombie, perhaps in the middle of the next fault.
        self._thaws.append(Timer(SESSION_TIMEOUT + 3, process.send_signal, [signal.SIGCONT]))
        self._thaws[-1].start()

    def scale_up(self):
        if len(self._workers) > 3:
            self.scale_down()
        self._start(min(set(range(4)) - set(self._workers)))

    def scale_down(self):
        if len(self._workers) < 3:
            self.scale_up()
        worker = self._workers.pop(self._pick())
        eventually(lambda: worker.page("/healthz")[0] == 200)
        worker.stop()

    def delete_store(self):
        if self._store == "redis":
            with redis.Redis.from_url(self._redis.url) as client:
                client.flushall()
            return
        slot = self._pick()
        self._workers[slot].kill()
        shutil.rmtree(self._folder / f"slot-{slot}", ignore_errors=True)
        self._start(slot)

    def restart_broker(self):
        self._rng.choice([self._kafka.kill, self._kafka.stop])()
        self._kafka.start()

    def kill_redis(self):
        self._redis.kill()
        time.sleep(self._rng.uniform(0, 2))
        self._redis.start()

    def _pick(self):
        return self._rng.choice(sorted(self._workers))

    def _start(self, slot):
        url = self._redis.url if self._store == "redis" else self._site.rocksdb(f"slot-{slot}")
        self._workers[slot] = self._site.start(url, "--session-timeout", SESSION_TIMEOUT)

    def _send(self, batches):
        for number, batch in enumerate(batches):
            while number / len(batches) > self._allowed:
                time.sleep(0.01)
            self._site.send(*batch)
            time.sleep(0.1)

    def _wait_until_busy(self, share):
        """A fault should strike while assignments are flowing."""
        before = len(self._site.records("assignments"))
        self._allowed = share
        eventually(lambda: self._all_alive() and len(self._site.records("assignments")) > before)
        time.sleep(self._rng.uniform(0, 0.2))

    def _all_alive(self):
        return all(worker.alive() for worker in self._workers.values())

    def _finish(self, last_batch):
        for thaw in self._thaws:
            thaw.join()

        def done():
            batches = [status["batch"] for status in self._site.latest_status().values()]
            return self._all_alive() and batches == [last_batch] * 3

        eventually(done, "the last batch", patience=600)
        for worker in self._workers.values():
            worker.ready()
        for worker in self._workers.values():
            worker.stop()
