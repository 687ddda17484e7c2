"""The crash simulation, with producers whose transactions stay open across control events."""

from collections import Counter, deque
from dataclasses import replace

import pytest

from stream_alloc.flow import intake_task
from stream_alloc.flow.commit import advance
from stream_alloc.flow.output_buffer import BY_SUBJECT
from tests.flow import simulation
from tests.flow.simulation import World, dated_case, edition1_case, edition2_case
from tests.flow.test_simulation import SEEDS, small_limits  # noqa: F401
from tests.support.edition2_model import Edition2Model
from tests.support.model import Model
from tests.support.placement import as_placed

UNREAD = b"unread"  # the key of a record that was aborted, or that ends a transaction


class WorldWithTransactions(World):
    def __init__(self, seed, case):
        def noted(seed, rng):
            self._manifest, *rest = case(seed, rng)
            return self._manifest, *rest

        super().__init__(seed, advance, noted)
        self._open = {}  # by partition: where its open transaction begins
        self._sources, self._may_wait = [], set()

    def _produce(self):
        inputs = [(t, n) for t in intake_task.INPUTS for n in range(self.config.partitions[t])]
        is_ending = False
        for event, _ in zip(self.events, super()._produce(), strict=True):
            # Every transaction ends before the last boundaries, or a batch would stay open.
            is_ending = is_ending or str(event.get("id")).startswith("end")
            for address in inputs:
                if address in self._open and (is_ending or self.rng.random() < 0.03):
                    del self._open[address]
                    super()._append(address, UNREAD, None)
                elif address not in self._open and not is_ending and self.rng.random() < 0.03:
                    self._open[address] = len(self.topics[address])
                    if self.rng.random() < 0.5:  # or else the next events are the transaction's
                        super()._append(address, UNREAD, None)
            yield True

    def _append(self, address, key, value, headers=()):
        if address[0] in ("control", *intake_task.INPUTS):
            self._sources.append((*address, len(self.topics[address])))
            if address in self._open:
                self._may_wait.add(self._sources[-1])
        super()._append(address, key, value, headers)

    def _load(self, stage, address, store):
        task = super()._load(stage, address, store)
        if stage == "intake":
            self._read_only_committed(task, address)
        return task

    def _read_only_committed(self, task, address):
        """Stop each fetch at an open transaction, and pass it now and then, as a worker does."""
        feed, held = task.feed, deque()

        def feed_committed(records, position):
            held.extend(records)
            end = self._open.get(address, len(self.topics[address]))
            readable = [held.popleft() for each in list(held) if each.offset < end]
            feed([each for each in readable if each.key != UNREAD], min(position, end))
            if self.rng.random() < 0.7:
                task.pass_open_transaction(end, expected_by=0)

        task.feed = feed_committed

    def _check(self):
        partitions = range(self.config.partitions[BY_SUBJECT])
        log = [[(r.key, r.value) for r in self.topics[BY_SUBJECT, n]] for n in partitions]
        events, self.faults["placed late"] = as_placed(
            self.events, self._sources, log, self._may_wait
        )
        table = self._manifest.definition
        if isinstance(self._model, Model):
            self._model = Model(events, table["outcome"]["deadline"])
        else:
            self._model = Edition2Model(events, table, self._manifest.format)
        super()._check()


@pytest.mark.timeout(0)
@pytest.mark.parametrize("case", [edition1_case, edition2_case, dated_case])
def test_only_what_is_behind_an_open_transaction_is_placed_late(case):
    faults = Counter()
    for seed in range(SEEDS // 25):
        try:
            faults += WorldWithTransactions(seed, case).run()
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
    print(dict(faults))
    assert faults["placed late"] and faults["zombie"] and faults["crash after publishing"]


def test_the_simulation_catches_an_amendment_that_does_not_wait(monkeypatch):
    def never_waiting(intake, record):
        return replace(intake_task.read_control(intake, record), changes_intake=False)

    with monkeypatch.context() as patch:
        patch.setattr(simulation, "read_control", never_waiting)
        with pytest.raises(AssertionError):
            for seed in range(300):
                WorldWithTransactions(seed, dated_case).run()
    WorldWithTransactions(seed, dated_case).run()  # so the fault was the only cause
