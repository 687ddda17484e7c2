"""A worker's RocksDB store is a checkpoint from some moment, or is empty. It is never a mixture."""

import os
import random
import shutil
from contextlib import closing, suppress

import pytest

from stream_alloc.stores import StoreUnavailable, open_store
from tests.support.damage import HARMS

SEEDS = int(os.environ.get("STREAM_ALLOC_TEST_SEEDS", 2))
WRITES = 60


def opened(folder):
    return closing(open_store(f"rocksdb://{folder}", "trial"))


def write(store, numbers):
    shard = store.shard("one")
    for number in numbers:
        shard.write({b"last": b"%d" % number, b"%d" % number: random.Random(number).randbytes(200)})


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    for numbers in (range(20), range(20, 40)):
        with opened(folder / "live") as store:
            write(store, numbers)
    with opened(folder / "live") as store:
        write(store, range(40, WRITES))
        return shutil.copytree(folder / "live", folder / "killed")


@pytest.mark.parametrize("harm", HARMS)
def test_damage_leaves_an_older_checkpoint_or_none(killed, tmp_path, harm, caplog):
    keys = [b"last", *(b"%d" % number for number in range(WRITES))]
    for file in sorted(killed.iterdir()):
        for seed in range(SEEDS):
            folder = shutil.copytree(killed, tmp_path / f"{file.name}-{seed}")
            harm(folder / file.name, random.Random(seed))
            caplog.clear()
            with opened(folder) as store:
                with suppress(StoreUnavailable):  # a stage then opens its shard again
                    store.shard("one").request(keys)()
                last, *rows = store.shard("one").request(keys)()
                kept = int(last) + 1 if last else 0
                expected = [random.Random(number).randbytes(200) for number in range(kept)]
                assert rows == expected + [None] * (WRITES - kept), file.name
                assert kept or "will be rebuilt" in caplog.text or "MANIFEST" in file.name
                write(store, [WRITES])
