"""What the heartbeats say: which workers are alive, and whether events are still coming."""

from stream_alloc.events import Heartbeat
from stream_alloc.experiment import Experiment
from stream_alloc.monitor.intervals import IntervalTracker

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
        self.outcomes = IntervalTracker(pauses_needed=10)
        self.boundaries = IntervalTracker(pauses_needed=3)
        self.experiment = experiment
        self._outcome_silence, self._boundary_silence = outcome_silence, boundary_silence
        self._first_beat: float | None = None
        self._last_beat = 0.0

    def add(self, beat: Heartbeat) -> None:
        self._first_beat = self._first_beat or beat["time"]
        self._last_beat = max(self._last_beat, beat["time"])
        self.workers = {
            name: each
            for name, each in (self.workers | {beat["worker"]: beat}).items()
            if beat["time"] - each["time"] < _FORGET_WORKER_SECONDS
        }
        if beat["batch"]:
            self.batch = max(self.batch or 0, beat["batch"])
        self.outcomes.note(beat["last_outcome"])
        self.boundaries.note(beat["last_boundary"])

    def live_workers(self, now: float) -> list[str]:
        return [
            name
            for name, beat in self.workers.items()
            if now - beat["time"] < _MISSED_HEARTBEATS * beat["interval"]
        ]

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
        """Give the time without an outcome while some were awaited, if it is too long.

        It runs to the last heartbeat, so that the feed is not blamed when the workers are down.
        """
        last = self.outcomes.last or 0
        silence = self._last_beat - max(last, awaited_since)
        limit = self._outcome_silence
        if limit is None:
            limit = self._usual_outcome_silence(has_begun=last > awaited_since)
        return silence if limit is not None and silence > limit else None

    def _usual_outcome_silence(self, *, has_begun: bool) -> float | None:
        experiment = self.experiment
        batch = experiment.batch_seconds or self.boundaries.longest_pause
        limits = []
        # The first outcome after a lull in enrolment may take the whole deadline to come.
        if has_begun and self.outcomes.longest_ordinary_pause:
            limits.append(self.outcomes.longest_ordinary_pause)
        # Where a number stands in, no news is itself an outcome, and may be the usual one.
        if batch and (experiment.outcome.missing == "ignore" or not limits):
            limits.append((experiment.deadline_batches + 1) * batch)
        return max(min(limits), batch or 0, _SHORTEST_SILENCE) if limits else None
