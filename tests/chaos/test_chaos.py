"""A short `make chaos`: each kind of fault once."""

import pytest

from tests.chaos.storm import Storm
from tests.chaos.verdict import is_clean


@pytest.mark.parametrize(("store", "kinds"), [("redis", 7), ("rocksdb", 6)])
def test_nothing_is_lost_or_doubled(tmp_path, store, kinds):
    storm = Storm(tmp_path, store, seed=0)
    found = storm.run(subjects=10_000, faults=kinds)
    assert is_clean(found), found
    assert len(storm.faults) == kinds and found["subjects"] > 10_000
