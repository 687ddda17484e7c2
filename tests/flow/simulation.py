"""The real stages and commit order, on a make-believe cluster that a seed drives and breaks."""

import json
import random
import types
from collections import Counter, defaultdict, namedtuple
from functools import cache

import pytest

from stream_alloc.engine.items import Observe, Revise, ReviseFurther
from stream_alloc.engine.manifest import Manifest
from stream_alloc.engine.state import State
from stream_alloc.flow.commit import ControlPosition, Progress
from stream_alloc.flow.intake_task import IntakeTask, read_control, sender_number
from stream_alloc.flow.output_buffer import (
    BY_BIN,
    BY_SUBJECT,
    Address,
    OutputBuffer,
    decode_envelope,
)
from stream_alloc.flow.stage import AllocatorStage, RegistryStage, StageConfig
from stream_alloc.stores import StoreUnavailable
from stream_alloc.stores.memory import MemoryStore
from tests.support import events as e
from tests.support.dated_feed import clock_readings, dated_definition, dated_feed
from tests.support.edition2_model import Edition2Model
from tests.support.messy_feed import messy_definition, newest_feed
from tests.support.model import Model, partition_chooser

Record = namedtuple("Record", "offset timestamp key value headers", defaults=[()])
STAGES = {"intake": ("arrivals", "outcomes"), "registry": (BY_SUBJECT,), "allocator": (BY_BIN,)}
OUTPUTS = ("assignments", "decisions", "status", "rejected")
POLICIES = [
    {},
    {"expected_subjects": 10, "elimination": {"rule": "paper", "gamma": 0.003}},
    {"allocation": {"method": "thompson"}},
]


@types.coroutine
def pause(where):
    """Others may run here, and the caller may crash."""
    yield where


class FlakyStore(MemoryStore):
    def __init__(self, world):
        super().__init__()
        self._world, self._backup = world, {}

    def put(self, prefix, changes):
        self._world.maybe_fail("before a save")
        super().put(prefix, changes)
        try:
            self._world.maybe_fail("after a save")
        except StoreUnavailable:
            self.writes[prefix[:-1].decode()] += 1  # the write happened, though no one was told
            raise

    def fall_back(self):
        """Return to an earlier state, as Redis does to its last snapshot."""
        self.rows, self._backup = self._backup, dict(self.rows)
        for shard in self.writes:
            self.writes[shard] += 1


def edition1_case(seed, rng):
    deadline = rng.randint(0, 3)
    table = e.definition(
        covariates=e.GROUPS, outcome={"deadline": deadline}, **rng.choice(POLICIES)
    )
    events = e.messy_stream(seed, rng.randint(20, 150))
    events += [e.boundary(f"end {n}") for n in range(deadline + 1)]
    return _manifest(table, 1), events, Model(events, deadline)


