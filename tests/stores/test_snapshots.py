"""A shard that comes from a snapshot is a whole checkpoint, or is as it was, or is empty."""

import asyncio
import random
import shutil
from contextlib import ExitStack, closing

import msgspec
import pytest

from stream_alloc.stores import StoreUnavailable
from stream_alloc.stores.archives import SnapshotFolder
from stream_alloc.stores.rebuildable import RebuildableStore
from stream_alloc.worker import snapshots
from stream_alloc.worker.snapshots import Snapshots
from tests.support.damage import HARMS


class Host:
    """A worker's store, and its view of the shared folder."""

    def __init__(self, root, name):
        self.folder = SnapshotFolder(root / "shared", "trial")
        self.store = RebuildableStore(root / name)
        self.store.shard("owner").write({b"manifest": b"of the log"})
        self.snapshots = Snapshots(self.store, self.folder)

    def reach(self, shard, offset):
        """Make a checkpoint that shares no row with any other."""
        changes = dict.fromkeys(self.rows(shard)) | checkpoint(offset)
        self.store.shard(shard).write(changes)
        return self

    def rows(self, shard):
        prefix = self.store.prefix_of(shard)
        return {key.removeprefix(prefix): row for key, row in self.store.rows(prefix)}

    async def save(self, *shards):
        await self.snapshots.save(lambda: shards)

    async def restore(self, *shards, on_progress=lambda: None):
        await self.snapshots.restore(list(shards), on_progress)


def checkpoint(offset):
    rows = {b"s%d-%d" % (offset, n): random.Random(n).randbytes(200) for n in range(30)}
    return rows | {b"O": msgspec.msgpack.encode([offset])}


@pytest.fixture
def host(tmp_path, monkeypatch):
    monkeypatch.setattr(snapshots, "_ROWS_A_WRITE", 10)
    with ExitStack() as stack:

        def new_host(name):
            made = Host(tmp_path, name)
            stack.enter_context(closing(made.store))
            return made

        yield new_host


async def test_each_shard_comes_from_whoever_had_got_furthest(host):
    first, second, heir = host("first"), host("second"), host("heir")
    await first.reach("p:1", 100).reach("p:10", 100).reach("p:2", 100).save("p:1", "p:10", "p:2")
    await second.reach("p:1", 200).reach("p:2", 900).save("p:1")  # it no longer runs p:2
    heir.reach("p:1", 50).reach("p:10", 99).reach("p:3", 7)
    await heir.restore("p:1", "p:10", "p:2", "p:3")
    expected = {"p:1": 200, "p:10": 99, "p:2": 100, "p:3": 7}  # p:10 is quicker to replay
    assert {name: heir.rows(name) for name in expected} == {
        name: checkpoint(offset) for name, offset in expected.items()
    }
    shutil.copytree(heir.store.folder, heir.store.folder.with_name("restarted"))
    assert host("restarted").rows("p:1") == checkpoint(200)


async def test_a_new_store_takes_one_snapshot_whole_and_adds_the_others(host):
    await host("first").reach("p", 100).reach("q", 100).save("p", "q")
    await host("second").reach("r", 100).save("r")
    heir = host("heir")
    before = heir.store.shard("q")
    await asyncio.gather(heir.restore("p"), heir.restore("r"))
    assert [heir.rows(each) for each in "pqr"] == [checkpoint(100)] * 3
    with pytest.raises(StoreUnavailable):
        before.write(checkpoint(1))
    shutil.copytree(heir.reach("p", 101).store.folder, heir.store.folder.with_name("restarted"))
    assert host("restarted").rows("p") == checkpoint(101)


async def test_a_snapshot_is_made_only_after_growth_and_replaces_the_last(host):
    worker, files = host("worker"), []
    for offset in (100, 104, 110):
        await worker.reach("p", offset).save("p")
        files += worker.folder.files()
    assert len(files) == 3 and files[0] == files[1] != files[2]


@pytest.mark.parametrize("harm", HARMS)
async def test_a_damaged_snapshot_is_never_used(host, harm):
    worker, unused = host("worker").reach("p", 100), 0
    for seed in range(6):
        await worker.save("p")  # which replaces the damaged one
        [file] = worker.folder.files()
        harm(file, random.Random(seed))
        heir = host(f"heir-{seed}")
        before = heir.reach("p", 10).rows("p") if seed % 2 else {}
        await heir.restore("p")
        assert heir.rows("p") in (before, checkpoint(100))  # some bytes mean nothing
        unused += heir.rows("p") == before
    assert unused >= 4


async def test_a_folder_that_cannot_be_used_costs_only_time(host, caplog, monkeypatch):
    worker = host("worker").reach("p", 100)
    worker.folder.path.parent.write_text("a file in the folder's place")
    await worker.restore("p")
    monkeypatch.setattr(snapshots, "SHORTEST_PAUSE", 0)
    saving = asyncio.create_task(worker.snapshots.keep_saving(lambda: ["p"]))
    while "cannot save a snapshot" not in caplog.text:
        await asyncio.sleep(0.01)
    assert saving.cancel() and worker.rows("p") == checkpoint(100)


async def test_no_stage_finds_half_a_snapshot(host, tmp_path):
    await host("worker").reach("p", 100).save("p")
    heir = host("heir").reach("p", 10)

    def crash_half_way():
        if 0 < len(heir.rows("p")) < len(checkpoint(100)):
            shutil.copytree(heir.store.folder, tmp_path / "killed")
            raise asyncio.CancelledError

    with pytest.raises(asyncio.CancelledError):
        await heir.restore("p", on_progress=crash_half_way)
    assert heir.rows("p") == host("killed").rows("p") == {}


async def test_a_copy_stops_if_the_store_is_begun_afresh_under_it(host):
    await host("worker").reach("p", 100).save("p")
    heir = host("heir").reach("p", 10)
    with pytest.raises(StoreUnavailable):
        await heir.restore("p", on_progress=heir.store.supersede_shards)
    assert heir.rows("p") == {}
