"""The world that a trial's table makes."""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from math import ceil, isnan
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from stream_alloc.backtest.cells import CellWelfare
from stream_alloc.backtest.shares import weighting_of
from stream_alloc.backtest.thin_bins import PooledCells, are_thin
from stream_alloc.backtest.trial import Flags, Indices, Trial
from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.policy import Moments, Policy, welfare_of
from stream_alloc.simulation.delays import until_deadline, waits_for_deadline
from stream_alloc.simulation.strategies import Strategy, StrategyFactory
from stream_alloc.simulation.world import Batch, Floats, Response, Truth, draw_arrivals, moments_of

MAX_CELLS = 1_000_000  # the bins with rows × treatments
MAX_BIN_BATCHES = 2_000_000
_FEW = 40  # outcomes, for which plain Python is quicker than numpy


class TableWorld:
    """Draws subjects from the rows, and an outcome from those with the same bin and treatment.

    Under `pooled`, a subject of a thin bin who gets a treatment that none of its rows had teaches
    nothing, and others are drawn to make up for it.
    """

    def __init__(self, experiment: Experiment, trial: Trial) -> None:
        occupied, bin_of = np.unique(trial.bins, return_inverse=True)
        self.bins: list[int] = occupied.tolist()
        shape = len(occupied), len(experiment.treatments)
        _check_size(trial, *shape)
        self._deadline = experiment.deadline_batches
        self._waits_for_deadline = waits_for_deadline(experiment)
        self._is_early = experiment.allocation.early
        self._cohorts = _cohorts(trial, bin_of)
        cell_of = bin_of * shape[1] + trial.treatments
        self.rows = _count(cell_of, shape)
        self.known = _count(cell_of[~np.isnan(trial.outcomes)], shape)
        # Sorted, so that the order of the table's rows changes nothing.
        weights = weighting_of(trial).weights
        ties = [] if weights is None else [weights]
        order = np.lexsort((*ties, trial.delays, trial.outcomes, cell_of))
        stand_in = experiment.outcome.missing
        if stand_in != "ignore":
            order = order[~trial.rejected[order]]  # these never become the stand-in
        self._cell_of, outcomes, delays = cell_of[order], trial.outcomes[order], trial.delays[order]
        self._weights = weights = None if weights is None else weights[order]
        self.is_weighted = weights is not None
        self._seen = np.where(delays > self._deadline, np.nan, outcomes)
        self._delays = np.where(np.isnan(self._seen), self._deadline, delays)
        self._delay = None if np.ptp(self._delays) else int(self._delays[0])  # if all share one
        if stand_in != "ignore":
            outcomes = np.where(np.isnan(outcomes), stand_in, outcomes)
        self._has_value = ~np.isnan(outcomes)
        self.is_thin = _thin_and_pooled(experiment, self.rows)
        self._pool = self._pool_of(np.ones(len(order), bool))
        self.cells = (
            PooledCells(experiment, self.bins, self.rows, self._cell_of, outcomes, weights)
            if self.is_thin.any()
            else CellWelfare(welfare_of(experiment), shape, self._cell_of, outcomes, weights)
        )
        self.truths = [Truth.of_bins(self.rows.sum(axis=1) / len(cell_of), self.cells.welfare)]

    @property
    def shares_as_run(self) -> Floats:
        """The share of each bin's subjects that the trial gave each treatment."""
        rows = np.where(self.is_thin[:, None], self.rows[self.is_thin].sum(axis=0), self.rows)
        shares: Floats = rows / rows.sum(axis=1, keepdims=True)
        return shares

    @property
    def as_run(self) -> StrategyFactory:
        """The strategy that gives out treatments in the trial's own shares."""
        return partial(_FixedShares, dict(zip(self.bins, self.shares_as_run, strict=True)))

    def drawing_on(self, kept: Flags) -> "TableWorld":
        """A copy with the same subjects and truth, and outcomes from only the `kept` rows."""
        world = copy(self)
        world._pool = self._pool_of(kept)
        return world

    def batches(self, rng: Generator) -> Iterator[Batch]:
        for size, cohort in self._cohorts:
            yield Batch(cohort.draw(rng, size), substitutes=self._substitutes(rng, size, cohort))

    def treat(self, rng: Generator, period: int, bin: int, treatment: int, count: int) -> Response:
        seen, delays, spans, _, edges = self._pool
        start, end = spans[bin][treatment]
        if start == end:
            return Response(Moments(), 0, 0)
        if edges is None:
            drawn = (rng.random(count) * (end - start)).astype(np.intp)
        else:
            points = rng.uniform(edges[start], edges[end], count)
            drawn = np.searchsorted(edges[start + 1 : end], points, side="right")
        outcomes = seen[start:end][drawn]
        delay = int(delays[start:end][drawn].max()) if self._delay is None else self._delay
        if count > _FEW:
            moments = moments_of(outcomes[~np.isnan(outcomes)])
        else:
            moments = Moments.of([each for each in outcomes.tolist() if not isnan(each)])
        response = Response(moments, count - moments.count, delay)
        if self._is_early:
            response = response._replace(by_age=_by_age(outcomes, delays[start:end][drawn]))
        return until_deadline(response, self._deadline) if self._waits_for_deadline else response

    def _pool_of(self, kept: Flags) -> "_OutcomeRows":
        cells, shape = self._cell_of[kept], self.rows.shape
        rows, known = _count(cells, shape), _count(cells[self._has_value[kept]], shape)
        covered = np.count_nonzero(rows, axis=1)
        return _OutcomeRows(
            np.append(self._seen[kept], np.nan),
            np.append(self._delays[kept], self._deadline),
            _spans(rows, known, self.is_thin),
            np.where(self.is_thin & (covered > 0), shape[1] / covered.clip(1) - 1, 0),
            None if self._weights is None else np.r_[0, self._weights[kept], 1].cumsum(),
        )

    def _substitutes(self, rng: Generator, size: int, cohort: "_CohortRows") -> dict[int, int]:
        """Draw extra subjects for thin bins, to make up for those who will teach nothing."""
        rates = self._pool.substitutes
        if not (most := ceil(rates.max())):
            return {}
        drawn = cohort.draw(rng, most * size)
        counts = rng.binomial(list(drawn.values()), rates[list(drawn)] / most).tolist()
        return {bin: count for bin, count in zip(drawn, counts, strict=True) if count}


