"""One experiment on a real broker: its worker processes, and a client that is not ours."""

import asyncio
import json
import os
import re
import signal
import sys
import time
import urllib.error
import urllib.request
import uuid
from collections import defaultdict
from contextlib import closing, suppress
from functools import cached_property, partial
from http.client import HTTPConnection

import tomli_w
from confluent_kafka import Consumer, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    OffsetSpec,
)

from stream_alloc import Experiment
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.offsets import committed
from tests.support import processes
from tests.support.events import SECRET, by_id, definition
from tests.support.processes import Forkable

COMMAND = Forkable([sys.executable, "-m", "stream_alloc"])
FRESH_COMMAND = list(COMMAND)  # a new interpreter, with its own imports and its own hash seed
TOPICS = {"arrival": "arrivals", "outcome": "outcomes"}
_IMPORTS = """
import asyncio, time
from stream_alloc.cli import main
from stream_alloc.engine.registry import Registry
from stream_alloc.worker import resume
from stream_alloc.worker.intake_runner import IntakeRunner
from stream_alloc.worker.stage_runner import StageRunner"""


def eventually(condition, what="the condition", patience=90, longest_pause=0.2):
    """The first true value. The limit only ends a test that would hang."""
    began = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - began
        assert waited < patience, f"gave up waiting for {what}"
        time.sleep(min(0.02 + waited / 10, longest_pause))  # asking takes CPU from the work
    return value


def command(*arguments, stdin=None, program=COMMAND, **variables):
    """Run the command in a process of its own, to its end."""
    return processes.run(program, arguments, _environment(variables), stdin or "")


def _environment(variables):
    return os.environ | {"STREAM_ALLOC_SECRET": SECRET} | variables


def patched(*lines):
    """A command line that runs these lines before the worker."""
    return Forkable([sys.executable, "-c", "\n".join([_IMPORTS, *lines, "main()"])])


QUICK_SNAPSHOTS = patched(
    "from stream_alloc.worker import snapshots",
    "snapshots.SHORTEST_PAUSE, snapshots._REST_FOR_EACH_SECOND = 0.5, 1",
)


def write_experiment(path, **changes):
    path.write_text(tomli_w.dumps(definition(**changes)))
    return path


class Worker:
    def __init__(self, arguments, log, variables, program=COMMAND):
        self._log = log
        environment = _environment(variables)
        with open(os.devnull) as nothing, log.open("w") as output:
            self.process = processes.start(program, arguments, environment, nothing, output, output)

    @property
    def log(self):
        return self._log.read_text()

    def page(self, path):
        url = eventually(lambda: re.search(r"http://127\.0\.0\.1:\d+", self.alive().log))[0]
        try:
            with urllib.request.urlopen(url + path, timeout=30) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return None, ""

    def alive(self):
        assert self.process.poll() is None, self.log
        return self

    def ready(self):
        eventually(lambda: self.page("/readyz")[0] == 200, "the worker to be ready")
        return self

    def exit_code(self):
        return self.process.wait(60)

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.exit_code() == 0, self.log

    def kill(self):
        self.process.kill()
        self.process.wait()


class Monitor(Worker):
    def __init__(self, site, *options, **variables):
        words = ["monitor", site.file, "--broker", site.broker, "--web-port", 0, *options]
        log = site.folder / f"monitor-{len(site.workers)}.log"
        super().__init__(words, log, {"STREAM_ALLOC_SECRET": ""} | variables)
        site.workers.append(self)

    @property
    def address(self):
        return eventually(lambda: re.search(r"127\.0\.0\.1:\d+", self.alive().log))[0]

    def get(self, path, method="GET", **headers):
        with closing(HTTPConnection(self.address, timeout=60)) as connection:
            connection.request(method, path, headers=headers)
            response = connection.getresponse()
            return response.status, response.read().decode()


