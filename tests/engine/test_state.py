"""The cache between a stage and its store."""

import pytest

from stream_alloc.engine.state import State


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
