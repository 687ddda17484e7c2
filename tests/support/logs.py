"""An experiment in memory, and what its replayed log says."""

from contextlib import closing

import pytest
from msgspec.structs import replace

from stream_alloc import Engine
from stream_alloc.engine.manifest import Manifest
from stream_alloc.log import export
from stream_alloc.log.following import LogFollower
from tests.support import events as e

DAY = 86_400
START = 1_772_445_600  # 2026-03-02T10:00:00Z


def begin_in_format_2(experiment, state):
    new = Manifest.new
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Manifest, "new", lambda *given: replace(new(*given), format=2))
        Engine(experiment, e.SECRET, state).close()


class Trial:
    def __init__(self, **changes):
        self.table = e.definition(edition=2, treatments=["a", "b"]) | changes
        self.engine = Engine(e.experiment(**self.table), e.SECRET)
        self._boundaries = 0

    def send(self, *events):
        return e.handle_all(self.engine, events)

    def causes(self, *events):
        """The reasons of the rejections and the kinds of the warnings that these events cause."""
        told = [each for each in self.send(*events) if each["type"] in ("rejection", "warning")]
        return [each.get("reason") or each["kind"] for each in told]

    def close(self, batches=1):
        first, self._boundaries = self._boundaries, self._boundaries + batches
        return self.send(*(e.boundary(f"close {n}") for n in range(first, self._boundaries)))

    def amend(self, id="v2", restart=False, **changes):
        self.table |= changes
        return self.causes(e.amend(id, self.table, restart=restart))

    def export(self):
        return exported(self.engine._record)

    def column(self, name):
        return {subject: row[name] for subject, row in self.export().items()}

    def cautions(self):
        return {each["kind"]: each["message"] for each in self.engine.results()["cautions"]}


def exported(record):
    """The export's rows, by subject."""
    with closing(LogFollower(record)) as follower:
        log = follower.catch_up()
        columns = export.columns(log)
        return {row[0]: dict(zip(columns, row, strict=True)) for row in export.rows(log)}


def at(days, event, **more):
    """An event that happened so many days after `START`."""
    return event | {"time": START + round(days * DAY), **more}
