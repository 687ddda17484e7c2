"""Compares two treatments on a ratio of sums, by the delta method.

With R for a treatment's ratio and m for its mean denominator, each subject counts as
R + (y − R x) / m. Those values have the mean R, and its variance.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from stream_alloc.analysis.comparisons import Compared, Comparer
from stream_alloc.analysis.estimates import CannotTell, Sample, Side
from stream_alloc.analysis.evidence import Evidence, gather
from stream_alloc.analysis.paired import residuals, second_values
from stream_alloc.analysis.shapes import Comparison
from stream_alloc.analysis.strata import Period, Periods, PowerSums, StratumSums

# The delta method needs a denominator that is so many standard errors from zero.
_CLEAR_OF_ZERO = 3


class _Tangent(NamedTuple):
    """One treatment's ratio and mean denominator, at which the ratio is taken to be linear."""

    ratio: float
    denominator: float


def ratio_comparisons(comparer: Comparer, periods: Periods) -> list[Comparison]:
    """Compare each treatment with the control, among all subjects."""
    control = comparer.experiment.control_index
    others = (each for each in range(len(comparer.experiment.treatments)) if each != control)
    compared = [_compared(comparer, periods, (each, control)) for each in others]
    comparer.judge_together(compared)
    return [each.row for each in compared]


def _compared(comparer: Comparer, periods: Periods, sides: tuple[int, int]) -> Compared:
    def evidence_on(values_of: Callable[[StratumSums, int], PowerSums]) -> Evidence:
        def revalued() -> Iterator[Period]:
            for period in periods():
                yield [_revalued(each, sides, values_of) for each in period]

        return gather(comparer.experiment, revalued, *sides)

    above = gather(comparer.experiment, periods, *sides)
    try:
        numerators = _means(above)
    except CannotTell:
        return comparer.measure(above)  # which gives the reason
    denominators = _means(evidence_on(lambda stratum, each: second_values(stratum.paired[each])))
    if any(each.value**2 <= _CLEAR_OF_ZERO**2 * each.variance for each in denominators):
        compared = comparer.unmeasured(above)
        compared.row["note"] = "the ratio’s denominator is too close to zero so far"
        return compared
    tangents = {
        treatment: _Tangent(numerator.value / denominator.value, denominator.value)
        for treatment, numerator, denominator in zip(sides, numerators, denominators, strict=True)
    }
    return comparer.measure(evidence_on(lambda stratum, each: _linear(stratum, each, tangents)))


def _means(evidence: Evidence) -> tuple[Side, Side]:
    found = Sample(evidence, range(len(evidence.subjects))).mean_difference()
    return found.treatment, found.control


def _revalued(
    stratum: StratumSums, sides: tuple[int, int], values_of: Callable[[StratumSums, int], PowerSums]
) -> StratumSums:
    outcomes = {each: values_of(stratum, each) for each in sides if each in stratum.outcomes}
    return replace(stratum, outcomes=outcomes)


def _linear(stratum: StratumSums, treatment: int, tangents: Mapping[int, _Tangent]) -> PowerSums:
    ratio, denominator = tangents[treatment]
    left = residuals(stratum.outcomes[treatment], stratum.paired[treatment], ratio, denominator)
    sums = [each / denominator**power for power, each in enumerate(left.sums)]
    return PowerSums(left.origin / denominator, sums)
