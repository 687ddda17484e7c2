"""How one design is expected to fare under a plan's premise."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf, log
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from stream_alloc.experiment import Experiment
from stream_alloc.experiment.covariates import MAX_NAME_LENGTH, Covariate
from stream_alloc.planning.assumptions import AssumedWorld, PowerAssumptions
from stream_alloc.policy import welfare_of
from stream_alloc.simulation.run import Run
from stream_alloc.simulation.runner import MAX_RUNS, Measure, run_many

_HORIZON = 10**9
_SIMILAR_SHARES = 1.25  # bins whose shares are within about this ratio are simulated as one

Shares = Mapping[float, int]  # how many bins have each share of the subjects


@dataclass(frozen=True)
class DecisionWait:
    """How long until a bin has one treatment left. A figure is None if too few runs got there."""

    mean: float | None
    median: float | None
    nine_in_ten: float | None

    @classmethod
    def of(cls, waits: Sequence[float]) -> "DecisionWait":
        median, late = np.quantile(waits, [0.5, 0.9], method="inverted_cdf").tolist()
        return cls(_if_finite(fmean(waits)), _if_finite(median), _if_finite(late))


def _if_finite(wait: float) -> float | None:
    return None if wait == inf else wait


@dataclass(frozen=True)
class Forecast:
    """What to expect of one design: its chance of a decision, the wait, and the regret.

    Chances and waits are for the bin of a subject chosen at random, and count all arrivals.
    """

    rule: str
    allocation: str
    bins: int
    chance_of_elimination: float  # by the planned end
    chance_of_decision: float
    chance_of_losing_best: float
    subjects_until_decision: DecisionWait
    batches_until_decision: DecisionWait
    regret: Measure  # of the whole experiment, up to the planned end
    options: list[str]  # `early` and `forget`, if the design has them


class RunOptions(NamedTuple):
    """How many runs to simulate for each forecast, from which seed, and on how many processes."""

    runs: int
    seed: int = 0
    processes: int | None = None


class _RunSummary(NamedTuple):
    """What a forecast keeps of one run. A wait is infinite if no decision came."""

    eliminated: bool
    lost_best: bool
    subjects: float
    batches: float
    regret: float


def forecast(
    design: Experiment,
    shares: Shares,
    assumptions: PowerAssumptions,
    run_options: RunOptions,
) -> Forecast:
    """Simulate a design under a plan's assumptions.

    Each run follows one bin, so many bins cost no more.
    """
    # Thompson all but stops giving out a worse treatment, so its decision may never come.
    is_fixed = design.allocation.method in ("turns", "random")
    horizon = max(_HORIZON, 100 * assumptions.subjects) if is_fixed else 0
    summaries = []
    for number, (share, runs) in enumerate(sample_shares(shares, run_options.runs).items()):
        experiment = single_bin(design, share)
        world = AssumedWorld(experiment, assumptions, share, horizon)
        seed = run_options.seed * MAX_RUNS + number
        results = run_many(experiment, world, runs=runs, seed=seed, processes=run_options.processes)
        summaries += [_summarise(run, world, assumptions) for run in results]
    return Forecast(
        rule=design.elimination.rule,
        allocation=design.allocation.method,
        bins=sum(shares.values()),
        chance_of_elimination=fmean(summary.eliminated for summary in summaries),
        chance_of_decision=fmean(summary.batches <= assumptions.batches for summary in summaries),
        chance_of_losing_best=fmean(summary.lost_best for summary in summaries),
        subjects_until_decision=DecisionWait.of([summary.subjects for summary in summaries]),
        batches_until_decision=DecisionWait.of([summary.batches for summary in summaries]),
        regret=Measure.of(summary.regret for summary in summaries),
        options=[key for key in ("early", "forget") if getattr(design.allocation, key)],
    )


def open_ended(
    design: Experiment,
    shares: Shares,
    assumptions: PowerAssumptions,
    run_options: RunOptions,
) -> DecisionWait:
    """The subjects until a decision, when no size has been planned."""
    return forecast(
        design, shares, replace(assumptions, subjects=1), run_options
    ).subjects_until_decision


def sample_shares(shares: Shares, runs: int) -> dict[float, int]:
    """The shares of the bins that evenly spaced subjects fall in, and how many fall in each."""
    ordered, counts = np.array(sorted(shares.items()), float).T
    reached = np.cumsum(ordered * counts)
    picked = ordered[reached.searchsorted((np.arange(runs) + 0.5) / runs * reached[-1])]
    classes = np.array([round(log(share, _SIMILAR_SHARES)) for share in picked])
    return {
        min(1.0, float(picked[classes == each].mean())): count
        for each, count in Counter(classes.tolist()).items()
    }


def single_bin(design: Experiment, share: float) -> Experiment:
    """The experiment as one of its bins sees it."""
    expected = None
    if design.expected_subjects:
        expected = max(1, round(design.expected_subjects * share))
    elimination = design.elimination
    continuous = any(each.parts is None and each.use != "balance" for each in design.covariates)
    if elimination.rule == "paper" and not elimination.gamma and continuous:
        gamma = welfare_of(design).lipschitz * max(1.0, design.bins.steepness)
        elimination = elimination.model_copy(update={"gamma": gamma})
    kept = tuple(each for each in design.covariates if each.use == "balance")
    if design.allocation.method == "pooled" and share < 1:
        name = "bin" + "'" * max((len(each.name) for each in kept), default=0)  # unlike theirs
        kept += (Covariate(name=name[:MAX_NAME_LENGTH], levels=("this", "others")),)
    return vary(
        design,
        expected_subjects=expected,
        covariates=kept,
        bins={},
        elimination=elimination,
        stopping=None,  # which judges all the bins together
    )


def vary(experiment: Experiment, **changes: Any) -> Experiment:
    """Copy an experiment with some fields changed, and validate the copy."""
    return Experiment.model_validate({**dict(experiment), **changes})


def _summarise(run: Run, world: AssumedWorld, assumptions: PowerAssumptions) -> _RunSummary:
    exits, share = [each for each in run.exits if each.bin == 0], world.share_followed
    planned = [each for each in exits if world.ends[each.batch - 1] <= assumptions.batches]
    last = exits[-1].batch - 1 if run.decided[0] else None
    # A bin that expects less than one subject learns nothing, and most of its runs are empty.
    is_empty = share * assumptions.subjects < 1
    return _RunSummary(
        eliminated=bool(planned),
        lost_best=any(each.verdict.treatment == 0 for each in planned),
        subjects=inf if last is None else world.arrived[last],
        batches=inf if last is None else world.ends[last],
        regret=assumptions.subjects * world.first_regret if is_empty else run.regret / share,
    )
