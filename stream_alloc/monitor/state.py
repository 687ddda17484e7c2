"""Everything that the monitor has read. Events may be repeated, out of order or unreadable."""

from collections import Counter, OrderedDict
from typing import Any, Literal

import msgspec
from aiokafka import ConsumerRecord

from stream_alloc.engine.outputs import Revision
from stream_alloc.events import ControlAction, Elimination, Heartbeat, Rejection, Status
from stream_alloc.experiment import Experiment
from stream_alloc.log.statuses import read_status
from stream_alloc.monitor.balance import Balance
from stream_alloc.monitor.heartbeats import HeartbeatTracker
from stream_alloc.policy import Bins

REJECTIONS_KEPT = 10_000
HISTORY = {"status": None, "decisions": None, "health": None, "rejected": REJECTIONS_KEPT}

_COUNTS: tuple[Literal["assigned", "counted", "pending", "missing"], ...]
_COUNTS = ("assigned", "counted", "pending", "missing")
_read_heartbeat = msgspec.json.Decoder(Heartbeat).decode
_read_rejection = msgspec.json.Decoder(Rejection).decode


def totals(status: Status) -> dict[str, int]:
    """A bin's counts, summed over its treatments."""
    return {count: sum(cell[count] for cell in status["treatments"].values()) for count in _COUNTS}


class MonitorState:
    def __init__(
        self,
        experiment: Experiment,
        *,
        outcome_silence: float | None = None,
        boundary_silence: float | None = None,
    ) -> None:
        bins = Bins(experiment)
        self.experiment = experiment
        self.bin_numbers = {bins.label(bin): bin for bin in range(len(bins))}
        self.statuses: dict[str, Status] = {}
        self.totals: Counter[str] = Counter(dict.fromkeys(_COUNTS, 0))
        self.season = 1
        self.awaited_since: float | None = None  # since when some outcome has always been pending
        self.eliminations: dict[str, dict[str, Any]] = {}  # by id, with the rule's own fields
        self.actions: dict[str, ControlAction] = {}
        self.rejections: OrderedDict[str, Rejection] = OrderedDict()
        self.unreadable = 0
        self.balance = Balance(experiment, len(bins))
        self.heartbeats = HeartbeatTracker(experiment, outcome_silence, boundary_silence)
        self._next_status_offset = 0

    def read(self, suffix: str, record: ConsumerRecord) -> None:
        body = record.value or b""
        try:
            if suffix == "status":
                self._read_status(record)
            elif suffix == "decisions":
                self._read_decision(msgspec.json.decode(body, type=dict[str, Any]))
            elif suffix == "health":
                self.heartbeats.add(_read_heartbeat(body))
            else:
                self._keep(_read_rejection(body))
        except (ValueError, OverflowError, RecursionError):
            self.unreadable += 1

    def _read_status(self, record: ConsumerRecord) -> None:
        if record.offset != self._next_status_offset:  # compaction has been here
            self.balance.note_gap()
        self._next_status_offset = record.offset + 1
        status = read_status(record.value)
        if not status or not self._belongs(status):
            raise ValueError("not a status of this experiment")
        known = self.statuses.get(status["bin"])
        if known and Revision.of(status) <= Revision.of(known):
            return
        self.balance.add(status)
        self.statuses[status["bin"]] = status
        self.season = max(self.season, status["season"])
        self.totals.update(totals(status))
        self.totals.subtract(totals(known) if known else {})
        since = self.awaited_since or record.timestamp / 1000
        self.awaited_since = since if self.totals["pending"] else None

    def _belongs(self, status: Status) -> bool:
        treatments = set(self.experiment.treatments)
        return status["bin"] in self.bin_numbers and status["treatments"].keys() == treatments

    def _read_decision(self, event: dict[str, Any]) -> None:
        if event.get("type") == "control":
            action = msgspec.convert(event, ControlAction)
            self.actions[action["id"]] = action
        else:
            self.eliminations[msgspec.convert(event, Elimination)["id"]] = event

    def _keep(self, rejection: Rejection) -> None:
        self.rejections[rejection["id"]] = rejection
        if len(self.rejections) > REJECTIONS_KEPT:
            self.rejections.popitem(last=False)
