"""Comparisons between two treatments, and which of them show a difference."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from math import isfinite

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
from stream_alloc.analysis.rows import BatchScores
from stream_alloc.analysis.shapes import Basis, Comparison, Figures, MissingOutcomes
from stream_alloc.analysis.strata import Periods, moments_in_welfare
from stream_alloc.experiment import Experiment
from stream_alloc.policy import welfare_of

CONFIDENCE = 0.95
FEWEST_IN_A_BIN = 20
_COULD_BE_LUCK = "the interval leaves out zero, but among so many treatments luck could do that"
_BY_ELIMINATION = (
    "the experiment's own test has eliminated the worse of the two, which shows the direction of "
    "the difference before its size is known"
)


def against_the_control(experiment: Experiment, periods: Periods) -> list[Evidence]:
    """Gather the evidence on each treatment but the control."""
    control = experiment.control_index
    others = (each for each in range(len(experiment.treatments)) if each != control)
    return [gather(experiment, periods, each, control) for each in others]


def remedy(experiment: Experiment) -> str:
    """Write the advice that follows a reason why an adaptive allocation's data cannot tell."""
    if not experiment.allocation.is_adaptive:
        return ""
    verb = "raise" if experiment.allocation.min_probability else "set"
    return f". To keep trying every treatment, {verb} min_probability under [allocation]"


@dataclass
class Compared:
    """A row of the results, with what its verdict will rest on."""

    row: Comparison
    subjects: float  # who could have had either treatment
    course: BatchScores
    # The difference in the welfare, or else in the mean. A positive lead favours the treatment.
    lead: float | None = None
    found: Uncertainty | None = None
    has_ended: bool = False  # in every bin, the one behind has lost to the one ahead


