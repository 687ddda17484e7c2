"""Runs the guardrails and the stopping rules over a replayed log, and says what is due.

It keeps nothing that the log does not hold, so a reporter that starts again sends the same ids.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from math import inf
from typing import Any

from stream_alloc.analysis.observations import in_periods, strata_of
from stream_alloc.analysis.outcome_sums import OutcomeSums, WholeBatches
from stream_alloc.analysis.strata import MEAN_POWERS, Period, StratumSums
from stream_alloc.events import MAX_REASON_LENGTH, ControlAction
from stream_alloc.experiment import Experiment
from stream_alloc.inputs.kinds import KINDS
from stream_alloc.inputs.withdrawals import withdrawn_after
from stream_alloc.log.replayed_log import ReplayedLog
from stream_alloc.log.seasons import Season
from stream_alloc.log.subjects import Subject
from stream_alloc.policy import Moments, Stratum
from stream_alloc.policy.rules import Inferiority, PlacedStratum, Rules, has_rules, is_full
from stream_alloc.presentation.inferiority import evidence_in_words
from stream_alloc.presentation.labels import label_parts

_ID_PREFIX = "rule:"
# After one of these a treatment may be judged afresh, so its withdrawal needs a new id.
_NEW_STARTS = ("reinstate", "amend", "restart")
# A bet around a poor level loses its capital. So a batch that is this many times as large as all
# before it is read in growing pieces, each of which finds the level for the next.
_TOO_SUDDEN = 4
_FIRST_PIECE = 8


def stopped_by_rules(controls: Iterable[ControlAction], season: Season) -> set[str]:
    """Name the treatments that a rule withdrew in this season."""
    first, last = min(season.assigned, default=inf), season.ended_in or inf
    return {
        each["treatment"]
        for each in controls
        if each["treatment"] and each["control_id"].startswith(_ID_PREFIX)
        if first < each["batch"] <= last
    }


class RuleWatch:
    """Gives the rules each batch once it is whole, and begins again if an earlier one changes."""

    def __init__(self, log: ReplayedLog, sums: OutcomeSums) -> None:
        self._log, self._sums = log, sums
        self._seasons: dict[int, _SeasonWatch] = {}

    def rules(self, season: Season) -> Rules:
        """Give a season's rules, with all that they can know so far."""
        watch = self._seasons.get(season.number)
        starts = [each for each in self._log.controls if each["action"] in _NEW_STARTS]
        if watch is None or not watch.still_holds(starts):
            watch = self._seasons[season.number] = _SeasonWatch(season, self._sums, starts)
        watch.catch_up()
        return watch.rules

    def due_events(self) -> list[dict[str, Any]]:
        """List the control events that the rules call for, and that the log does not have yet."""
        season, controls = self._log.present_season, self._log.controls
        experiment = season.experiment
        if not has_rules(experiment):
            return []
        # Partitions may be at different places, so every fact comes from the one that announces.
        withdrawn: list[str] = []
        for each in controls:
            withdrawn = withdrawn_after(withdrawn, each["action"], each["treatment"])
        has_finished = any(KINDS[each["action"]].ends_enrolment for each in controls)
        starts = sum(each["action"] in _NEW_STARTS for each in controls)
        number = {name: place for place, name in enumerate(experiment.treatments)}
        needed = {(number[won], number[lost]) for (_, lost), won in season.beaten_by.items()}
        events = [
            _withdrawal(experiment, each, starts)
            for each in self.rules(season).withdrawals([number[n] for n in withdrawn], needed)
            if each.outcome or not has_finished  # a loser is then no cost, and may be what ships
        ]
        if not has_finished and is_full(experiment, len(self._log.table)):
            events += self._finish_if_full(experiment)
        return events

    def _finish_if_full(self, experiment: Experiment) -> Iterator[dict[str, Any]]:
        open_batch = self._log.open_batch
        subjects = sum(
            counts.total()
            for season in self._log.seasons.values()
            for batch, counts in season.assigned.items()
            if batch < open_batch
        )
        if is_full(experiment, subjects):
            assert experiment.stopping
            limit = experiment.stopping.subjects
            yield {
                "type": "finish",
                "id": f"{_ID_PREFIX}finish",
                "keep_batch_open": True,  # or else every deadline would come a batch sooner
                "reason": f"stopping.subjects is {limit:,}, and {subjects:,} have been enrolled",
            }


