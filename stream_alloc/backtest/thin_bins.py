"""Estimates what treatments are worth in thin bins, which have too few rows to compare them.

Under `pooled` such bins learn from each other, so a choice in one is worth something even where no
row of it had that treatment. It is valued by inverse probability weighting, which needs the trial
to have randomised all thin bins alike.
"""

import numpy as np
from numpy.random import Generator
from scipy.special import chdtrc

from stream_alloc.backtest.cells import CellWelfare
from stream_alloc.backtest.trial import Flags, Indices
from stream_alloc.experiment import Experiment
from stream_alloc.learning.learner import Learner
from stream_alloc.policy import Bins, welfare_of
from stream_alloc.policy.edition2.pooled import Forecaster
from stream_alloc.simulation.world import Floats

FEWEST_ROWS = 15  # expected of each treatment, so that every fold of a bin has them all
_PRIOR_ROWS, _SWEEPS = 10, 5
_NO_ACCIDENT = 1e-3


def are_thin(rows: Indices) -> Flags:
    """Mark the thin bins. Only a bin's size decides, so the mark says nothing of who got what."""
    expected = rows.sum(axis=1) * rows.sum(axis=0).min() / rows.sum()
    is_thin: Flags = expected < FEWEST_ROWS
    # Weighting needs every treatment to be among their rows.
    return is_thin & rows[is_thin].any(axis=0).all()


class PooledCells(CellWelfare):
    """Gives each treatment's welfare in each bin, where the bins learn together.

    A thin bin's `welfare` is the learner's estimate from the whole table. `numbers` has each
    bin's number in the experiment, and `rows` counts each bin's rows by treatment.
    """

    def __init__(
        self,
        experiment: Experiment,
        numbers: list[int],
        rows: Indices,
        cell_of: Indices,
        outcomes: Floats,
        weights: Floats | None = None,
    ) -> None:
        super().__init__(welfare_of(experiment), rows.shape, cell_of, outcomes, weights)
        bins, self._is_thin = Bins(experiment), are_thin(rows)
        self._places = np.array([bins.places(number) for number in numbers], np.intp)
        self._weighted = np.flatnonzero(self._is_known & self._is_thin[cell_of // rows.shape[1]])
        bin_of, given = np.divmod(cell_of[self._weighted], rows.shape[1])
        # The chance that a row has this treatment, and an outcome.
        chances = np.bincount(given, minlength=rows.shape[1]).clip(1) / rows[self._is_thin].sum()
        self._expected = rows.sum(axis=1, keepdims=True) * chances
        values = self._own_welfare(experiment, bin_of, given, outcomes[self._weighted])
        baseline = self._baseline(bin_of, values)
        self._residuals = values - baseline[bin_of]
        if weights is not None:
            own = weights[self._weighted]
            self._residuals *= own * np.bincount(given)[given] / np.bincount(given, own)[given]
        effects = self._effects(experiment, [bins.parts(number) for number in numbers])
        self.welfare = self._where_thin(baseline[:, None] + effects, self.welfare)

    def held_out(self, dealt: Indices, groups: int) -> list[Floats]:
        """Estimate the welfare from each group of held-out rows on its own.

        In a thin bin, only the differences between the treatments mean anything.
        """
        cells, tables = self._cell_of[self._weighted], []
        for group, own in enumerate(super().held_out(dealt, groups)):
            residuals = np.where(dealt[self._weighted] == group, self._residuals, 0.0)
            totals = np.bincount(cells, residuals, own.size)
            tables.append(
                self._where_thin(groups * totals.reshape(own.shape) / self._expected, own)
            )
        return tables

    def variances(self, rng: Generator) -> Floats:
        """Give the variance of each estimate, which in a thin bin is the weighted estimate."""
        own, given = super().variances(rng), self._cell_of[self._weighted] % self._shape[1]
        squares = np.bincount(given, self._residuals**2, own.shape[1])
        sizes = np.bincount(given, minlength=own.shape[1])
        return self._where_thin(squares / sizes.clip(1) / self._expected, own)

    def unevenly_randomised(self, rows: Indices) -> list[int]:
        """Find the covariates that predict which treatment a thin bin's row got (chi-squared)."""
        found = []
        for factor, places in enumerate(self._places[self._is_thin].T):
            table = np.column_stack([np.bincount(places, each) for each in rows[self._is_thin].T])
            table = table[table.any(axis=1)]
            expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
            freedom = (len(table) - 1) * (table.shape[1] - 1)
            chance = chdtrc(freedom, ((table - expected) ** 2 / expected).sum()) if freedom else 1
            if chance * self._places.shape[1] < _NO_ACCIDENT:
                found.append(factor)
        return found

    def _where_thin(self, thin: Floats, otherwise: Floats) -> Floats:
        return np.where(self._is_thin[:, None], thin, otherwise)

    def _own_welfare(
        self, experiment: Experiment, bin_of: Indices, given: Indices, outcomes: Floats
    ) -> Floats:
        """Score each row: its outcome, less a penalty for lying far from its expected value."""
        apart = outcomes - self._baseline(bin_of, outcomes)[bin_of]
        apart -= (np.bincount(given, apart) / np.bincount(given).clip(1))[given]
        risk_aversion = experiment.welfare.risk_aversion or 0.0
        welfare: Floats = self._function.sign * outcomes - risk_aversion / 2 * apart**2
        return welfare

    def _baseline(self, bin_of: Indices, values: Floats) -> Floats:
        """Fit each bin's usual value as a sum of one term for each covariate.

        The fit never sees a treatment, so it cannot favour one.
        """
        baseline = np.full(len(self._places), values.sum() / max(1, len(values)))
        terms = [np.zeros(places.max() + 1) for places in self._places.T]
        for _ in range(_SWEEPS):
            for places, term in zip(self._places.T, terms, strict=True):
                baseline -= term[places]
                totals = np.bincount(places[bin_of], values - baseline[bin_of], len(term))
                term[:] = totals / (np.bincount(places[bin_of], None, len(term)) + _PRIOR_ROWS)
                baseline += term[places]
        return baseline

    def _effects(self, experiment: Experiment, parts: list[list[str]]) -> Floats:
        """Fit the real learner to the whole table, and give its effects by bin and treatment."""
        learner = Learner(experiment)
        cells = np.flatnonzero(self.sizes)
        for cell, moments in zip(
            cells.tolist(), self._moments(cells, self._sums[cells]), strict=True
        ):
            bin, treatment = divmod(cell, self._shape[1])
            learner.add(parts[bin], treatment, 1, moments)
        if not (model := learner.fit()):
            return np.zeros(self._shape)
        forecast = Forecaster(model).forecast
        effects: Floats = model.unit * np.array([forecast(each).effects for each in parts])
        return effects
