"""A short `make chaos`: each kind of fault once, on one node."""

import pytest

from tests.chaos.storm import Storm
from tests.chaos.verdict import is_clean


@pytest.mark.parametrize(
    ("edition", "store", "kinds", "subjects"), [(1, "redis", 7, 5000), (2, "rocksdb", 6, 5600)]
)
def test_nothing_is_lost_or_doubled(tmp_path, edition, store, kinds, subjects):
    storm = Storm(tmp_path, store, seed=0)
    found = storm.run(edition, subjects, faults=kinds)
    assert is_clean(found), found
    assert len(storm.faults) == kinds and found["subjects"] > 2500
    assert found["transactions"].keys() == {"commit", "abort"} and found["placed late"]
    if edition == 2:
        assert {"pause", "resume", "ship", "amend"} <= found["control actions"].keys()
        assert found["named outcomes"] > 50 and found["snapshots restored"]
