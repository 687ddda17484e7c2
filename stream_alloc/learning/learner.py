"""One season's outcomes, and when to fit them."""

import logging
from collections.abc import Callable, Sequence
from functools import cache, partial

from threadpoolctl import ThreadpoolController

from stream_alloc.experiment import Experiment
from stream_alloc.learning import fitting
from stream_alloc.learning.cells import CellSums, CellTable
from stream_alloc.policy import Bins, Moments
from stream_alloc.policy.edition2.pooled import BATCH_GROWTH, OUTCOME_GROWTH, Model

logger = logging.getLogger(__name__)

_threads = cache(ThreadpoolController)


class Learner:
    """Collects one season's outcomes, and fits a model to them when one is due.

    Give it whole batches only: outcomes that come back early are not a fair sample. Set
    `experiment` after an amendment that keeps the season.
    """

    def __init__(self, experiment: Experiment, season: int = 1) -> None:
        self.experiment, self.season = experiment, season
        self._cells = CellSums(len(Bins(experiment).factors))
        self._outcomes = self._batch = self._fitted_outcomes = self._fitted_batch = 0

    def add(
        self,
        parts: Sequence[str],
        treatment: int,
        batch: int,
        moments: Moments,
        allowed: tuple[int, ...] | None = None,
        mean_batch: int | None = None,
    ) -> None:
        """Add the counted outcomes of one treatment in one bin.

        `parts` are the pieces of the bin's label, and `moments` include the stand-ins. For outcomes
        of several batches, `batch` is the last.
        """
        if moments.count:
            self._batch = max(self._batch, batch)
            if self._cells.add(parts, treatment, allowed, mean_batch or batch, moments):
                self._outcomes += moments.count

    @property
    def is_due(self) -> bool:
        """Whether the outcomes or the batches have grown enough since the last fit for another.

        So the number of models grows only with the logarithm of the experiment's size.
        """
        if not self._outcomes or self._batch <= self._fitted_batch:
            return False
        return (
            self._outcomes >= OUTCOME_GROWTH * self._fitted_outcomes
            or self._batch > BATCH_GROWTH * self._fitted_batch
        )

    def fit(self) -> Model | None:
        """Fit a model now. It is None if the fit fails, which leaves the last model in force."""
        return self.prepare()()

    def prepare(self) -> Callable[[], Model | None]:
        """A function that fits the outcomes so far, on any thread, even while more are added."""
        self._fitted_outcomes, self._fitted_batch = self._outcomes, self._batch
        return partial(_model, self.experiment, self.season, self._batch, self._cells.table())


def _model(experiment: Experiment, season: int, batch: int, table: CellTable) -> Model | None:
    factors, treatments = Bins(experiment).factors, list(experiment.treatments)
    sign = 1 if experiment.outcome.better == "higher" else -1
    risk_aversion = experiment.welfare.risk_aversion or 0.0
    try:
        # More threads only cost more at this size, and could change the last digits.
        with _threads().limit(limits=1, user_api="blas"):
            unit, terms = fitting.fit(table, factors, len(treatments), sign, risk_aversion)
    except (ArithmeticError, ValueError, MemoryError):
        logger.exception("a model could not be fitted, so the last one stays in force")
        return None
    outcomes, parts = round(table.sums[:, 0].sum()), [factor.parts for factor in factors]
    return Model(season, batch, outcomes, unit, treatments, parts, terms)
