"""Checks that assignments follow their probabilities, and that outcomes go missing evenly."""

from dataclasses import dataclass, replace
from math import inf
from typing import Any, Literal

import numpy as np

from stream_alloc.events import Status, TreatmentStatus
from stream_alloc.experiment import Experiment
from stream_alloc.monitor.cohorts import ChanceCohort, ChanceCohorts, QuietBatches
from stream_alloc.monitor.e_process import (
    CountArray,
    EProcess,
    FloatArray,
    excess_of_draws,
    excess_of_missing,
)
from stream_alloc.policy import Bins
from stream_alloc.presentation.cells import cells_of, total

Fault = Literal["stray_assignments", "uneven_missing"]

# For each fault, over a whole season: half for all bins together, half shared among the bins.
FALSE_ALARM_CHANCE = 0.01
_FAULTS: tuple[Fault, ...] = ("stray_assignments", "uneven_missing")
_FEW = 6  # subjects: too few to compare with each other, or to eliminate a treatment


@dataclass(frozen=True)
class _BinReading:
    """What the checks need from one status of a bin.

    The counts by treatment leave out subjects with an `allowed` list.
    """

    batch: int
    gaps: int
    is_pooled: bool
    model: str | None
    eliminated: int
    assigned: CountArray
    resolved: CountArray  # counted or missing
    missing: CountArray
    probabilities: FloatArray
    subjects: int
    # The subjects in counted batches. An excluded one may be in any, so these are two bounds.
    fewest_done: int
    most_done: int

    def widened(self, treatments: int) -> "_BinReading":
        arrays = ("assigned", "resolved", "missing", "probabilities")
        added = (0, treatments - len(self.assigned))
        wider: dict[str, Any] = {name: np.pad(getattr(self, name), added) for name in arrays}
        return replace(self, **wider)


@dataclass
class _BinChecks:
    """What the checks remember of one bin, from one status to the next."""

    last: _BinReading
    e_processes: dict[Fault, EProcess]
    at_change: _BinReading  # when the present probabilities took effect
    cohorts: ChanceCohorts

    def note_change(self, now: _BinReading) -> None:
        self.at_change = now
        self.cohorts.append(ChanceCohort(now.subjects, now.probabilities))


