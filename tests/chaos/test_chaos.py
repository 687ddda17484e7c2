"""A short `make chaos`: each kind of fault once, on one node."""

import pytest

from tests.chaos.storm import Storm
from tests.chaos.verdict import is_clean


@pytest.mark.parametrize(("edition", "store", "kinds"), [(1, "redis", 7), (2, "rocksdb", 6)])
def test_nothing_is_lost_or_doubled(tmp_path, edition, store, kinds):
    storm = Storm(tmp_path, store, seed=0)
    found = storm.run(edition, subjects=5000, faults=kinds)
    assert is_clean(found), found
    assert len(storm.faults) == kinds and found["subjects"] > 2500