class Comparer:
    """Makes the rows of the results, and gives them their verdicts."""

    def __init__(
        self,
        experiment: Experiment,
        error: float,
        *,
        is_final: bool,
        has_range: bool = True,
        beaten_by: Mapping[tuple[str, str], str] | None = None,
        closed_at: Mapping[int, int] | None = None,
        stopped: Collection[str] = (),
        is_primary: bool = True,
    ) -> None:
        """`has_range` is false for outcomes that have not been clipped.

        `beaten_by` has the eliminations, and `closed_at` each batch's end, as in the log.
        `stopped` names the treatments that a rule withdrew.
        """
        self.stopped = stopped
        self.experiment, self.error, self.is_final = experiment, error, is_final
        self._beaten_by, self._closed_at = beaten_by or {}, closed_at or {}
        outcome = experiment.outcome
        self._ends = outcome.range if has_range and outcome.is_bounded else None
        self._sign = 1 if outcome.better == "higher" else -1
        self._welfare = None if experiment.welfare.kind == "mean" else welfare_of(experiment)
        # A choice by welfare, or by another outcome, says little of which way the mean was pushed.
        self._push = self._sign if is_primary and not self._welfare else 0

    def in_every_group(self, evidence: Sequence[Evidence], bins: Sequence[str]) -> list[Comparison]:
        """Compare by group, and then by treatment. `bins` names all that the evidence holds."""
        rows = []
        # By treatment and covariate: groups that share no subject.
        families: defaultdict[object, list[Compared]] = defaultdict(list)
        for group in groups_of(self.experiment, bins):
            compared = [
                self.measure(each, group)
                for each in evidence
                if group.kind != "bin" or _subjects(each, group) >= FEWEST_IN_A_BIN
            ]
            self.judge_together(compared)
            for each in compared:
                rows.append(each.row)
                if each.found:
                    families[each.row["treatment"], group.kind, group.covariate].append(each)
        self._mark_groups_that_differ(families.values())
        return rows

    def judge_together(self, family: Sequence[Compared]) -> None:
        """Give verdicts by Holm's method, so that all of them together have the one `error`."""
        left = list(family)
        while shown := [each for each in left if self.shows(each, self.error / len(left))]:
            for each in shown:
                self.judge(each, self.error / len(left))
            left = [each for each in left if each.row["verdict"] is None]
        for each in left:
            self.judge(each, None)

    def shows(self, compared: Compared, error: float) -> bool:
        """Say whether there is a difference, at this level.

        A comparison that an elimination has ended is as it will be at the finish, so it is judged
        as it will be then. If it is too short for an interval, an exact test's word is enough.
        """
        if compared.found:
            is_final = self.is_final or compared.has_ended
            return bool(compared.found.interval(error, is_final=is_final).sign)
        test = self.experiment.elimination
        is_exact = test.rule == "anytime" and not test.margin
        return compared.has_ended and is_exact and test.error <= self.error + 1e-12

    def judge(self, compared: Compared, error: float | None) -> None:
        """Give a row its verdict at this level, or with None give it none."""
        row, found = compared.row, compared.found
        if error is None or not self.shows(compared, error):
            if found and self._interval(found, self.error).sign:
                row["note"] = _COULD_BE_LUCK
            return
        assert compared.lead
        row["verdict"] = "better" if compared.lead > 0 else "worse"
        if not (found and self._interval(found, self.error).sign):
            row["by_elimination"], row["note"] = True, _BY_ELIMINATION
            figures = row.get("welfare", row)
            if found and (ends := figures["interval"]):
                side_of_zero = max if found.value > 0 else min
                figures["interval"] = [side_of_zero(0.0, end) for end in ends]
                if figures is row and (relative := row["relative"]) and relative["interval"]:
                    cut = [side_of_zero(0.0, end) for end in relative["interval"]]
                    row["relative"] = {**relative, "interval": cut}

    def measure(self, evidence: Evidence, group: Group | None = None) -> Compared:
        """Work out a row's figures, among all subjects unless a group is given."""
        group = group or _everyone(evidence)
        compared = self.unmeasured(evidence, group)
        row = compared.row
        try:
            self._fill(compared, Sample(evidence, _cells(evidence, group)))
        except CannotTell as reason:
            advice = remedy(self.experiment) if isinstance(reason, Starved) else ""
            row["note"] = f"{reason}{advice}"
        if compared.lead:
            sides = row["treatment"], row["against"]
            ahead, behind = sides if compared.lead > 0 else sides[::-1]
            met_in = (b for b in group.bins if evidence.weight[evidence.cells_of.get(b, [])].any())
            compared.has_ended = all(self._has_ousted(ahead, behind, each) for each in met_in)
        return compared

    def unmeasured(self, evidence: Evidence, group: Group | None = None) -> Compared:
        """Make a row that says who is compared, and has no figures."""
        group = group or _everyone(evidence)
        treatment, against = (self.experiment.treatments[each] for each in evidence.sides)
        cells = _cells(evidence, group)
        row: Comparison = {
            "group": group.name,
            "kind": group.kind,
            "covariate": group.covariate,
            "treatment": treatment,
            "against": against,
            "subjects": round(evidence.sums[cells, :, 0, 0].sum()),
            "basis": self._basis(evidence, cells),
            "difference": None,
            "interval": None,
            "final_interval": None,
            "mean": None,
            "control_mean": None,
            "standard_error": None,
            "relative": None,
            "verdict": None,
            "by_elimination": False,
            "differs_from_rest": False,
            "only_in_group": False,
            "stopped_early": bool((abs(evidence.cut_short[cells]) > 0.5).any()),
            "missing": None,
            "note": None,
        }
        if self._welfare:
            row["welfare"] = {"difference": None, "interval": None, "final_interval": None}
        row["stopped_early"] = row["stopped_early"] or self._was_stopped(row)
        return Compared(row, _subjects(evidence, group), evidence.course)

    def _was_stopped(self, row: Comparison) -> bool:
        return row["treatment"] in self.stopped or row["against"] in self.stopped

    def _has_ousted(self, winner: str, loser: str, bin: str) -> bool:
        """Say whether one eliminated the other from a bin, or eliminated one that had."""
        experiment = self.experiment
        is_control = loser == experiment.treatments[experiment.control_index]
        if is_control and experiment.allocation.holdout:  # so it is still being given
            return False
        chain = [loser]
        while (above := self._beaten_by.get((bin, chain[-1]))) and above not in chain:
            chain.append(above)
        return winner in chain

    def _basis(self, evidence: Evidence, cells: list[int]) -> Basis | None:
        batches = evidence.batches[cells]
        if not batches.any():
            return None
        first, last = int(batches[batches > 0].min()), int(batches.max())
        since, until = (_date(self._closed_at.get(each)) for each in (first - 1, last))
        return {"first_batch": first, "last_batch": last, "since": since, "until": until}

    def _mark_groups_that_differ(self, families: Iterable[list[Compared]]) -> None:
        """Test each group against the rest, with Bonferroni's correction over all those tests."""
        tests = [
            (member.row, contrast)
            for family in families
            if len(family) > 1
            for member, contrast in zip(family, _contrasts(family), strict=True)
        ]
        for row, (rest, gap) in tests:
            if sign := self._interval(gap, self.error / len(tests)).sign:
                row["differs_from_rest"] = True
                is_own = sign * (rest.value + gap.value) > 0 and row["verdict"] is not None
                row["only_in_group"] = is_own and self._interval(rest, self.error).sign != sign

    def _fill(self, compared: Compared, sample: Sample) -> None:
        """Fill in a row's figures, until one of them raises `CannotTell`."""
        row = compared.row
        means = sample.mean_difference().corrected(self._push)
        row["difference"] = means.value
        row["mean"], row["control_mean"] = self._within_range(means)
        row["missing"] = self._missing(sample, means)
        if sample.left_out:
            row["note"] = (
                "the comparison leaves out up to 1% of subjects, from groups in which the two "
                "treatments were never given out at the same time"
            )
        welfares = None
        if self._welfare:
            moments = moments_in_welfare(self.experiment)
            welfares = sample.welfare_difference(self._welfare, moments).corrected(1)
            row["welfare"]["difference"] = compared.lead = welfares.value
        else:
            compared.lead = self._sign * means.value
        was_stopped = self._was_stopped(row)
        found = uncertainty(means, self._ends)._replace(was_stopped=was_stopped)
        row["standard_error"] = found.standard_error
        self._add_intervals(row, found, self._ends[1] - self._ends[0] if self._ends else None)
        row["relative"] = self._relative(row, means)
        if welfares:
            found = uncertainty(welfares, None)._replace(was_stopped=was_stopped)
            self._add_intervals(row["welfare"], found, None)
        compared.found = found

    def _within_range(self, means: Difference) -> tuple[float, float]:
        """Move both means together, if taking out the levels has left one beyond the range."""
        own, other = means.treatment.value, means.control.value
        if not self._ends:
            return own, other
        low, high = self._ends
        shift = max(0.0, low - min(own, other)) - max(0.0, max(own, other) - high)
        return min(high, max(low, own + shift)), min(high, max(low, other + shift))

    def _add_intervals(self, figures: Figures, found: Uncertainty, widest: float | None) -> None:
        def listed(is_final: bool) -> list[float] | None:
            ends = found.interval(self.error, is_final=is_final)
            if not all(map(isfinite, ends)):
                return None
            return [min(widest, max(-widest, end)) if widest else end for end in ends]

        figures["interval"] = listed(False)
        figures["final_interval"] = listed(True) if self.is_final else None
        if not (figures["interval"] or figures["final_interval"]):
            raise CannotTell(TOO_FEW_FOR_AN_INTERVAL)

    def _interval(self, found: Uncertainty, error: float) -> Interval:
        return found.interval(error, is_final=self.is_final)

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


def _contrasts(family: list[Compared]) -> Iterable[Contrast]:
    found = [each.found for each in family if each.found]
    return against_the_rest(found, [each.subjects for each in family])


def _date(milliseconds: int | None) -> str | None:
    if milliseconds is None:
        return None
    return f"{datetime.fromtimestamp(milliseconds / 1000, UTC):%Y-%m-%dT%H:%M:%SZ}"


def _listed(ends: Iterable[float] | None) -> list[float] | None:
    return None if ends is None else list(ends)


def _everyone(evidence: Evidence) -> Group:
    return Group(ALL, "all", None, list(evidence.cells_of))


def _cells(evidence: Evidence, group: Group) -> list[int]:
    return [cell for bin in group.bins for cell in evidence.cells_of.get(bin, ())]


def _subjects(evidence: Evidence, group: Group) -> float:
    return float(evidence.subjects[_cells(evidence, group)].sum())
