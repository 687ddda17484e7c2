"""A `Destination` in a state folder, which `serve` may be holding."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import Any

from stream_alloc.cli.destination import Receipt
from stream_alloc.client.encoding import encode
from stream_alloc.client.sending import InputRecord
from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.inputs.kinds import TOPICS
from stream_alloc.log.folders import DATABASE, holds_state
from stream_alloc.log.holder import open_writer
from stream_alloc.log.journal import Journal
from stream_alloc.stores.owner import owner
from stream_alloc.stores.snapshot import SnapshotStore


class FolderDestination:
    def __init__(self, folder: Path, experiment: Experiment, secret: str | None) -> None:
        self._folder, self._experiment, self._secret = folder, experiment, secret

    def definition(self) -> Experiment | None:
        if not holds_state(self._folder):
            return None
        with closing(SnapshotStore(self._folder / DATABASE)) as store:
            manifest = owner(store)
        first = manifest.experiment() if manifest else self._experiment
        # The file may have been edited for an amendment, and the journal would refuse it.
        with self._view(first if first.name == self._experiment.name else None) as journal:
            return journal.experiment

    def send(self, event: dict[str, Any], wait: float) -> Receipt:
        if not holds_state(self._folder):  # or a misspelt folder would take a withdrawal
            raise UserError(f"{self._folder} holds no state: `serve`, `send` or `run` makes it")
        body = encode(event)
        with open_writer(self._folder, self._experiment, self._secret) as writer:
            [effect] = writer.record([body], [TOPICS[event["type"]]])
        if effect.rejection:
            return Receipt("refused", message=effect.rejection["message"])
        return Receipt(effect.state, effect.batch)

    def publish(
        self,
        topics: Collection[str],
        chunks: Iterable[list[InputRecord]],
        on_rejection: Callable[[dict[str, Any]], None],
    ) -> Counter[str]:
        # A file that cannot be read should fail before anything is created.
        unread, sent = iter(chunks), Counter[str]()
        first = next(unread, [])
        with open_writer(self._folder, self._experiment, self._secret) as writer:
            for inputs in filter(None, chain([first], unread)):
                sent.update(each_topic := [each.topic for each in inputs])
                for effect in writer.record([each.body for each in inputs], each_topic):
                    for event in (each for each in effect.outputs if each["type"] == "rejection"):
                        on_rejection(event)
        return sent

    def past_reports(self) -> Iterator[tuple[int, bytes]]:
        if holds_state(self._folder):
            with self._view() as journal:
                yield from journal.reports()

    def _view(self, experiment: Experiment | None = None) -> closing[Journal]:
        experiment = experiment or self._experiment
        return closing(Journal(self._folder, experiment, self._secret, read_only=True))
