"""The cache between a stage and its store."""

import pytest

from stream_alloc.engine.chain import Chain
from stream_alloc.engine.state import State, read_together
from tests.support import events as e


class CountingShard:
    def __init__(self):
        self.rows, self.reads, self.written = {}, 0, {}

    def read(self, keys):
        self.reads += 1
        return list(map(self.rows.get, keys))

    def request(self, keys):
        return lambda: self.read(keys)

    def write(self, changes):
        self.written = changes
        self.rows |= changes


@pytest.fixture
def shard():
    return CountingShard()


def test_recent_rows_need_no_round_trip_until_a_checkpoint_finds_them_unused(shard):
    state = State(shard)
    table = state.table(b"t", list[int])
    table["busy"], table["idle"] = [1], [2]
    state.save(keep_recent=True)
    assert (table["busy"], shard.reads) == ([1], 0)
    state.save(keep_recent=True)
    assert (shard.written, table["busy"], shard.reads) == ({}, [1], 0)
    assert (table["idle"], shard.reads) == ([2], 1)
    state.save()
    assert (table["busy"], shard.reads) == ([1], 2)


def test_recent_rows_are_changed_and_deleted_like_any_other(shard):
    state = State(shard)
    table = state.table(b"t", list[int])
    table.update(changed=[1], deleted=[2], old=[3])
    state.save(keep_recent=True)
    table["changed"].append(4)
    assert table["deleted"] == [2]
    table.discard("deleted")
    state.save(keep_recent=True)
    keys, expected = ["old", "changed", "never", "deleted"], [[3], [1, 4], None, None]
    for each in (table, State(shard).table(b"t", list[int])):
        each.prefetch(keys)
        assert [each[key] for key in keys] == expected


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize("subjects", [1, 40])
def test_a_boundary_needs_no_more_round_trips_for_many_bins_than_for_two(edition, subjects):
    def round_trips(bins):
        groups = {"group": {"levels": list(range(bins))}}
        design = e.experiment(edition=edition, covariates=groups, outcome={"deadline": 0})
        state = State(shard := CountingShard())
        chain = Chain(design, e.SECRET, state)
        for number in range(bins * subjects):
            chain.apply(chain.read(e.arrival(number, group=number % bins), number))
        state.save()
        shard.reads = 0
        statuses = chain.apply(chain.read(e.boundary("b"), bins * subjects))
        assert e.totals(statuses)["missing"] == bins * subjects
        return shard.reads

    assert round_trips(100) == round_trips(2)


def test_what_edition_2_reads_ahead_is_all_that_its_reports_need(shard):
    design = e.experiment(edition=2, covariates={"group": {"levels": list(range(9))}})
    chain, onward = Chain(design, e.SECRET, state := State(shard)), []
    for number in range(9):
        chain.apply(chain.read(e.arrival(number, group=number), number))
    state.save()
    kinds = ["outcome", "correction", "exclude"] * 3
    for number, kind in enumerate(kinds):
        report = {"type": kind, "subject": number, "id": "r", "value": 1}
        chain.registry.apply(chain.read(report, 9 + number), onward, [])
    read_together(chain.allocator.fetch(onward))
    shard.reads = 0
    for item in onward:
        chain.allocator.apply(item, [])
    assert (len(onward), shard.reads) == (9, 0)
