"""What the heartbeats say: which workers are alive, and whether events are still coming."""

from stream_alloc.events import Heartbeat
from stream_alloc.experiment import Experiment
from stream_alloc.monitor.intervals import IntervalTracker
from stream_alloc.monitor.matching import MatchTracker

# Longer than a rebalance or a restart, which are no cause for alarm.
_SHORTEST_SILENCE = 30.0
_MISSED_HEARTBEATS = 5
_FORGET_WORKER_SECONDS = 300


class HeartbeatTracker:
    """Follows the workers' heartbeats, to notice when workers, outcomes or boundaries stop.

    Times are Unix seconds. A silence that the operator gives replaces the one that is learnt.
    """

    def __init__(
        self, experiment: Experiment, outcome_silence: float | None, boundary_silence: float | None
    ) -> None:
        self.workers: dict[str, Heartbeat] = {}
        self.batch: int | None = None
        self.last_outcome: float | None = None  # that matched a subject
        self.matches = MatchTracker()
        self.boundaries = IntervalTracker()
        self.experiment = experiment
        self.outcome_silence, self._boundary_silence = outcome_silence, boundary_silence
        self._first_beat: float | None = None
        self._last_beat = 0.0

    def add(self, beat: Heartbeat) -> None:
        self.add_outcomes(
            *_new_matches(beat, self.workers.get(beat["worker"])), beat["last_outcome"]
        )
        self._first_beat = self._first_beat or beat["time"]
        self._last_beat = max(self._last_beat, beat["time"])
        self.workers = {
            name: each
            for name, each in (self.workers | {beat["worker"]: beat}).items()
            if beat["time"] - each["time"] < _FORGET_WORKER_SECONDS
        }
        if beat["batch"]:
            self.batch = max(self.batch or 0, beat["batch"])
        self.boundaries.note(beat["last_boundary"])

    def add_outcomes(self, matched: int, unmatched: int, last_matched: float | None) -> None:
        self.matches.add(matched, unmatched)
        if last_matched:
            self.last_outcome = max(self.last_outcome or 0, last_matched)

    def live_workers(self, now: float) -> list[str]:
        return [
            name
            for name, beat in self.workers.items()
            if now - beat["time"] < _MISSED_HEARTBEATS * beat["interval"]
        ]

    def reporter_delay(self, now: float) -> float:
        """Give the time for which the reporter's work has been overdue, as its host tells it."""
        ages = (self.workers[name].get("results_age") for name in self.live_workers(now))
        return max((age for age in ages if age), default=0.0)

    def boundaries_overdue(self, now: float) -> float | None:
        """Give the time since the last boundary, if it is too long."""
        limit, period = self._boundary_silence, self.experiment.batch_seconds
        if limit is None and period:
            limit = 1.1 * period + _SHORTEST_SILENCE
        elif limit is None and self.boundaries.longest_ordinary_pause:
            limit = max(self.boundaries.longest_ordinary_pause, _SHORTEST_SILENCE)
        since = self.boundaries.last or self._first_beat
        return now - since if since and limit is not None and now - since > limit else None

    def outcomes_overdue(self, awaited_since: float) -> float | None:
        """Give the time without an outcome while some were awaited, if the operator limits it.

        It runs to the last heartbeat, so that the feed is not blamed when the workers are down.
        """
        limit = self.outcome_silence
        silence = self._last_beat - max(self.last_outcome or 0, awaited_since)
        return silence if limit is not None and silence > limit else None


def _new_matches(beat: Heartbeat, before: Heartbeat | None) -> tuple[int, int]:
    """Count the matched and the unmatched outcomes since a worker's previous heartbeat."""
    matched, unmatched = beat.get("matched_outcomes", 0), beat.get("unmatched_outcomes", 0)
    if before is None:
        return matched, unmatched
    matched -= before.get("matched_outcomes", 0)
    unmatched -= before.get("unmatched_outcomes", 0)
    has_restarted = matched < 0 or matched + unmatched < 0
    return _new_matches(beat, None) if has_restarted else (matched, unmatched)
