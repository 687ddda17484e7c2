"""The world in which a trial's table is the truth."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from stream_alloc.backtest.trial import Indices, Trial
from stream_alloc.engine.editions import policy_of
from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.policy import Bins, Policy
from stream_alloc.simulation.strategies import Strategy, StrategyFactory
from stream_alloc.simulation.world import Batch, Floats, Response, Truth, moments_of

MAX_BINS = 10_000
MAX_BIN_BATCHES = 2_000_000
_TIE = 1e-12  # welfares closer than this, relative to the largest, differ only by rounding


class TableWorld:
    """Draws subjects from the rows, and an outcome from those with the same bin and treatment."""

    def __init__(self, experiment: Experiment, trial: Trial) -> None:
        bins, treatments = len(Bins(experiment)), len(experiment.treatments)
        if bins > MAX_BINS:
            raise UserError(f"a replay may have {MAX_BINS:,} bins at most, not {bins:,}")
        self._deadline = experiment.deadline_batches
        self._cohorts = _cohorts(trial, bins)
        self.batch_count = len(self._cohorts)
        # Sorted, so that the order of the table's rows changes nothing.
        cell_of = trial.bins * treatments + trial.treatments
        order = np.lexsort((trial.delays, trial.outcomes, cell_of))
        outcomes, delays = trial.outcomes[order], trial.delays[order]
        is_known = ~np.isnan(outcomes)
        self._seen = np.where(delays > self._deadline, np.nan, outcomes)
        self._delays = np.where(np.isnan(self._seen), self._deadline, delays)
        self.rows: Indices = np.bincount(cell_of, minlength=bins * treatments).reshape(bins, -1)
        self.known: Indices = np.bincount(cell_of[order][is_known], minlength=self.rows.size)
        self.known = self.known.reshape(bins, -1)
        self._spans = _spans(self.rows, self.known)
        if experiment.outcome.missing != "ignore":
            outcomes = np.where(is_known, outcomes, experiment.outcome.missing)
        self._outcomes = outcomes
        welfare = _welfare(policy_of(experiment), outcomes, self._spans)
        self.truths = [Truth.of_bins(self.rows.sum(axis=1) / len(order), welfare)]

    @property
    def shares_as_run(self) -> Floats:
        """The share of each bin's subjects that the trial gave each treatment."""
        shares: Floats = self.rows / np.maximum(1, self.rows.sum(axis=1, keepdims=True))
        return shares

    @property
    def as_run(self) -> StrategyFactory:
        return partial(_FixedShares, self.shares_as_run)

    def bootstrap_welfare(self, policy: Policy[Any], rng: Generator) -> Floats:
        """Each cell's welfare, had the trial met other subjects like these."""
        rows = self.rows.ravel()
        cells = np.repeat(np.arange(len(rows)), rows)
        known = np.flatnonzero(~np.isnan(self._outcomes))  # in each cell, they come first
        sizes = np.bincount(cells[known], minlength=len(rows))
        drawn = (rows.cumsum() - rows)[cells[known]] + rng.integers(sizes[cells[known]])
        outcomes = self._outcomes.copy()
        outcomes[known] = self._outcomes[drawn]
        return _welfare(policy, outcomes, self._spans)

    def batches(self, rng: Generator) -> Iterator[Batch]:
        for size, shares in self._cohorts:
            occupied = np.flatnonzero(shares)  # rounding must not give an empty bin a subject
            arrivals = np.zeros(len(shares), np.intp)
            arrivals[occupied] = rng.multinomial(size, shares[occupied])
            yield Batch(arrivals.tolist())

    def treat(self, rng: Generator, period: int, bin: int, treatment: int, count: int) -> Response:
        drawn = rng.integers(*self._spans[bin][treatment], size=count)
        outcomes = self._seen[drawn]
        known = outcomes[~np.isnan(outcomes)]
        return Response(moments_of(known), count - len(known), int(self._delays[drawn].max()))


class _FixedShares(Strategy):
    def __init__(self, shares: Floats, policy: Policy[Any], bin: int, rng: Generator) -> None:
        super().__init__(policy, bin, rng)
        self._shares = shares[bin]

    def allocate(self, subjects: int) -> list[int]:
        return list(self.rng.multinomial(subjects, self._shares).tolist())


def shuffled(trial: Trial, rng: Generator) -> Trial:
    """The trial with each bin's treatments dealt out again, so that none has any effect."""
    rows = np.lexsort((trial.delays, trial.outcomes, trial.treatments, trial.bins))
    dealt = rows[np.lexsort((rng.random(len(rows)), trial.bins[rows]))]
    treatments = np.empty_like(trial.treatments)
    treatments[rows] = trial.treatments[dealt]
    return replace(trial, treatments=treatments)


def _cohorts(trial: Trial, bins: int) -> list[tuple[int, Floats]]:
    """Each batch's size, and the share of it that is expected in each bin."""
    subjects, size = len(trial.bins), trial.batch_size or 1
    count = -(-subjects // size) if trial.cohorts is None else len(np.unique(trial.cohorts))
    if count * bins > MAX_BIN_BATCHES:
        raise UserError(
            f"{count:,} batches × {bins:,} bins is over the limit of {MAX_BIN_BATCHES:,}; "
            "use larger batches"
        )
    if trial.cohorts is None:
        shares = np.bincount(trial.bins, minlength=bins) / subjects
        return [(min(size, subjects - start), shares) for start in range(0, subjects, size)]
    ranks = np.unique(trial.cohorts, return_inverse=True)[1]
    rows = np.bincount(ranks * bins + trial.bins, minlength=count * bins).reshape(count, bins)
    return [(int(cohort.sum()), cohort / cohort.sum()) for cohort in rows]


def _spans(rows: Indices, known: Indices) -> list[list[tuple[int, int]]]:
    """The sorted rows that each cell draws from. One with no outcome borrows its whole bin's."""
    ends = rows.cumsum().reshape(rows.shape)
    starts = np.where(known, ends - rows, (ends - rows)[:, :1])
    ends = np.where(known, ends, ends[:, -1:])
    return [
        list(zip(*pair, strict=True)) for pair in zip(starts.tolist(), ends.tolist(), strict=True)
    ]


def _welfare(policy: Policy[Any], outcomes: Floats, spans: list[list[tuple[int, int]]]) -> Floats:
    welfare = policy.welfare

    def of_cell(values: Floats) -> float:
        moments = moments_of(values[~np.isnan(values)])
        score = welfare.score(welfare.summarise(moments)) if moments.count else 0.0
        if score is None:
            raise UserError("the welfare function has no value for some of the table's bins")
        return score

    scores = np.array([[of_cell(outcomes[slice(*span)]) for span in row] for row in spans])
    best = scores.max(axis=1, keepdims=True)
    tied: Floats = np.where(best - scores > _TIE * np.abs(scores).max(), scores, best)
    return welfare.shift + welfare.scale * tied