class Site:
    def __init__(self, broker, folder, **changes):
        self.broker, self.folder = broker, folder
        self.name = changes.setdefault("name", f"t-{uuid.uuid4().hex[:10]}")
        self.file = write_experiment(folder / f"{self.name}.toml", **changes)
        self.experiment = Experiment.load(self.file)
        self.full_name = changes.get("prefix", "") + self.name
        self.workers = []
        self.client = {
            "bootstrap.servers": broker,
            "broker.address.family": "v4",
            "log_level": 0,
            "reconnect.backoff.max.ms": 500,
            # This moves it off a broker that is cut off from the controller.
            "topic.metadata.refresh.interval.ms": 2000,
        }
        self.producer = self._new_producer()
        self._readers = {}
        self._seen = defaultdict(list)
        self._undelivered = []

    def __enter__(self):
        return self

    def close(self):
        """End its workers and readers, and keep its topics."""
        for worker in self.workers:
            worker.kill()
            print(worker.log)  # shown when a test fails
        while self._readers:
            self._readers.popitem()[1].close()

    def __exit__(self, *_):
        self.close()
        # An error here would hide the test's own, and a broker that was left down keeps nothing.
        with suppress(KafkaException):
            topics = self.producer.list_topics(timeout=5).topics
            start = self.topic("")
            self.delete(*(each.removeprefix(start) for each in topics if each.startswith(start)))

    def topic(self, suffix):
        return f"{self.full_name}.{suffix}"

    def _new_producer(self):
        options = {"enable.idempotence": True, "linger.ms": 1, "request.timeout.ms": 5000}
        return Producer(self.client | options)

    @cached_property
    def admin(self):
        return AdminClient(self.client)

    def forget_topics(self):
        """A producer that has written to a deleted topic would ask after it, and have it made."""
        if hasattr(self.producer, "close"):  # the benchmarks' older client closes as it is dropped
            self.producer.close()
        self.producer = self._new_producer()

    def delete(self, *suffixes):
        self.forget_topics()
        names = set(map(self.topic, suffixes))
        for deletion in self.admin.delete_topics(list(names)).values() if names else ():
            deletion.result(30)
        eventually(lambda: not names & set(self.admin.list_topics(timeout=30).topics))

    def leaders(self):
        """By topic and partition, from our own client: librdkafka sticks to a cut-off broker."""

        async def read():
            async with Broker(self.broker, self.full_name).admin() as admin:
                return (await admin.latest_view(None)).partitions

        time.sleep(0.2)
        return asyncio.run(read())

    def leader(self, suffix, but=None):
        """Of partition 0, once it has one."""

        def other():
            found = self.leaders()[self.topic(suffix), 0].leader
            return found not in (but, -1) and found

        return eventually(other, f"a leader of {suffix}", 600)

    def is_in_sync(self):
        """Whether every partition on the cluster has all its copies."""
        return all(len(each.in_sync) == len(each.replicas) for each in self.leaders().values())

    def grow(self, suffix, count):
        [grown] = self.admin.create_partitions([NewPartitions(self.topic(suffix), count)]).values()
        grown.result(30)
        topic = self.topic(suffix)
        eventually(
            lambda: len(self.producer.list_topics(topic, 30).topics[topic].partitions) == count
        )
        if reader := self._readers.pop(suffix, None):
            reader.close()
            self._seen.pop(suffix, None)

    def settings(self, suffix):
        resource = ConfigResource("topic", self.topic(suffix))
        [described] = self.admin.describe_configs([resource]).values()
        return {name: entry.value for name, entry in described.result(30).items()}

    def configure(self, suffix, name, value):
        entry = ConfigEntry(name, str(value), incremental_operation=AlterConfigOpType.SET)
        resource = ConfigResource("topic", self.topic(suffix), incremental_configs=[entry])
        [altered] = self.admin.incremental_alter_configs([resource]).values()
        altered.result(30)
        eventually(lambda: self.settings(suffix)[name] == str(value))

    def rocksdb(self, name="store"):
        return f"rocksdb://{self.folder / name}"

    def command(self, name, *arguments, **options):
        return command(name, self.file, *arguments, "--broker", self.broker, **options)

    def create_topics(self, *arguments):
        done = self.command("create-topics", *arguments)
        assert done.returncode == 0, done.stderr
        return self

    def start(self, store=None, *arguments, program=COMMAND, **variables):
        store = store or self.rocksdb(f"store-{len(self.workers)}")
        log = self.folder / f"{self.name}-worker-{len(self.workers)}.log"
        words = ["worker", self.file, "--broker", self.broker, "--store", store]
        worker = Worker([*words, "--session-timeout", 6, *arguments], log, variables, program)
        self.workers.append(worker)
        return worker

    def produce(self, topic, body, **options):
        def note_failure(error, _):
            if error:
                self._undelivered.append(error)

        body = json.dumps(body) if isinstance(body, dict) else body
        if len(self.producer) >= 50_000:  # half of what its queue holds
            self.producer.flush(30)
        self.producer.produce(self.topic(topic), body, on_delivery=note_failure, **options)

    def flush(self, patience=120):
        assert self.producer.flush(patience) == 0 and not self._undelivered

    def send(self, *events):
        """With no keys. Each control event gets a millisecond of the broker's clock to itself."""
        for event in events:
            if event["type"] in TOPICS:
                self.produce(TOPICS[event["type"]], event)
                continue
            self.flush()
            time.sleep(0.002)
            self.produce("control", event, partition=0)
            self.flush()
            time.sleep(0.002)
        self.flush()

    def records(self, suffix):
        """Every record of the topic that has come so far."""
        reader = self._readers.get(suffix) or self._reader(suffix)
        while reader and (records := reader.consume(10_000, 0)):
            self._seen[suffix] += [record for record in records if not record.error()]
        return self._seen[suffix]

    def all_records(self, suffix):
        """Every record of the topic, up to its present end."""
        eventually(lambda: self._readers.get(suffix) or self._reader(suffix), f"the {suffix} topic")
        wanted = dict.fromkeys(self._readers[suffix].assignment(), OffsetSpec.latest())

        # Not from the reader, whose question would queue behind its own waiting fetch.
        def ends():
            with suppress(KafkaException):  # a new partition has no leader for a moment
                answers = self.admin.list_offsets(wanted, request_timeout=30)
                return {key.partition: answer.result().offset for key, answer in answers.items()}

        def has_reached(ends):
            self.records(suffix)
            # Not by counting records, since a transaction leaves offsets that hold none.
            positions = self._readers[suffix].position(list(wanted))
            return all(max(0, each.offset) >= ends[each.partition] for each in positions)

        eventually(partial(has_reached, eventually(ends, f"the end of the {suffix} topic")))
        return self.records(suffix)

    def events(self, suffix, at_least=0):
        """The topic's distinct events, once there are enough. Repeats must be identical."""
        self.all_records(suffix)
        eventually(lambda: len(self.records(suffix)) >= at_least, f"{at_least} {suffix}")
        while len(found := self._distinct(suffix)) < at_least:
            count = len(self.records(suffix))
            eventually(lambda n=count: len(self.records(suffix)) > n, f"{at_least} {suffix}")
        return found

    def latest_status(self):
        def revision(status):
            return [int(part) for part in status["id"].split(":")[-3:]]

        return {each["bin"]: each for each in sorted(self.events("status"), key=revision)}

    def status_when(self, condition):
        """Each bin's latest status, once the list of them meets the condition."""
        eventually(lambda: condition(list(self.latest_status().values())), "the status")
        return list(self.latest_status().values())

    def progress(self, stage):
        """What the stage has committed, by topic and partition."""

        async def read():
            broker = Broker(self.broker, self.full_name)
            async with broker.admin() as admin:
                return await committed(admin, broker, stage)

        return asyncio.run(read())

    def caught_up(self, patience=90):
        """Wait until each stage, in turn, has published all that its topics hold."""
        stages = {"intake": TOPICS.values(), "registry": ["by-subject"], "allocator": ["by-bin"]}
        controls = sum(record.partition() == 0 for record in self.all_records("control"))

        for stage, suffixes in stages.items():
            records = [(s, r) for s in suffixes for r in self.all_records(s)]
            # No stage reads the partition that an upgrade or a copy adds for its manifest.
            ends = {
                (s, r.partition()): r.offset() + 1 for s, r in records if r.key() != b"manifest"
            }

            def is_done(stage=stage, ends=ends):
                found = self.progress(stage)
                return all(
                    address in found
                    and found[address].offset >= end
                    and (stage != "intake" or found[address].passed.offset >= controls - 1)
                    for address, end in ends.items()
                )

            eventually(is_done, f"the {stage} to catch up", patience)

    def _distinct(self, suffix):
        return list(by_id(json.loads(each.value()) for each in self.records(suffix)).values())

    def _reader(self, suffix):
        topic = self.producer.list_topics(timeout=30).topics.get(self.topic(suffix))
        if topic and topic.partitions:
            options = {"group.id": "tests", "enable.auto.commit": False}
            reader = self._readers[suffix] = Consumer(self.client | options)
            reader.assign([TopicPartition(topic.topic, each, 0) for each in topic.partitions])
        return self._readers.get(suffix)
