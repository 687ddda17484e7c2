"""Every comparison with the control, from strata."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import isfinite
from typing import NamedTuple

from stream_alloc.analysis.estimates import CannotTell, Difference, Sample, Starved
from stream_alloc.analysis.evidence import Evidence, gather
from stream_alloc.analysis.groups import ALL, Contrast, Group, against_the_rest, groups_of
from stream_alloc.analysis.intervals import (
    TOO_FEW_FOR_AN_INTERVAL,
    Interval,
    Uncertainty,
    ratio_interval,
    uncertainty,
)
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
    """Compare each treatment with the control in every group, in one call."""
    return Comparer(experiment, 1 - confidence, is_final=is_final).compare_all(periods, bins)


def remedy(experiment: Experiment) -> str:
    """Write the advice that follows a reason why an adaptive allocation's data cannot tell."""
    if not experiment.allocation.is_adaptive:
        return ""
    verb = "raise" if experiment.allocation.min_probability else "set"
    return f". To keep trying every treatment, {verb} min_probability under [allocation]"


class _Member(NamedTuple):
    """One group's comparison, among those of groups that share no subject."""

    row: Comparison
    found: Uncertainty  # what its verdict rests on
    subjects: float


class Comparer:
    """Makes the rows of `comparisons`, and remembers them to tell which groups differ."""

    def __init__(self, experiment: Experiment, error: float, *, is_final: bool) -> None:
        self._experiment, self._error, self._is_final = experiment, error, is_final
        outcome = experiment.outcome
        self._ends = outcome.range if outcome.is_bounded else None
        self._sign = 1 if outcome.better == "higher" else -1
        self._welfare = None if experiment.welfare.kind == "mean" else welfare_of(experiment)
        # By treatment and covariate: groups that share no subject.
        self._families: dict[object, list[_Member]] = defaultdict(list)
        self.overall: dict[str, Uncertainty] = {}  # what each treatment's overall verdict rests on

    def compare_all(self, periods: Periods, bins: Sequence[str]) -> list[Comparison]:
        """Compare by group, and then by treatment. `bins` names all that the periods hold."""
        evidence = gather(self._experiment, periods)
        found = [
            self.compare(group, treatment, each)
            for group in groups_of(self._experiment, bins)
            for treatment, each in evidence.items()
            if group.kind != "bin" or _subjects(each, group) >= FEWEST_IN_A_BIN
        ]
        self._mark_groups_that_differ()
        return found

    def compare_overall(self, periods: Periods) -> list[Comparison]:
        """Compare each treatment among all subjects, and in no smaller group."""
        return [
            self.compare(Group(ALL, "all", None, list(evidence.cells_of)), treatment, evidence)
            for treatment, evidence in gather(self._experiment, periods).items()
        ]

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
            advice = remedy(self._experiment) if isinstance(reason, Starved) else ""
            row["note"] = f"{reason}{advice}"
            return row
        if group.kind == "all":
            self.overall[names[treatment]] = decisive
        if sign := self._interval(decisive, self._error).sign:
            row["verdict"] = "better" if sign == (1 if self._welfare else self._sign) else "worse"
        family = self._families[treatment, group.kind, group.covariate]
        family.append(_Member(row, decisive, _subjects(evidence, group)))
        return row

    def _mark_groups_that_differ(self) -> None:
        """Test each group against the rest, with Bonferroni's correction over all those tests."""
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
        """Fill in a row's figures, and return those of the welfare, or else of the mean."""
        # A choice by welfare says little of which way the mean was pushed.
        means = sample.mean_difference().corrected(0 if self._welfare else self._sign)
        row["difference"] = means.value
        row["mean"], row["control_mean"] = means.treatment.value, means.control.value
        row["missing"] = self._missing(sample, means)
        if sample.left_out:
            row["note"] = (
                "the comparison leaves out up to 1% of subjects, from groups in which the two "
                "treatments were never given out at the same time"
            )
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
            raise CannotTell(TOO_FEW_FOR_AN_INTERVAL)

    def _interval(self, found: Uncertainty, error: float) -> Interval:
        return found.interval(error, is_final=self._is_final)

    def _relative(self, row: Comparison, means: Difference) -> Figures | None:
        """Give the difference as a share of the control's mean, if that is clearly above zero."""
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
