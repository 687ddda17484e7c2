"""A barrier whose markers differ stops its stage."""

import msgspec
import pytest
from msgspec.structs import replace

from stream_alloc.engine.items import AmendItem, Envelope, FinishItem, PlainControl
from stream_alloc.engine.state import State, read_row
from stream_alloc.errors import Refusal
from stream_alloc.flow.barriers import BarrierAligner
from stream_alloc.stores.memory import MemoryStore

PAUSE = PlainControl(4, 0, "pause", "p1")
FINISH = FinishItem(4, 0, "finish", "end")
AMENDED = AmendItem(4, 0, "amend", "v2", definition=b'{"name":"n","edition":2}')
REFUSED = AmendItem(4, 0, "amend", "v2", refusal="in one release's words")


def deliver(shard, sender, marker):
    """Load an aligner of two senders, give it a marker, save it, and return what it released."""
    state = State(shard)
    aligner = BarrierAligner(state, 2)
    aligner.accept(Envelope(sender, 0, [marker]), 10)
    released = aligner.release().items
    state.save()
    return released


@pytest.fixture
def shard():
    return MemoryStore().shard("stage")


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (PAUSE, PlainControl(5, 0, "boundary", "b")),
        (PAUSE, replace(PAUSE, position=5)),
        (FINISH, replace(FINISH, roll_out=True)),
        (AMENDED, REFUSED),
        (AMENDED, replace(AMENDED, definition=b'{"name":"m","edition":2}')),
        (REFUSED, replace(REFUSED, refusal=None)),
    ],
)
def test_markers_that_differ_stop_the_stage_even_across_a_checkpoint(first, second, shard):
    assert deliver(shard, 0, first) == []
    with pytest.raises(Refusal, match=f"`{second.action}`.* where another has .*`{first.action}`"):
        deliver(shard, 1, second)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (REFUSED, replace(REFUSED, refusal="in another's")),
        (AMENDED, replace(AMENDED, definition=b'{"edition": 2, "name": "n"}')),
    ],
)
def test_mere_wording_does_not(first, second, shard):
    assert [deliver(shard, 0, first), deliver(shard, 1, second)] == [[], [second]]
    later = replace(PAUSE, position=5)
    assert [deliver(shard, 1, later), deliver(shard, 0, later)] == [[], [later]]


def test_a_checkpoint_of_an_older_release_has_no_marker_to_compare(shard):
    deliver(shard, 0, FINISH)
    channels, _ = msgspec.msgpack.decode(read_row(shard, b"I"))
    shard.write({b"I": msgspec.msgpack.encode([channels])})
    assert deliver(shard, 1, FINISH) == [FINISH]
