"""Every comparison with the control, from strata."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import isfinite
from typing import NamedTuple

from stream_alloc.analysis.estimates import CannotTell, Difference, Sample, Starved
from stream_alloc.analysis.evidence import Evidence, gather
from stream_alloc.analysis.groups import Contrast, Group, against_the_rest, groups_of
from stream_alloc.analysis.intervals import Interval, Uncertainty, ratio_interval, uncertainty
from stream_alloc.analysis.shapes import Comparison, Figures, MissingOutcomes
from stream_alloc.analysis.strata import Periods, moments_in_welfare
from stream_alloc.experiment import Experiment
from stream_alloc.policy import welfare_of

CONFIDENCE = 0.95
FEWEST_IN_A_BIN = 20


def compare(
    experiment: Experiment,
    periods: Periods,
    bins: Sequence[str],
    *,
    is_final: bool = False,
    confidence: float = CONFIDENCE,
) -> list[Comparison]:
    """By group, and then by treatment. `bins` are the labels of all that the periods hold."""
    evidence, groups = gather(experiment, periods), groups_of(experiment, bins)
    comparer = Comparer(experiment, 1 - confidence, is_final=is_final)
    found = [
        comparer.compare(group, treatment, each)
        for group in groups
        for treatment, each in evidence.items()
        if group.kind != "bin" or _subjects(each, group) >= FEWEST_IN_A_BIN
    ]
    comparer.mark_groups_that_differ()
    return found


def remedy(experiment: Experiment) -> str:
    """To follow a reason why an adaptive allocation's data cannot tell."""
    if not experiment.allocation.is_adaptive:
        return ""
    higher = "a higher " * bool(experiment.allocation.min_probability)
    return f"; {higher}allocation.min_probability is the remedy"


class _Member(NamedTuple):
    row: Comparison
    found: Uncertainty  # what its verdict rests on
    subjects: float