def edition2_case(seed, rng):
    table = messy_definition(seed)
    events = newest_feed(seed, rng.randint(20, 200), table)
    manifest = _manifest(table, rng.choice([2, 3]))
    for _ in range(rng.randint(0, 2)):  # a second one is from a command that was run again
        events.insert(rng.randrange(len(events) // 2), json.loads(manifest.upgrade_event(3)))
    return manifest, events, Edition2Model(events, table, manifest.format)


def dated_case(seed, rng):
    table = dated_definition(seed)
    events = dated_feed(seed, rng.randint(20, 200), table)
    return _manifest(table, 3), events, Edition2Model(events, table)


def _manifest(table, format):
    """`Manifest.new` would spend most of a seed's time on the secret's fingerprint."""
    return Manifest(format, table.get("edition", 1), "a log", table, "a fingerprint", {})


class World:
    def __init__(self, seed, advance, case=edition1_case):
        self.rng = rng = random.Random(seed)
        self._advance = advance
        manifest, self.events, self._model = case(seed, rng)
        experiment = manifest.experiment()
        topics = ("arrivals", "outcomes", BY_SUBJECT, BY_BIN, "assignments")
        self.config = StageConfig(experiment, e.SECRET, {t: rng.randint(1, 3) for t in topics})
        self.intake = manifest.first_intake()
        # An intake never changes, so one that reads a record again would only give the same.
        self._read_control = cache(read_control)
        self.topics = defaultdict(list)
        self.committed = {}
        self.stores = [FlakyStore(self) for _ in range(rng.randint(1, 2))]
        self.faults = Counter()
        self.clock, self.fault_rate = 1, rng.choice([0.003, 0.02, 0.06])

    def run(self, storm=True):
        """Returns the faults that were injected, by kind."""
        groups = []
        for stage, topics in STAGES.items():
            addresses = [Address(t, n) for t in topics for n in range(self.config.partitions[t])]
            self.rng.shuffle(addresses)
            groups += [(stage, half) for half in (addresses[::2], addresses[1::2]) if half]
        if storm:
            self._storm(groups)
        else:
            list(self._produce())
        self.fault_rate = 0
        self._settle(groups)
        self._check()

        before = sum(map(len, self.topics.values()))
        self.stores = [FlakyStore(self)]
        self._settle(groups)
        assert sum(map(len, self.topics.values())) == before, "a rebuild published history"
        return self.faults

    def chance(self, scale=1):
        return self.rng.random() < scale * self.fault_rate

    def maybe_fail(self, where):
        if self.chance():
            self.faults[f"crash {where}"] += 1
            raise StoreUnavailable

    async def publish(self, buffer):
        await pause("before publishing")
        queues = [(address, list(records)) for address, records in buffer.records.items()]
        while queues:
            address, records = queue = self.rng.choice(queues)
            batch = records[: self.rng.randint(1, 20)]
            for record in batch:
                self._append(address, record.key, record.value, record.headers)
            if self.chance():
                self.faults["repeat"] += 1
            else:
                del records[: len(batch)]
            if not records:
                queues.remove(queue)
            await pause("while publishing" if queues else "after publishing")

    async def commit(self, progress):
        await pause("before committing")
        self.committed |= progress
        await pause("after committing")

    def _storm(self, groups):
        rng, producer, steps_left = self.rng, self._produce(), 300
        workers = [[group, self._work(*group), "at the start"] for group in groups]
        zombies = []
        # From a live stream to one long backlog, and with some workers far behind others.
        eagerness = rng.choice([0.05, 0.3, 1])
        speeds = [rng.choice([1, 10]) for _ in workers]
        while steps_left:
            if rng.random() < eagerness and next(producer, None):
                continue
            if producer.gi_frame is None:  # it has sent everything
                steps_left -= 1
            [worker] = rng.choices(workers, speeds)
            if zombies and rng.random() < 0.1:
                try:
                    (zombie := rng.choice(zombies)).send(None)
                except StoreUnavailable:
                    self.faults["fenced zombie"] += 1
                    zombies.remove(zombie)
            elif self.chance():
                self.faults[f"crash {worker[2]}"] += 1
                worker[1].close()
                worker[1:] = self._work(*worker[0]), "at the start"
            elif self.chance(0.5):
                self.faults["zombie"] += 1
                zombies.append(worker[1])
                worker[1:] = self._work(*worker[0]), "at the start"
            elif self.chance(0.2):
                self.faults["stale store"] += 1
                rng.choice(self.stores).fall_back()
            elif self.chance(0.05):
                self.faults["forgotten progress"] += 1
                self.committed.clear()
            else:
                try:
                    worker[2] = worker[1].send(None)
                except StoreUnavailable:
                    worker[1:] = self._work(*worker[0]), "at the start"
        for coroutine in [*zombies, *(worker[1] for worker in workers)]:
            coroutine.close()

    def _settle(self, groups):
        for group in groups:
            worker = self._work(*group)
            while worker.send(None) != "when idle":
                pass
            worker.close()

    def _produce(self):
        choose = partition_chooser(self.events, self.rng, self.config.partitions)
        for event, now in zip(self.events, clock_readings(self.events), strict=True):
            self.clock, topic = now, e.topic_of(event)
            address = (topic, 0 if topic == "control" else choose(event, topic))
            self._append(address, None, json.dumps(event).encode())
            yield True

    async def _work(self, stage, addresses):
        store = self.rng.choice(self.stores)
        tasks = {address: self._load(stage, address, store) for address in addresses}
        positions = {address: task.offset for address, task in tasks.items()}
        if stage == "intake":
            last = min(tasks.values(), key=lambda task: task.passed.offset)
            controls_read, intake = last.passed.offset + 1, last.intake
        while True:
            await pause("before fetching")
            for address, task in tasks.items():
                records = self.topics[address][positions[address] :][: self.rng.randint(1, 25)]
                positions[address] += len(records)
                if stage == "intake":
                    task.feed(records, positions[address])
                else:
                    task.feed(records)
            if stage == "intake":
                await pause("after fetching")
                controls = []
                for record in self.topics["control", 0][controls_read:]:
                    controls.append(self._read_control(intake, record))
                    intake = controls[-1].intake
                controls_read += len(controls)
                await pause("after fetching")
                for address, task in tasks.items():
                    for control in controls:
                        task.expect(control, len(self.topics[address]), 0)
            idle = not any(task.has_work for task in tasks.values())
            while idle or any(task.has_work for task in tasks.values()):
                checkpoint = [each for each in tasks if idle or self.rng.random() < 0.3]
                await self._advance(
                    tasks, OutputBuffer(self.config.partitions), self, checkpoint=checkpoint
                )
                if idle:
                    await pause("when idle")
                    break

    def _load(self, stage, address, store):
        progress = self.committed.get(address, Progress(0))
        if stage == "intake":
            sender = sender_number(self.config.partitions, address)
            intake = self.intake
            for offset in (progress.passed or ControlPosition()).amendments:
                intake = self._read_control(intake, self.topics["control", 0][offset]).intake
            return IntakeTask(intake, address, sender, progress)
        kind = RegistryStage if stage == "registry" else AllocatorStage
        return kind(self.config, address[1], State(store.shard(str(address))), progress.offset)

    def _append(self, address, key, value, headers=()):
        records = self.topics[address]
        records.append(Record(len(records), self.clock, key, value, headers))

    def _check(self):
        bodies = {
            r.value for (t, _), records in self.topics.items() if t in OUTPUTS for r in records
        }
        outputs = list(map(json.loads, bodies))
        assert len({each["id"] for each in outputs}) == len(bodies), "a repeat has other bytes"
        self._model.check(outputs)
        if isinstance(self._model, Edition2Model):
            self._check_gives()
            self._check_totals()

    def _check_totals(self):
        """The results read each outcome's value from the allocator's log."""
        items, totals = {}, {}
        for (topic, _), records in self.topics.items():
            for envelope in (decode_envelope(r.value) for r in records if topic == BY_BIN):
                news = (
                    each for each in envelope.items if isinstance(each, Observe | ReviseFurther)
                )
                items |= {(envelope.sender, each.position): each for each in news}
        for _, item in sorted(items.items()):
            if isinstance(item, ReviseFurther):
                subject = item.outcome.subject
                totals |= {(subject, name): each.value for name, each in item.values.items()}
            else:
                combined = item if isinstance(item, Revise) else item.outcome
                totals[item.outcome.subject, None] = combined.value
        expected = self._model.totals()
        assert {key: totals.get(key) for key in expected} == pytest.approx(expected)

    def _check_gives(self):
        told, treatments, excluded = defaultdict(set), {}, set()
        for (topic, _), records in self.topics.items():
            for record in records if topic == "assignments" else ():
                subject = record.key.decode()
                treatments[subject] = json.loads(record.value)["treatment"]
                if (give := dict(record.headers).get("give")) is not None:
                    told[subject].add(give.decode() or None)
                if ("give_reason", b"excluded") in record.headers:
                    excluded.add(subject)
        assert excluded == self._model.subjects_with("exclude")
        # These repeat the assignment, and may be read before or after an arrival on its own topic.
        for subject in treatments.keys() - excluded - self._model.subjects_with("include"):
            own = treatments[subject]
            expected = set(self._model.gives(subject, own))
            assert expected <= told[subject] <= expected | {own}
