"""A control event over many bins goes in bounded rounds, and can be taken over at any of them."""

import json
import subprocess

import msgspec
import pytest

from stream_alloc import Engine
from stream_alloc.engine.editions import edition_of, intake_of
from stream_alloc.engine.items import Envelope
from stream_alloc.engine.state import State, read_together
from stream_alloc.flow import stage as stages
from stream_alloc.flow.output_buffer import OutputBuffer
from stream_alloc.flow.stage import AllocatorStage, StageConfig
from stream_alloc.stores.memory import MemoryStore
from tests.compatibility.release import unpack_release
from tests.flow.simulation import Record
from tests.support import events as e

BINS, TREATMENTS = 60, list("abcdefgh")
PARTITIONS = {"by-subject": 1, "by-bin": 1, "assignments": 1}


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr(stages, "ROUND_ITEMS", 5 * len(TREATMENTS))
    monkeypatch.setattr(stages, "CACHED_ROWS", 40)


def design(edition, splits=BINS):
    covariates = {"x": {"range": [0, BINS], "splits": splits}}
    return e.definition(edition=edition, treatments=TREATMENTS, covariates=covariates)


def stream(edition):
    controls = [e.boundary("b"), e.withdraw("w", "b"), e.restart("r"), e.reinstate("i", "b")]
    if edition == 2:
        amend = {"type": "amend", "id": "v2", "experiment": design(2, 40), "restart": True}
        controls += [amend, {"type": "finish", "id": "end", "roll_out": True}]
    for turn, control in enumerate(controls):
        for x in range(BINS):
            yield from (e.arrival(f"{turn} {x}", x=x), e.outcome(f"{turn} {x}", x % 2))
        yield control
    yield e.arrival("last", x=0)


def allocators_log(experiment, events):
    intake, onward = intake_of(experiment), []
    registry = edition_of(experiment).registry(experiment, State())
    for offset, event in enumerate(events):
        topic = {"arrival": "arrivals", "outcome": "outcomes"}.get(event["type"], "control")
        registry.apply(
            item := intake.read(json.dumps(event).encode(), topic, 0, offset), onward, []
        )
        intake = intake.after(item) if topic == "control" else intake
    envelopes = [Envelope(0, 0, onward[n : n + 150]) for n in range(0, len(onward), 150)]
    return [Record(n, 0, None, msgspec.msgpack.encode(each)) for n, each in enumerate(envelopes)]


def rounds(experiment, log, store, *, reload):
    """Yields the stage and its outputs after each round. `reload` takes over each checkpoint."""
    config, stage = StageConfig(experiment, e.SECRET, PARTITIONS), None
    while stage is None or stage.has_work:
        if stage is None:
            stage = AllocatorStage(config, 0, State(store.shard("0")), 0)
            stage.feed(log[stage.offset :])
        read_together(stage.load())
        stage.work(buffer := OutputBuffer(PARTITIONS))
        yield stage, [record.value for records in buffer.records.values() for record in records]
        if stage.is_full:
            stage.save()
            stage = None if reload else stage


@pytest.mark.parametrize("reload", [False, True])
@pytest.mark.parametrize("edition", [1, 2])
def test_small_rounds_give_the_engines_bytes(edition, reload):
    experiment, events = e.experiment(**design(edition)), list(stream(edition))
    published = []
    for stage, bodies in rounds(
        experiment, allocators_log(experiment, events), MemoryStore(), reload=reload
    ):
        published += bodies
        assert sum(b'"type":"status"' in body for body in bodies) <= 5
        assert stage.allocator.cached_bins < BINS * 2 // 3
    whole = e.handle_all(Engine(experiment, secret=e.SECRET), events)
    assert len(e.of_type(whole, "status")) > 4 * BINS
    assert sorted(published) == sorted(map(msgspec.json.encode, whole))


def test_a_release_of_format_1_cannot_load_half_an_event_but_can_once_it_is_whole(tmp_path):
    experiment, store = e.experiment(**design(1)), MemoryStore()
    events = [*(e.arrival(x, x=x) for x in range(BINS)), e.withdraw("w", "b")]
    checkpoints = {}
    for stage, _ in rounds(experiment, allocators_log(experiment, events), store, reload=False):
        if stage.allocator.shared.withdrawn and stage.is_full:
            stage.save()
            checkpoints["half" if stage.has_work else "whole"] = store.rows[b"0\0O"]
    python, _, program = unpack_release(tmp_path)
    script = program.partition("import stream_alloc")[0] + (
        "import msgspec; from stream_alloc.flow.stage import _Head; "
        "msgspec.msgpack.decode(sys.stdin.buffer.read(), type=_Head)"
    )

    def load(head):
        return subprocess.run([python, "-c", script], input=head, capture_output=True).stderr

    assert b"Expected `int`" in load(checkpoints["half"])
    assert not load(checkpoints["whole"])