class Comparer:
    def __init__(self, experiment: Experiment, error: float, *, is_final: bool) -> None:
        self._experiment, self._error, self._is_final = experiment, error, is_final
        outcome = experiment.outcome
        self._ends = outcome.range if outcome.is_bounded else None
        self._sign = 1 if outcome.better == "higher" else -1
        self._welfare = None if experiment.welfare.kind == "mean" else welfare_of(experiment)
        # By treatment and covariate: groups that share no subject.
        self._families: dict[object, list[_Member]] = defaultdict(list)

    def compare(self, group: Group, treatment: int, evidence: Evidence) -> Comparison:
        names, cells = self._experiment.treatments, _cells(evidence, group)
        row: Comparison = {
            "group": group.name,
            "kind": group.kind,
            "covariate": group.covariate,
            "treatment": names[treatment],
            "against": names[self._experiment.control_index],
            "subjects": round(evidence.sums[cells, :, 0, 0].sum()),
            "difference": None,
            "interval": None,
            "final_interval": None,
            "mean": None,
            "control_mean": None,
            "standard_error": None,
            "relative": None,
            "verdict": None,
            "differs_from_rest": False,
            "only_in_group": False,
            "stopped_early": bool((abs(evidence.cut_short[cells]) > 0.5).any()),
            "missing": None,
            "note": None,
        }
        if self._welfare:
            row["welfare"] = {"difference": None, "interval": None, "final_interval": None}
        try:
            decisive = self._fill(row, Sample(evidence, cells))
        except CannotTell as reason:
            row["note"] = str(reason) + remedy(self._experiment) * isinstance(reason, Starved)
            return row
        if sign := self._interval(decisive, self._error).sign:
            row["verdict"] = "better" if sign == (1 if self._welfare else self._sign) else "worse"
        family = self._families[treatment, group.kind, group.covariate]
        family.append(_Member(row, decisive, _subjects(evidence, group)))
        return row

    def mark_groups_that_differ(self) -> None:
        """Bonferroni's correction, over every group and treatment that is tested."""
        tests = [
            (member.row, contrast)
            for family in self._families.values()
            if len(family) > 1
            for member, contrast in zip(family, _contrasts(family), strict=True)
        ]
        for row, (rest, gap) in tests:
            if sign := self._interval(gap, self._error / len(tests)).sign:
                row["differs_from_rest"] = True
                is_own = sign * (rest.value + gap.value) > 0 and row["verdict"] is not None
                row["only_in_group"] = is_own and self._interval(rest, self._error).sign != sign

    def _fill(self, row: Comparison, sample: Sample) -> Uncertainty:
        """Returns what the experiment ranks by: the welfare, or else the mean."""
        # A choice by welfare says little of which way the mean was pushed.
        means = sample.mean_difference().corrected(0 if self._welfare else self._sign)
        row["difference"] = means.value
        row["mean"], row["control_mean"] = means.treatment.value, means.control.value
        row["missing"] = self._missing(sample, means)
        if sample.left_out:
            row["note"] = "it leaves out up to 1% of subjects, in bins where the two never met"
        welfares = None
        if self._welfare:
            moments = moments_in_welfare(self._experiment)
            welfares = sample.welfare_difference(self._welfare, moments).corrected(1)
            row["welfare"]["difference"] = welfares.value
        found = uncertainty(means, self._ends)
        row["standard_error"] = found.standard_error
        self._add_intervals(row, found, self._ends[1] - self._ends[0] if self._ends else None)
        row["relative"] = self._relative(row, means)
        if welfares:
            self._add_intervals(row["welfare"], found := uncertainty(welfares, None), None)
        return found

    def _add_intervals(self, figures: Figures, found: Uncertainty, widest: float | None) -> None:
        def listed(is_final: bool) -> list[float] | None:
            ends = found.interval(self._error, is_final=is_final)
            if not all(map(isfinite, ends)):
                return None
            return [min(widest, max(-widest, end)) if widest else end for end in ends]

        figures["interval"] = listed(False)
        figures["final_interval"] = listed(True) if self._is_final else None
        if not (figures["interval"] or figures["final_interval"]):
            raise CannotTell("there are too few outcomes for an interval")

    def _interval(self, found: Uncertainty, error: float) -> Interval:
        return found.interval(error, is_final=self._is_final)

    def _relative(self, row: Comparison, means: Difference) -> Figures | None:
        """Only of an amount that cannot be negative, where the control's is clearly above zero."""
        if (self._ends[0] if self._ends else means.treatment.value) < 0 or means.control.value <= 0:
            return None
        anytime, final = (
            _listed(ratio_interval(means, Interval(*ends))) if ends else None
            for ends in (row["interval"], row["final_interval"])
        )
        if not (anytime or final):
            return None
        ratio = means.value / means.control.value
        return {"difference": ratio, "interval": anytime, "final_interval": final}

    def _missing(self, sample: Sample, means: Difference) -> MissingOutcomes | None:
        share, control_share = sample.unknown.tolist()
        if not (share or control_share):
            return None
        bounds = None
        if self._ends:  # Manski's
            low, high = map(sample.means_if_unknown_were, self._ends)
            bounds = [float(low[0] - high[1]), float(high[0] - low[1])]
        return {
            "share": share,
            "control_share": control_share,
            "bounds": bounds,
            "tipping_point": abs(means.value) / (share + control_share),
        }


def _contrasts(family: list[_Member]) -> Iterable[Contrast]:
    return against_the_rest([each.found for each in family], [each.subjects for each in family])


def _listed(ends: Iterable[float] | None) -> list[float] | None:
    return None if ends is None else list(ends)


def _cells(evidence: Evidence, group: Group) -> list[int]:
    return [cell for bin in group.bins for cell in evidence.cells_of.get(bin, ())]


def _subjects(evidence: Evidence, group: Group) -> float:
    return float(evidence.subjects[_cells(evidence, group)].sum())