class Balance:
    """Looks for stray assignments and uneven missing outcomes, in each bin and over all bins.

    It compares each status of a bin with the one before. A finding lasts until a restart.
    """

    def __init__(self, experiment: Experiment) -> None:
        self.findings: dict[Fault, dict[str | None, str]] = {}  # treatments by bin; None for all
        self.treatments: list[str] = []  # in the order in which statuses have named them
        self._bins: dict[str, _BinChecks] = {}
        self._quiet = QuietBatches()
        self._gaps = self._amended_in = 0
        self._largest_ratio = 1
        self._independent_draws = inf  # in a bin, before turns can hold a treatment back
        self._define(experiment)
        self.begin_season()

    def follow(self, experiment: Experiment, batch: int) -> None:
        """Take an amendment, and begin the check of assignments again.

        Statuses may have been read before the amendment, and judged by the wrong design.
        """
        self._define(experiment)
        self._amended_in = batch
        self.findings.pop("stray_assignments", None)
        self._over_all_bins["stray_assignments"] = self._new_e_process(FALSE_ALARM_CHANCE / 2)
        for bin in self._bins.values():
            bin.e_processes["stray_assignments"] = self._new_e_process(self._error_in_a_bin)

    def begin_season(self) -> None:
        self._over_all_bins = {
            fault: self._new_e_process(FALSE_ALARM_CHANCE / 2) for fault in _FAULTS
        }
        self._bins.clear()
        self.findings.clear()

    def note_gap(self) -> None:
        """Note that some statuses are gone, and with them the probabilities that they gave."""
        self._gaps += 1

    def add(self, status: Status) -> None:
        """Take a bin's next status of this season. Repeats and older ones must be left out."""
        self.treatments += [name for name in status["treatments"] if name not in self.treatments]
        label, now, width = status["bin"], self._read(status), len(self.treatments)
        bin = self._bins.get(label)
        if bin and len(bin.last.assigned) < width:
            bin.last, bin.at_change = bin.last.widened(width), bin.at_change.widened(width)
        is_quiet = self._quiet.add(status)
        if bin is None:
            bin = self._bins[label] = self._start_bin(now, is_quiet)
            is_one_batch = status.get("first_pending_batch") == now.batch and not now.most_done
            self._begin_anew(label, bin, now, is_quiet and (is_one_batch or not now.gaps))
        elif (now.gaps, now.model) != (bin.last.gaps, bin.last.model):
            bin.cohorts.append(ChanceCohort(bin.last.subjects, is_alike=False))
            self._begin_anew(label, bin, now, is_quiet and now.gaps == bin.last.gaps)
        else:
            self._check_assignments(label, bin, now)
            if not np.array_equal(now.probabilities, bin.last.probabilities):
                bin.note_change(now)
        self._check_missing(label, bin, now)
        bin.last = now

    def _define(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._error_in_a_bin = FALSE_ALARM_CHANCE / 2 / len(Bins(experiment))
        self._groups = len(Bins(experiment, "balance"))
        ratios = (experiment.allocation.ratio or {}).values()
        self._largest_ratio = max([self._largest_ratio, *ratios])
        if experiment.allocation.method == "turns":
            lead = experiment.allocation.max_imbalance or 1
            self._independent_draws = min(self._independent_draws, lead)

    def _start_bin(self, now: _BinReading, is_quiet: bool) -> _BinChecks:
        nobody = np.zeros_like(now.assigned)
        empty = replace(now, assigned=nobody, resolved=nobody, missing=nobody, eliminated=0)
        empty = replace(empty, subjects=0, fewest_done=0)
        # If no status is gone, this is the bin's first, and its subjects were assigned alike.
        has_learnt = now.eliminated > 0 or (
            now.most_done > 0 and self._experiment.allocation.is_adaptive
        )
        chances = now.probabilities if is_quiet and not has_learnt else None
        cohorts = ChanceCohorts([ChanceCohort(0, chances, is_alike=not (now.gaps or now.model))])
        e_processes = {fault: self._new_e_process(self._error_in_a_bin) for fault in _FAULTS}
        return _BinChecks(empty, e_processes, now, cohorts)

    def _begin_anew(self, label: str, bin: _BinChecks, now: _BinReading, is_quiet: bool) -> None:
        """Carry on after a gap or a new model. No earlier status has the new subjects' chances.

        If their batch was quiet, this status has them.
        """
        last = bin.last
        # Subjects who could have caused an elimination are left out whether or not they did.
        had_no_say = now.most_done <= last.subjects or now.subjects <= _FEW
        if now.is_pooled and is_quiet and had_no_say and now.eliminated == last.eliminated:
            bin.cohorts.append(ChanceCohort(last.subjects, now.probabilities))
            if (given := now.assigned - last.assigned).any():
                self._weigh("stray_assignments", label, excess_of_draws(given, now.probabilities))
        bin.note_change(now)

    def _check_assignments(self, label: str, bin: _BinChecks, now: _BinReading) -> None:
        given, probabilities = now.assigned - bin.last.assigned, bin.last.probabilities
        in_use = probabilities > 0
        if given[~in_use].any():
            self._find("stray_assignments", label, int(np.where(in_use, 0, given).argmax()))
        elif bin.at_change.batch < self._amended_in:
            # These subjects may be of an earlier design, whose file was not given.
            bin.at_change = now
        elif self._experiment.allocation.method == "turns":
            self._check_turns(label, bin, now)
        elif given.any() and in_use.sum() > 1:
            self._weigh("stray_assignments", label, excess_of_draws(given, probabilities))

    def _check_turns(self, label: str, bin: _BinChecks, now: _BinReading) -> None:
        allocation, probabilities = self._experiment.allocation, bin.last.probabilities
        ratios = np.array([(allocation.ratio or {}).get(name, 1) for name in self.treatments])
        # In each balance group, a treatment can be some rounds ahead at the start and at the end.
        # A lead under an earlier ratio is more rounds under a smaller one.
        lead = self._groups * (allocation.max_imbalance or 1)
        spread = lead * (1 + (self._largest_ratio if self._amended_in else 1))
        takes_turns = probabilities > 0
        if allocation.holdout:  # so the control also has a part that is drawn
            given, slack = now.assigned - bin.last.assigned, spread * ratios.max()
            self._weigh("stray_assignments", label, excess_of_draws(given, probabilities, slack))
            takes_turns &= np.array(self.treatments) != self._experiment.control
        rounds = (now.assigned - bin.at_change.assigned) / ratios
        if takes_turns.any() and np.ptp(rounds[takes_turns]) > spread + 1e-6:
            self._find("stray_assignments", label, int(np.where(takes_turns, rounds, 0).argmax()))

    def _check_missing(self, label: str, bin: _BinChecks, now: _BinReading) -> None:
        """Weigh the evidence that one treatment's outcomes go missing more often.

        Only subjects of one cohort are compared. Otherwise a feed's bad week would be blamed on
        whichever treatment was given most in it.

        Batches are counted whole and in order, so the totals say which subjects these are.
        """
        cohort = bin.cohorts.holding(bin.last.fewest_done, now.most_done)
        subjects, missing = now.resolved - bin.last.resolved, now.missing - bin.last.missing
        if cohort is None or not missing.any():
            return
        were_drawn = now.most_done <= self._independent_draws
        if cohort.chances is not None and were_drawn and subjects.sum() <= _FEW:
            chances = np.pad(cohort.chances, (0, len(missing) - len(cohort.chances)))
            self._weigh("uneven_missing", label, excess_of_draws(missing, chances))
        elif missing.sum() < subjects.sum() and (subjects > 0).sum() > 1:
            self._weigh("uneven_missing", label, excess_of_missing(missing, subjects))

    def _weigh(self, fault: Fault, label: str, payoffs: FloatArray) -> None:
        for where, e_processes in (
            (label, self._bins[label].e_processes),
            (None, self._over_all_bins),
        ):
            e_processes[fault].add(payoffs)
            if (suspect := e_processes[fault].suspect) is not None:
                self._find(fault, where, suspect)

    def _find(self, fault: Fault, where: str | None, treatment: int) -> None:
        self.findings.setdefault(fault, {}).setdefault(where, self.treatments[treatment])

    def _new_e_process(self, error: float) -> EProcess:
        return EProcess(len(self.treatments), error)

    def _read(self, status: Status) -> _BinReading:
        cells = cells_of(status, self.treatments)
        assigned, counted, missing = np.array(list(map(_unrestricted, cells)), dtype=np.int64).T
        done = sum(total(status, count) for count in ("counted", "missing", "rejected"))
        done -= total(status, "cut_short")
        return _BinReading(
            batch=status["batch"],
            gaps=self._gaps,
            is_pooled="model" in status,
            model=status.get("model"),
            eliminated=sum(not (cell["active"] or cell["withdrawn"]) for cell in cells),
            assigned=assigned,
            resolved=counted + missing,
            missing=missing,
            probabilities=np.array([cell["probability"] for cell in cells]),
            subjects=total(status, "assigned"),
            fewest_done=done,
            most_done=done + total(status, "excluded"),
        )


def _unrestricted(cell: TreatmentStatus) -> list[int]:
    """Count the assigned, counted and missing subjects who had no `allowed` list.

    Those whom a restart cut short had no time to report, so they do not count as missing.
    """
    part = cell.get("restricted", {"assigned": 0, "counted": 0, "missing": 0})
    missing = cell["missing"] - cell.get("cut_short", 0) - part["missing"]
    return [cell["assigned"] - part["assigned"], cell["counted"] - part["counted"], missing]
