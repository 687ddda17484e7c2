"""What a finished trial itself found, before any design is tried on it."""

from dataclasses import dataclass
from math import hypot, sqrt
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from stream_alloc.backtest.as_run import Indices
from stream_alloc.backtest.shares import doubts, how_weighted, weighting_of
from stream_alloc.backtest.trial import Trial
from stream_alloc.experiment import Experiment
from stream_alloc.simulation.world import Floats

_ERROR = 0.05  # that any of the intervals misses


@dataclass(frozen=True)
class TrialComparison:
    """One treatment's mean outcome against the control's, in the outcome's own sign and units."""

    treatment: str
    mean: float
    outcomes: int  # that the mean rests on
    control_mean: float
    control_outcomes: int
    difference: float
    interval: tuple[float, float] | None
    verdict: Literal["better", "worse", "unclear"]


@dataclass(frozen=True)
class TrialFinding:
    """The trial's own answer. A treatment that never ran beside the control has no comparison."""

    control: str
    comparisons: list[TrialComparison]
    is_yes_or_no: bool
    is_adjusted: bool  # the means are not the plain means of the rows
    weighting: str | None
    doubts: list[str]  # they are also among the replay's warnings


class _TreatmentMean(NamedTuple):
    """A treatment's mean, and how sure it is."""

    value: float
    variance: float
    outcomes: int
    size: float  # the outcomes of equal weight that would be as precise


def finding_of(experiment: Experiment, trial: Trial) -> TrialFinding:
    """Compare each treatment with the control, in the strata where both were given."""
    weighting, outcomes = weighting_of(trial), trial.counted(experiment)
    strata, is_known = weighting.strata, ~np.isnan(outcomes)
    weights = np.ones(len(strata)) if weighting.weights is None else weighting.weights
    is_yes_or_no = bool(np.isin(outcomes[is_known], (0, 1)).all())
    names, control, sizes = experiment.treatments, experiment.control_index, np.bincount(strata)
    error, comparisons = _ERROR / (len(names) - 1), []
    for treatment in (each for each in range(len(names)) if each != control):
        sides = [is_known & (trial.treatments == each) for each in (treatment, control)]
        is_shared = np.isin(strata, np.intersect1d(*(strata[side] for side in sides)))
        if not is_shared.any():
            continue
        own, other = (
            _mean(outcomes[rows], weights[rows], strata[rows], sizes)
            for rows in (side & is_shared for side in sides)
        )
        interval = (_newcombe if is_yes_or_no else _welch)(own, other, error)
        comparisons.append(
            TrialComparison(
                treatment=names[treatment],
                mean=own.value,
                outcomes=own.outcomes,
                control_mean=other.value,
                control_outcomes=other.outcomes,
                difference=_difference(own, other),
                interval=interval,
                verdict=_verdict(interval, experiment.outcome.better),
            )
        )
    return TrialFinding(
        control=names[control],
        comparisons=comparisons,
        is_yes_or_no=is_yes_or_no,
        is_adjusted=len(sizes) > 1 or weighting.weights is not None,
        weighting=how_weighted(trial, weighting),
        doubts=doubts(experiment, trial, weighting),
    )


def _mean(outcomes: Floats, weights: Floats, strata: Indices, sizes: Indices) -> _TreatmentMean:
    """Average the strata's means, each by the stratum's size in the whole trial."""
    order = np.lexsort((weights, outcomes, strata))  # so that the rows' order changes no digit
    outcomes, weights = outcomes[order], weights[order]
    present, strata, rows = np.unique(strata[order], return_inverse=True, return_counts=True)
    totals, shares = np.bincount(strata, weights), sizes[present] / sizes[present].sum()
    means = np.bincount(strata, weights * outcomes) / totals
    mean, parts = float(means @ shares), weights * (shares / totals)[strata]
    # A stratum's only row says nothing of its spread, and is measured from the overall mean.
    centres = np.where(rows > 1, means, mean)[strata]
    unbiased = (rows / np.maximum(1, rows - 1))[strata]
    variance = float((unbiased * (parts * (outcomes - centres)) ** 2).sum())
    return _TreatmentMean(mean, variance, len(outcomes), float(1 / (parts @ parts)))


def _difference(own: _TreatmentMean, other: _TreatmentMean) -> float:
    """Subtract two means. Those that differ only by rounding are equal."""
    difference = own.value - other.value
    return difference if abs(difference) > 1e-12 * abs(other.value) else 0.0


def _welch(own: _TreatmentMean, other: _TreatmentMean, error: float) -> tuple[float, float] | None:
    variance = own.variance + other.variance
    if min(own.size, other.size) < 1.5 or sqrt(variance) <= 1e-12 * abs(other.value):
        return None
    freedom = 1 / sum((each.variance / variance) ** 2 / (each.size - 1) for each in (own, other))
    margin = -float(stdtrit(freedom, error / 2)) * sqrt(variance)
    return _difference(own, other) - margin, _difference(own, other) + margin


def _newcombe(own: _TreatmentMean, other: _TreatmentMean, error: float) -> tuple[float, float]:
    """Join two rates' Wilson intervals. Unlike the usual interval, it holds for rare outcomes."""
    (below, above), (other_below, other_above) = (_wilson(each, error) for each in (own, other))
    difference = _difference(own, other)
    return difference - hypot(below, other_above), difference + hypot(above, other_below)


def _wilson(rate: _TreatmentMean, error: float) -> tuple[float, float]:
    """How far a rate's Wilson interval reaches below it and above it."""
    z, spread = -float(ndtri(error / 2)), max(0.0, rate.value * (1 - rate.value))
    # With equal weights, either of these is the number of outcomes.
    size = 1 + spread / rate.variance if min(spread, rate.variance) > 1e-15 else rate.size
    centre = (size * rate.value + z * z / 2) / (size + z * z)
    margin = z * sqrt(size * spread + z * z / 4) / (size + z * z)
    return rate.value - centre + margin, centre + margin - rate.value


def _verdict(
    interval: tuple[float, float] | None, better: str
) -> Literal["better", "worse", "unclear"]:
    if interval is None or interval[0] <= 0 <= interval[1]:
        return "unclear"
    return "better" if (interval[0] > 0) == (better == "higher") else "worse"
