"""Whether assignments follow their probabilities, and outcomes go missing evenly."""

from collections import deque
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from stream_alloc.events import Status
from stream_alloc.experiment import Experiment
from stream_alloc.monitor.e_process import (
    Counts,
    EProcess,
    Figures,
    excess_of_draws,
    excess_of_missing,
)

Fault = Literal["stray_assignments", "uneven_missing"]

# For each fault, over a whole season: half for all bins together, half shared among the bins.
FALSE_ALARM_CHANCE = 0.01
_FAULTS: tuple[Fault, ...] = ("stray_assignments", "uneven_missing")
# A stretch of turns can begin and end in the middle of a round.
_SPREAD_OF_TURNS = 2


@dataclass(frozen=True)
class _Reading:
    season: int
    gaps: int
    assigned: Counts
    resolved: Counts
    missing: Counts
    probabilities: Figures


@dataclass
class _Bin:
    last: _Reading
    e_processes: dict[Fault, EProcess]
    assigned_at_change: Counts  # when the present probabilities took effect
    # How many subjects the bin had had at each change of probabilities that still matters.
    changes: deque[int]

    def note_change(self, now: _Reading) -> None:
        self.assigned_at_change = now.assigned
        self.changes.append(int(now.assigned.sum()))


class Balance:
    """It compares each status of a bin with the one before. A finding lasts until a restart."""

    def __init__(self, experiment: Experiment, bins: int) -> None:
        self.findings: dict[Fault, dict[str | None, str]] = {}  # treatments by bin; None for all
        self._treatments = experiment.treatments
        self._takes_turns = experiment.allocation.method == "turns"
        self._error_in_a_bin = FALSE_ALARM_CHANCE / 2 / bins
        self._bins: dict[str, _Bin] = {}
        self._gaps = 0
        self._begin_season(1)

    def note_gap(self) -> None:
        """Some statuses are gone, so the probabilities since any earlier one are unknown."""
        self._gaps += 1

    def add(self, status: Status) -> None:
        """Take a bin's next status. Repeats and older ones must be left out."""
        label, now = status["bin"], self._read(status)
        if now.season > self._season:
            self._begin_season(now.season)
        if now.season < self._season:
            return
        bin = self._bins.get(label)
        if bin is None:
            bin = self._bins[label] = self._start_bin(now)
        elif now.gaps != bin.last.gaps:
            bin.changes.clear()
            bin.note_change(now)
        else:
            self._check_assignments(label, bin, now)
            if not np.array_equal(now.probabilities, bin.last.probabilities):
                bin.note_change(now)
        self._check_missing(label, bin, now)
        bin.last = now

    def _start_bin(self, now: _Reading) -> _Bin:
        nobody = np.zeros_like(now.assigned)
        empty = replace(now, resolved=nobody, missing=nobody)
        # If no status is gone, this is the bin's first, and its subjects were assigned alike.
        changes = deque([] if now.gaps else [0])
        bin = _Bin(empty, self._new_e_processes(self._error_in_a_bin), nobody, changes)
        bin.note_change(now)
        return bin

    def _check_assignments(self, label: str, bin: _Bin, now: _Reading) -> None:
        given, probabilities = now.assigned - bin.last.assigned, bin.last.probabilities
        in_use = probabilities > 0
        if given[~in_use].any():
            self._find("stray_assignments", label, int((given * ~in_use).argmax()))
        elif self._takes_turns:
            turns = now.assigned - bin.assigned_at_change
            if np.ptp(turns[in_use]) > _SPREAD_OF_TURNS:
                self._find("stray_assignments", label, int(turns.argmax()))
        elif given.any() and in_use.sum() > 1:
            self._weigh("stray_assignments", label, excess_of_draws(given, probabilities))

    def _check_missing(self, label: str, bin: _Bin, now: _Reading) -> None:
        """Only subjects who were assigned alike are compared. Otherwise a feed's bad week would
        be blamed on whichever treatment was given most in it.

        Batches are counted whole and in order, so the totals say which subjects these are.
        """
        first, end = bin.last.resolved.sum(), now.resolved.sum()
        changes = bin.changes
        while len(changes) > 1 and changes[1] <= first:
            changes.popleft()
        assigned_alike = changes[0] <= first and (len(changes) == 1 or end <= changes[1])
        subjects, missing = now.resolved - bin.last.resolved, now.missing - bin.last.missing
        if assigned_alike and 0 < missing.sum() < subjects.sum() and (subjects > 0).sum() > 1:
            self._weigh("uneven_missing", label, excess_of_missing(missing, subjects))

    def _weigh(self, fault: Fault, label: str, payoffs: Figures) -> None:
        for where, e_processes in ((label, self._bins[label].e_processes), (None, self._pooled)):
            e_processes[fault].add(payoffs)
            if (suspect := e_processes[fault].suspect) is not None:
                self._find(fault, where, suspect)

    def _find(self, fault: Fault, where: str | None, treatment: int) -> None:
        self.findings.setdefault(fault, {}).setdefault(where, self._treatments[treatment])

    def _begin_season(self, season: int) -> None:
        self._season = season
        self._pooled = self._new_e_processes(FALSE_ALARM_CHANCE / 2)
        self._bins.clear()
        self.findings.clear()

    def _new_e_processes(self, error: float) -> dict[Fault, EProcess]:
        return {fault: EProcess(len(self._treatments), error) for fault in _FAULTS}

    def _read(self, status: Status) -> _Reading:
        cells = [status["treatments"][name] for name in self._treatments]
        counts = [(cell["assigned"], cell["counted"], cell["missing"]) for cell in cells]
        assigned, counted, missing = np.array(counts, dtype=np.int64).T
        probabilities = np.array([cell["probability"] for cell in cells])
        season = status["season"]
        return _Reading(season, self._gaps, assigned, counted + missing, missing, probabilities)
