"""An experiment's record, from a broker or from a state folder."""

import asyncio
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from stream_alloc.cli.options import optional_secret, required_secret
from stream_alloc.events import Status
from stream_alloc.experiment import Experiment
from stream_alloc.kafka import inspection
from stream_alloc.kafka.audit import audit_log
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.trouble import user_errors
from stream_alloc.policy import Bins
from stream_alloc.record.audit import Findings
from stream_alloc.record.history import Step, final_status
from stream_alloc.record.journal import Journal


def open_source(experiment: Experiment, broker: str, state: Path | None) -> "_Folder | _Cluster":
    return _Cluster(experiment, broker) if state is None else _Folder(experiment, state)


class _Folder:
    def __init__(self, experiment: Experiment, folder: Path) -> None:
        self._experiment, self._folder = experiment, folder

    def status(self, *, now: bool = False) -> list[Status]:
        with self._open() as journal:
            return journal.status()

    def history(self) -> Iterator[Step]:
        with self._open() as journal:
            yield from journal.history()

    def audit(self) -> Findings:
        with self._open() as journal:
            return journal.audit()

    def _open(self) -> closing[Journal]:
        return closing(Journal(self._folder, self._experiment, optional_secret(), read_only=True))


class _Cluster:
    def __init__(self, experiment: Experiment, address: str) -> None:
        self._experiment, self._broker = experiment, Broker(address, experiment.name)

    def status(self, *, now: bool = False) -> list[Status]:
        if now:
            found = final_status(self.history())
        else:
            with user_errors(self._broker):
                found = asyncio.run(inspection.published_status(self._broker))
        bins = Bins(self._experiment)
        order = {bins.label(bin): bin for bin in range(len(bins))}
        return sorted(found, key=lambda status: order.get(status["bin"], len(order)))

    def history(self) -> Iterator[Step]:
        return inspection.history(self._broker, self._experiment, required_secret())

    def audit(self) -> Findings:
        with user_errors(self._broker):
            return asyncio.run(audit_log(self._broker, self._experiment, required_secret()))
