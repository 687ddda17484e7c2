"""Real workers, Kafka and Redis under a seeded series of faults."""

import json
import random
import shutil
import signal
import time
from collections import Counter, defaultdict, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from itertools import cycle, islice
from threading import Timer

from tests.chaos.servers import PATIENCE, OneNode
from tests.chaos.streams import STREAMS
from tests.chaos.transactions import Transactions
from tests.chaos.verdict import judge
from tests.support.damage import HARMS
from tests.support.events import topic_of
from tests.support.model import partition_chooser
from tests.support.placement import as_placed
from tests.support.site import QUICK_SNAPSHOTS, Site, eventually

SESSION_TIMEOUT, PARTITIONS = 3, 6


class Storm:
    def __init__(self, folder, store, seed, servers=OneNode):
        self._folder, self._store, self._seed, self._rng = folder, store, seed, random.Random(seed)
        self._servers = servers(folder, seed)
        self._workers = {}  # by slot: a worker started in the same slot finds the same folder
        self._thaws = []
        self._harms = cycle([*HARMS, None])  # to the snapshots, when a disk is lost
        self._allowed = 0.0  # the share of the stream that may have been sent by now
        self._is_over = False
        self._sent, self._may_wait = [], set()  # each event's partition; the numbers of some
        self.faults = Counter()

    def run(self, edition, subjects, faults):
        servers, stream = self._servers, STREAMS[edition]("storm", self._seed, subjects)
        with ExitStack() as stack:
            stack.enter_context(servers.kafka)
            stack.enter_context(servers.redis)
            site = Site(servers.kafka.address, self._folder, **stream.table)
            stack.callback(site.close)
            self._site = site.create_topics("--partitions", PARTITIONS)
            for _ in range(3):
                self.scale_up()
            threads = stack.enter_context(ThreadPoolExecutor(3))
            stack.callback(setattr, self, "_is_over", True)
            # A broker's fault takes long, and the other faults go on meanwhile.
            self._kafka_fault = threads.submit(int)
            self._transactions = Transactions(site, threads, most=max(3, faults // 5))
            self._sending = threads.submit(self._send, stream.events)
            for number, fault in enumerate(self._plan(faults), 1):
                if fault in servers.kafka_faults:
                    self._kafka_fault.result()
                self._wait_until_busy(number / (faults + 1))
                if fault in servers.kafka_faults:
                    self._kafka_fault = threads.submit(fault, site)
                else:
                    fault()
                self.faults[name := fault.__name__.replace("_", " ")] += 1
                with (self._folder / "faults.log").open("a") as log:
                    print(time.strftime("%X"), number, name, file=log)
            self._allowed = 1.0
            self._kafka_fault.result()
            self._sending.result()
            self._finish()
            moved = self._place(stream)
            return judge(site, stream) | {
                "transactions": dict(self._transactions.ended),
                "placed late": moved,
                "snapshots restored": sum(each.log.count('"restored ') for each in site.workers),
            }

    def _plan(self, faults):
        """Each kind comes once before any comes twice, and the brokers' are spread out."""
        servers = self._servers
        redis = servers.redis_faults if self._store == "redis" else []
        others = [self.kill, self.freeze, self.scale_up, self.scale_down, self.delete_store, *redis]
        kinds = [*servers.kafka_faults, *others]
        kinds += islice(
            cycle([self.kill, self.freeze, *others]), 14 * len(servers.kafka_faults) - len(kinds)
        )
        chosen = list(islice(cycle(kinds), faults))
        plan = [fault for fault in chosen if fault in others]
        self._rng.shuffle(plan)
        brokers = [fault for fault in chosen if fault not in others]
        for number, fault in enumerate(brokers):
            plan.insert(number * faults // len(brokers), fault)
        return plan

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
        eventually(lambda: worker.page("/healthz")[0] == 200, "a worker to start", PATIENCE)
        worker.stop()

    def delete_store(self):
        if self._store == "redis":
            self._servers.empty_redis()
            return
        slot = self._pick()
        self._workers[slot].kill()
        shutil.rmtree(self._folder / f"slot-{slot}", ignore_errors=True)
        if harm := next(self._harms):
            for file in sorted(self._folder.glob("snapshots/*/*.zip")):
                with suppress(FileNotFoundError):  # a worker has outdated it
                    harm(file, random.Random(self._seed))
        self._start(slot)

    def _pick(self):
        return self._rng.choice(sorted(self._workers))

    def _start(self, slot):
        site, words = self._site, [self._servers.redis.url]
        if self._store == "rocksdb":
            words = [site.rocksdb(f"slot-{slot}"), "--snapshots", self._folder / "snapshots"]
        words += ["--session-timeout", SESSION_TIMEOUT]
        self._workers[slot] = site.start(*words, program=QUICK_SNAPSHOTS)

    def _send(self, events):
        site, counts = self._site, dict.fromkeys(("arrivals", "outcomes"), PARTITIONS)
        choose = partition_chooser(events, random.Random(self._seed), counts)
        transactions, held = self._transactions, None
        for number, event in enumerate(self._paced(events)):
            topic = topic_of(event)
            partition = 0 if topic == "control" else choose(event, topic)
            self._sent.append((topic, partition))
            if topic != "control":
                share, after = number / len(events), events[number + 1]
                is_last = topic == "outcomes" and topic_of(after) == "control"
                if is_last and transactions.send_last_outcome(event, partition, after, share):
                    held = topic, partition
                else:
                    site.produce(topic, event, partition=partition)
                if (topic, partition) == held:
                    self._may_wait.add(number)
                continue
            site.flush(PATIENCE)
            time.sleep(0.002)
            transactions.note_control(event, self._send_control(event))
            # A withdrawal or a pause has no allowance, so arrivals follow it at once.
            is_strict = event["type"] in ("withdraw", "pause")
            time.sleep(0 if is_strict else self._servers.pause_after_control)
        site.flush(PATIENCE)
        transactions.wait()

    def _send_control(self, event):
        """Return its offset, since the learner writes to the same topic."""
        site, reports = self._site, []
        site.producer.produce(
            site.topic("control"), json.dumps(event), on_delivery=lambda *news: reports.append(news)
        )
        site.flush(PATIENCE)
        [(error, record)] = reports
        assert error is None
        return record.offset()

    def _place(self, stream):
        """Have the model follow the log, where an open transaction has made an outcome late."""
        site, offsets, log = self._site, defaultdict(deque), defaultdict(list)
        offsets["control", 0] += self._transactions.controls
        for topic in ("arrivals", "outcomes"):
            for record in site.all_records(topic):
                offsets[topic, record.partition()].append(record.offset())
        for record in site.all_records("by-subject"):
            log[record.partition()].append((record.key(), record.value()))
        sources = [(*address, offsets[address].popleft()) for address in self._sent]
        may_wait = {sources[number] for number in self._may_wait}
        events, moved = as_placed(stream.events, sources, log.values(), may_wait)
        stream.expect(events)
        return moved

    def _paced(self, events):
        """A share for each fault, and a trickle all through a broker's, of up to half in all."""
        extra = 0
        for number, event in enumerate(events):
            if number % 10 == 0:
                time.sleep(0.01)
            while number - extra > self._allowed * (len(events) - extra) and not self._is_over:
                time.sleep(0.05)
                if not self._kafka_fault.done() and extra < len(events) / 2:
                    extra += 1
            if self._is_over:
                return
            yield event

    def _wait_until_busy(self, share):
        """A fault should strike while outputs are flowing."""

        def published():
            if self._sending.done():
                self._sending.result()
            return sum(len(self._site.records(topic)) for topic in ("assignments", "rejected"))

        before, self._allowed = published(), share
        eventually(lambda: self._all_alive() and published() > before, "outputs", PATIENCE)
        time.sleep(self._rng.uniform(0, 0.2))

    def _all_alive(self):
        return all(worker.alive() for worker in self._workers.values())

    def _finish(self):
        for thaw in self._thaws:
            thaw.join()
        self._site.caught_up(PATIENCE)
        for worker in self._workers.values():
            worker.ready()
        for worker in self._workers.values():
            worker.stop()
