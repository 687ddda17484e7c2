"""Every experiment file that runs can be amended, though other events have 64 KiB."""

import json
from itertools import count

import pytest
from msgspec.structs import replace

from stream_alloc import Experiment
from stream_alloc.engine.manifest import Manifest
from stream_alloc.events import MAX_AMENDMENT_BYTES
from stream_alloc.experiment.reading import MAX_FILE_BYTES
from tests.support import events as e
from tests.support.cli import invoke

START = 'edition = 2\nname = "trial"\ntreatments = ["a", "b"]\noutcome = {deadline=1,missing=0}\n'
# Each takes far more room as JSON, with every value resolved, than in its file.
SWELLING = {
    "quotes": ("levels", lambda n: "'{}{}'".format('"' * 190, n), "utf-8"),
    "exponents": ("cuts", lambda n: f"{n}e11", "utf-8"),
    "UTF-16": ("levels", lambda n: f"'{'語' * 190}{n}'", "utf-16"),
}
NEW = Manifest.new(e.experiment(edition=2), e.SECRET, {})


def write_largest(path, key, spell, encoding):
    room, items = MAX_FILE_BYTES - 600, []
    for item in map(spell, count(1)):
        room -= len(f"{item},".encode(encoding)) - len("".encode(encoding))
        if room < 0:
            break
        items.append(item)
    path.write_text(f"{START}covariates.x.{key} = [{','.join(items)}]\n", encoding=encoding)


@pytest.mark.parametrize("kind", SWELLING)
def test_the_largest_file_can_be_amended(kind, tmp_path):
    file, state, encoding = tmp_path / "trial.toml", tmp_path / "state", SWELLING[kind][-1]
    write_largest(file, *SWELLING[kind])
    (events := tmp_path / "events.jsonl").write_text(json.dumps(e.boundary(1)))
    invoke("run", file, events, "--state", state)
    file.write_text(file.read_text(encoding).replace('"b"]', '"b", "c"]'), encoding=encoding)
    invoke("amend", file, "--state", state)
    assert "already in force" in invoke("amend", file, "--state", state)
    table = Experiment.load(file).model_dump(mode="json", exclude_none=True)
    amendment = e.amend("by a file of events", table | {"expected_subjects": 9})
    events.write_text(json.dumps(amendment, ensure_ascii=False), encoding="utf-8")
    assert '"action":"amend"' in invoke("run", file, events, "--state", state)


@pytest.mark.parametrize(
    ("manifest", "event", "size", "message"),
    [
        (NEW, e.boundary(1), 70_000, "limit of 65,536 bytes"),
        (NEW, e.outcome("s", 1, amend="amend"), 70_000, "limit of 65,536 bytes"),
        (NEW, e.amend("v2", {}), MAX_AMENDMENT_BYTES, "983,040 for an amendment"),
        (replace(NEW, format=2), e.amend("v2", {}), 70_000, "`stream-alloc upgrade FILE`"),
    ],
)
def test_other_large_events_are_rejected(manifest, event, size, message):
    body = json.dumps(event | {"note": "x" * size}).encode()
    assert message in manifest.first_intake().read(body, "any", 0, 0).rejection["message"]
