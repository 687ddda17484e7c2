"""The crash simulation, with input topics that grow in the middle of the stream."""

import json
from dataclasses import replace

import pytest

from stream_alloc.flow import intake_task, output_buffer, stage
from stream_alloc.flow.commit import advance
from stream_alloc.flow.intake_task import INPUTS, IntakeTask, adoption, sender_number
from stream_alloc.flow.output_buffer import Address
from tests.flow.simulation import World, edition1_case, edition2_case
from tests.support.edition2_model import subject_of


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr(stage, "ROUND_ITEMS", 6)
    monkeypatch.setattr(intake_task, "ROUND_ITEMS", 6)
    monkeypatch.setattr(output_buffer, "_MAX_ENVELOPE_BYTES", 100)


class GrowingWorld(World):
    def __init__(self, seed, case, announces=True):
        super().__init__(seed, advance, case)
        self._first, self._announces = self.config, announces
        grown = {topic: self.config.partitions[topic] + self.rng.randint(0, 2) for topic in INPUTS}
        self.config = replace(self.config, partitions=self.config.partitions | grown)
        self._before_growth, self._early = self.rng.randrange(len(self.events) // 2), set()
        self._is_lagging = self.rng.random() < 0.5  # then the added ones start after all is sent

    def _produce(self):
        yield from super()._produce()
        self._is_lagging = False

    def _append(self, address, key, value, headers=()):
        if address[0] in INPUTS:
            event = json.loads(value)
            subject = subject_of(event.get("data", event))
            if self._before_growth:
                self._before_growth -= 1
                self._early.add(subject)
            if subject in self._early:  # so that its events keep their order
                address = Address(address[0], address[1] % self._first.partitions[address[0]])
        super()._append(address, key, value, headers)

    def _load(self, stage, address, store):
        present, self.config = self.config, self._first
        try:
            task = super()._load(stage, address, store)
        finally:
            self.config = present
        if stage == "intake":
            self._follow_growth(task, address[1] >= self._first.partitions[address[0]])
        return task

    def _follow_growth(self, task, is_added):
        """An added partition is not run, or announced, before it exists."""
        world = self

        class Task(IntakeTask):
            @property
            def has_work(self):
                is_waiting = is_added and (world._before_growth or world._is_lagging)
                return super().has_work and not is_waiting

            def work(self, buffer):
                if not world._before_growth and (world._announces or is_added):
                    self.adopted = adoption(world._first.partitions, world.config.partitions)
                super().work(buffer)

        task.__class__ = Task


@pytest.mark.parametrize("case", [edition1_case, edition2_case])
def test_added_partitions_keep_the_order_whatever_fails(case):
    for seed in range(40):
        GrowingWorld(seed, case).run()


def test_it_takes_the_old_senders_word_to_keep_that_order():
    with pytest.raises(AssertionError):
        for seed in range(40):
            GrowingWorld(seed, edition1_case, announces=False).run()


def test_a_senders_number_does_not_depend_on_which_topic_grew_first():
    manifest = {"arrivals": 2, "outcomes": 3}
    numbers = [sender_number(manifest, Address(t, n)) for t in INPUTS for n in range(6)]
    assert numbers == [0, 1, 5, 7, 9, 11, 2, 3, 4, 6, 8, 10]