class _OutcomeRows(NamedTuple):
    """The rows that outcomes are drawn from, and after them one whose outcome never comes."""

    seen: Floats
    delays: Indices
    spans: list[list[tuple[int, int]]]
    substitutes: Floats  # by bin, for each subject
    edges: Floats | None  # the running total of the rows' weights, from 0


class _CohortRows:
    """The rows that a batch's subjects are drawn from."""

    def __init__(self, bin_of: Indices) -> None:
        self._people = np.sort(bin_of)
        self._bins, rows = np.unique(bin_of, return_counts=True)
        self._shares = rows / len(bin_of)

    def draw(self, rng: Generator, size: int) -> dict[int, int]:
        if size < len(self._bins):
            return draw_arrivals(rng, self._people, size)
        counts = rng.multinomial(size, self._shares)
        return dict(zip(self._bins[counts > 0].tolist(), counts[counts > 0].tolist(), strict=True))


class _FixedShares(Strategy):
    """Gives out treatments at random in fixed shares, and never learns."""

    def __init__(
        self, shares: Mapping[int, Floats], policy: Policy[Any], bin: int, rng: Generator
    ) -> None:
        super().__init__(policy, bin, rng)
        self._shares = shares[bin]

    def allocate(self, subjects: int) -> list[int]:
        return list(self.rng.multinomial(subjects, self._shares).tolist())


def shuffled(experiment: Experiment, trial: Trial, rng: Generator) -> Trial:
    """The trial with each bin's treatments dealt out again, so that none has any effect.

    Thin bins that learn together are dealt as one.
    """
    occupied, bin_of = np.unique(trial.bins, return_inverse=True)
    shape = len(occupied), len(experiment.treatments)
    is_thin = _thin_and_pooled(experiment, _count(bin_of * shape[1] + trial.treatments, shape))
    strata = np.where(is_thin[bin_of], -1, bin_of)
    keys = trial.rejected, trial.delays, trial.outcomes, trial.treatments, bin_of, strata
    recorded = trial.as_run.probabilities, trial.as_run.periods, trial.as_run.export_bins
    rows = np.lexsort((*(each for each in recorded if each is not None), *keys))
    dealt = rows[np.lexsort((rng.random(len(rows)), strata[rows]))]
    treatments = np.empty_like(trial.treatments)
    treatments[rows] = trial.treatments[dealt]
    return replace(trial, treatments=treatments)


def _by_age(outcomes: Floats, delays: Indices) -> list[tuple[int, Moments]]:
    """Group the outcomes that come in time by their delay."""
    is_known = ~np.isnan(outcomes)
    ages = np.unique(delays[is_known]).tolist()
    return [(int(age), moments_of(outcomes[is_known & (delays == age)])) for age in ages]


def _thin_and_pooled(experiment: Experiment, rows: Indices) -> Flags:
    if experiment.allocation.method != "pooled":
        return np.zeros(len(rows), bool)
    return are_thin(rows)


def _count(cells: Indices, shape: tuple[int, ...]) -> Indices:
    return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)


def _check_size(trial: Trial, bins: int, treatments: int) -> None:
    if bins * treatments > MAX_CELLS:
        raise UserError(
            f"{bins:,} bins with rows × {treatments} treatments is over the limit of "
            f"{MAX_CELLS:,}; use fewer covariates or cuts"
        )
    if min(trial.batches * bins, len(trial.bins)) > MAX_BIN_BATCHES:
        raise UserError(
            f"{trial.batches:,} batches × {bins:,} bins is over the limit of {MAX_BIN_BATCHES:,}; "
            "use larger batches"
        )


def _cohorts(trial: Trial, bin_of: Indices) -> list[tuple[int, _CohortRows]]:
    """Each batch's size, and its rows."""
    subjects, size = len(bin_of), trial.batch_size or 1
    if trial.cohorts is None:
        everyone = _CohortRows(bin_of)
        return [(min(size, subjects - start), everyone) for start in range(0, subjects, size)]
    ends = np.unique(trial.cohorts, return_counts=True)[1].cumsum()[:-1]
    return [
        (len(each), _CohortRows(each)) for each in np.split(bin_of[trial.cohorts.argsort()], ends)
    ]


def _spans(rows: Indices, known: Indices, is_thin: Flags) -> list[list[tuple[int, int]]]:
    """The sorted rows that each cell draws from. One with no outcome borrows its whole bin's.

    A bin with no rows has the place after the last. A thin bin's cells have only their own.
    """
    ends = rows.cumsum().reshape(rows.shape)
    is_own = (known > 0) | is_thin[:, None]
    starts = np.where(is_own, ends - rows, (ends - rows)[:, :1])
    ends = np.where(is_own, ends, ends[:, -1:])
    empty = (starts == ends) & ~is_own
    starts[empty], ends[empty] = rows.sum(), rows.sum() + 1
    return [
        list(zip(*pair, strict=True)) for pair in zip(starts.tolist(), ends.tolist(), strict=True)
    ]
