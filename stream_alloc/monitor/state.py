"""Everything that the monitor has read. Events may be repeated, out of order or unreadable."""

from collections import Counter, OrderedDict, defaultdict
from functools import cache
from typing import Any

import msgspec
from aiokafka import ConsumerRecord

from stream_alloc.engine.outputs import Revision
from stream_alloc.events import (
    ControlAction,
    Elimination,
    Heartbeat,
    Rejection,
    Status,
    WarningEvent,
)
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.log.background import REJECTIONS_KEPT, Background
from stream_alloc.log.statuses import read_status
from stream_alloc.monitor.balance import Balance
from stream_alloc.monitor.heartbeats import HeartbeatTracker
from stream_alloc.monitor.models import ModelTracker
from stream_alloc.monitor.overall import Overall
from stream_alloc.policy import Bins
from stream_alloc.presentation.cells import COUNTS, total
from stream_alloc.presentation.labels import label_parts

HISTORY = {"status": None, "decisions": None, "health": None, "rejected": REJECTIONS_KEPT}

_read_heartbeat = msgspec.json.Decoder(Heartbeat).decode
_read_object = msgspec.json.Decoder(dict[str, Any]).decode


class MonitorState:
    """It begins with any of the experiment's files, and follows the amendments."""

    def __init__(
        self,
        experiment: Experiment,
        *,
        outcome_silence: float | None = None,
        boundary_silence: float | None = None,
    ) -> None:
        self._define(experiment)
        self._has_detailed_statuses = capabilities_of(experiment).has_detailed_statuses
        self._counts = [*COUNTS, *(["rejected", "excluded"] if self._has_detailed_statuses else [])]
        self.statuses: dict[str, Status] = {}
        self.totals: Counter[str] = Counter(dict.fromkeys(self._counts, 0))
        # The subjects given each treatment, for each piece of the bins' labels.
        self.given: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self.season = 1
        self.awaited_since: float | None = None  # since when some outcome has always been pending
        self.eliminations: dict[str, dict[str, Any]] = {}  # by id, with the rule's own fields
        self.background = Background()
        self.warning_events: OrderedDict[str, WarningEvent] = OrderedDict()
        self.unreadable = 0
        self.models = ModelTracker()
        self.balance = Balance(experiment)
        self.overall = Overall(experiment)
        self.heartbeats = HeartbeatTracker(experiment, outcome_silence, boundary_silence)
        self._next_status_offset = 0

    @property
    def treatments(self) -> list[str]:
        """A status can name one before its amendment has been read."""
        return list(dict.fromkeys([*self.experiment.treatments, *self.balance.treatments]))

    @property
    def is_finished(self) -> bool:
        return any(action["action"] == "finish" for action in self.background.actions.values())

    def totals_of(self, status: Status) -> dict[str, int]:
        """A bin's subjects, and how many are in each state."""
        return {count: total(status, count) for count in self._counts}

    def read(self, suffix: str, record: ConsumerRecord) -> None:
        body = record.value or b""
        try:
            if suffix == "status":
                self._read_status(record)
            elif suffix == "decisions":
                self._read_decision(_read_object(body), record.timestamp)
            elif suffix == "health":
                self.heartbeats.add(_read_heartbeat(body))
            else:
                self._read_rejected(_read_object(body), record)
        except (ValueError, OverflowError, RecursionError):
            self.unreadable += 1

    def _define(self, experiment: Experiment) -> None:
        self.bins = Bins(experiment)
        self.order = cache(self.bins.order)
        self.experiment = experiment

    def _read_status(self, record: ConsumerRecord) -> None:
        if follows_gap := record.offset != self._next_status_offset:  # compaction has been here
            self.balance.note_gap()
        self._next_status_offset = record.offset + 1
        status = read_status(record.value)
        if not status or not self._belongs(status):
            if follows_gap:
                self.overall.note_gap()
            raise ValueError("not a status of this experiment")
        self._reach_season(status["season"])
        if follows_gap and status["season"] == self.season:
            self.overall.note_gap()
        known = self.statuses.get(status["bin"])
        if status["season"] < self.season or (known and Revision.of(status) <= Revision.of(known)):
            return
        self.balance.add(status)
        self.overall.add(status, known)
        self.statuses[status["bin"]] = status
        self.totals.update(self.totals_of(status))
        self.totals.subtract(self.totals_of(known) if known else {})
        self._add_given(status, known)
        since = self.awaited_since or record.timestamp / 1000
        self.awaited_since = since if self.totals["pending"] else None

    def _add_given(self, status: Status, known: Status | None) -> None:
        before = known["treatments"] if known else {}
        for name, cell in status["treatments"].items():
            if new := cell["assigned"] - (before[name]["assigned"] if name in before else 0):
                for part in label_parts(status["bin"]):
                    self.given[part][name] += new

    def _belongs(self, status: Status) -> bool:
        experiment, found = self.experiment, status["treatments"].keys()
        treatments = set(experiment.treatments)
        if not self._has_detailed_statuses:
            return self.bins.named(status["bin"]) is not None and found == treatments
        # It may be of an earlier definition, or of one that has not been read yet.
        is_related = found <= treatments or found >= treatments
        return is_related and status.get("control") == experiment.control

    def _reach_season(self, season: int) -> None:
        """Bins that an amendment has cut differently get no status in the new season."""
        if season > self.season:
            self.season, self.awaited_since = season, None
            self.statuses.clear()
            self.given.clear()
            self.totals = Counter(dict.fromkeys(self._counts, 0))
            self.balance.begin_season()
            self.overall = Overall(self.experiment)

    def _read_decision(self, event: dict[str, Any], time: int) -> None:
        if event.get("type") != "control":
            self.eliminations[msgspec.convert(event, Elimination)["id"]] = event
            return
        action = msgspec.convert(event, ControlAction)
        if action["action"] == "model":
            self.models.add_model(action, time / 1000)
            return
        season = self.background.season
        if self.background.add_action(action, time) and "experiment" in action:
            self._amend(action["batch"])
        if self.background.season > season:
            self.models.begin_season(action["batch"])
        # Until the decisions have caught up with the statuses, the definition may be an old one.
        if self.background.season >= self.season:
            self.overall.follow(self.experiment, self.statuses.values())

    def _amend(self, batch: int) -> None:
        amended = self.background.amended
        assert amended
        self._define(amended)
        self.heartbeats.experiment = amended
        self._reach_season(self.background.season)
        self.balance.follow(amended, batch)

    def _read_rejected(self, event: dict[str, Any], record: ConsumerRecord) -> None:
        if event.get("type") != "warning":
            rejection = msgspec.convert(event, Rejection)
            self.background.add_rejection(rejection, record.timestamp, record.offset)
            return
        warning = msgspec.convert(event, WarningEvent)
        if warning["kind"] == "model_stale":
            self.models.add_warning(warning)
            return
        self.warning_events[warning["id"]] = warning
        if len(self.warning_events) > REJECTIONS_KEPT:
            self.warning_events.popitem(last=False)