@dataclass
class _Reading:
    """How far the rules have read one outcome's sums."""

    batch: int = 0
    changes: int = 0  # of the sums, at the time
    subjects: int = 0  # since a comparison last began


class _SeasonWatch:
    """One season's rules under one definition, and what they have been given."""

    def __init__(self, season: Season, sums: OutcomeSums, starts: list[ControlAction]) -> None:
        self._season, self._sums, self._starts = season, sums, starts
        self._experiment = experiment = season.experiment
        self.rules = Rules(experiment)
        for each in starts:
            if each["treatment"] in experiment.treatments:
                self.rules.reinstate(experiment.treatments.index(each["treatment"]), each["batch"])
        self._readings = {name: _Reading() for name in self.rules.outcomes}

    def still_holds(self, starts: list[ControlAction]) -> bool:
        if self._season.experiment is not self._experiment or len(starts) != len(self._starts):
            return False
        return not any(
            self._sums.of(self._season, name).sums.revised_since(self._season, reading.changes)
            for name, reading in self._readings.items()
        )

    def catch_up(self) -> None:
        for name, reading in self._readings.items():
            whole = self._sums.of(self._season, name)
            for batch in range(reading.batch + 1, whole.last_batch + 1):
                if any(each["batch"] == batch for each in self._starts):
                    reading.subjects = 0
                if batch in self._season.assigned:
                    periods = self._periods(whole, batch, reading)
                    self.rules.add(name, batch, (_placed(s) for each in periods for s in each))
            reading.batch = max(reading.batch, whole.last_batch)
            reading.changes = whole.sums.changes

    def _periods(self, whole: WholeBatches, batch: int, reading: _Reading) -> Iterator[Period]:
        before, size = reading.subjects, self._season.assigned[batch].total()
        reading.subjects += size
        if size > _TOO_SUDDEN * before:
            return _in_pieces(whole.sums.subjects_of_batch(self._season, batch))
        return whole.sums.of_batch(self._season, batch)


def _in_pieces(subjects: Iterator[Subject]) -> Iterator[Period]:
    size = _FIRST_PIECE
    while strata := strata_of(islice(subjects, size), MEAN_POWERS):
        yield from in_periods(strata)
        size *= 2


@lru_cache(maxsize=4096)
def _parts(bin: str) -> tuple[str, ...]:
    return tuple(label_parts(bin))


def _placed(stratum: StratumSums) -> PlacedStratum:
    outcomes = {
        treatment: Moments(round(each.sums[0]), each.origin, *each.sums[1:5])
        for treatment, each in stratum.outcomes.items()
    }
    assigned = {treatment: each.count for treatment, each in outcomes.items()}
    for lost in (stratum.unknown, stratum.excluded):
        for treatment, subjects in lost.items():
            assigned[treatment] = assigned.get(treatment, 0) + subjects
    return _parts(stratum.bin), Stratum(assigned, outcomes, stratum.chances)


def _withdrawal(experiment: Experiment, found: Inferiority, starts: int) -> dict[str, Any]:
    rule = "guardrail" if found.outcome else "drop_losers"
    return {
        "type": "withdraw",
        "id": f"{_ID_PREFIX}withdraw:{found.treatment}:{starts}",
        "treatment": experiment.treatments[found.treatment],
        "reason": f"{rule}: {evidence_in_words(experiment, found)}"[:MAX_REASON_LENGTH],
    }
