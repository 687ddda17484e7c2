"""The model in force under `pooled`, what it has forgotten, and whether a newer one is overdue."""

from typing import NamedTuple

from stream_alloc.events import ControlAction, WarningEvent


class ModelSeen(NamedTuple):
    """A model that has taken effect."""

    id: str
    batch: int  # during which it took effect
    time: float


class ChangeSeen(NamedTuple):
    """A change in `treatment`, for which the learner forgot `group`'s outcomes before `batch`."""

    batch: int
    treatment: str
    group: str | None  # None for every subject


class ModelTracker:
    """Follows the models, and the warnings that one is overdue.

    Events may repeat, and either topic may be ahead, so they are compared by their batches.
    """

    def __init__(self) -> None:
        self.in_force: ModelSeen | None = None
        self.changes: dict[ChangeSeen, int] = {}  # this season's, with the batch that noticed each
        self._latest = 0, 0  # the season and batch of the last model, which only grow
        self._renewed_in = self._overdue_in = 0

    @property
    def is_stale(self) -> bool:
        return self._overdue_in > self._renewed_in

    def add_model(self, action: ControlAction, time: float) -> None:
        season, batch = map(int, action["control_id"].split("."))
        if (season, batch) > self._latest:
            self._latest, self._renewed_in = (season, batch), action["batch"]
            self.in_force = ModelSeen(action["control_id"], action["batch"], time)
            for each in action.get("changes", ()):
                self.changes.setdefault(ChangeSeen(**each), action["batch"])

    def begin_season(self, batch: int) -> None:
        self.in_force, self.changes, self._renewed_in = None, {}, batch

    def add_warning(self, warning: WarningEvent) -> None:
        self._overdue_in = max(self._overdue_in, int(warning["id"].rpartition(":")[2]))
