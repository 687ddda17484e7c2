"""One season's outcomes, and when to fit them."""

import logging
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial

from threadpoolctl import ThreadpoolController

from stream_alloc.experiment import Experiment
from stream_alloc.learning.cells import CellSums
from stream_alloc.learning.cohorts import LatestCohorts
from stream_alloc.learning.modelling import Changes, Modeller
from stream_alloc.policy import Bins, Moments
from stream_alloc.policy.edition2.pooled import BATCH_GROWTH, OUTCOME_GROWTH, Model
from stream_alloc.policy.edition2.state import Cohort

logger = logging.getLogger(__name__)

_threads = cache(ThreadpoolController)
_EARLY_GROWTH = 0.02  # under `early`, a model is due once the season is so much older


class Learner:
    """Collects one season's outcomes, and fits a model to them when one is due.

    Set `experiment` after an amendment that keeps the season.
    """

    def __init__(self, experiment: Experiment, season: int = 1) -> None:
        self.experiment, self.season = experiment, season
        factors = len(Bins(experiment).factors)
        self._cells, self._cohorts = CellSums(factors), LatestCohorts(factors)
        self._outcomes = self._batch = self._fitted_outcomes = self._fitted_batch = 0
        self._closed_batch = self._first_batch = 0  # of the cohorts
        # Only a head start: a new learner finds the changes again in the cohorts.
        self._changes: Changes = {}

    def add(
        self,
        parts: Sequence[str],
        treatment: int,
        batch: int,
        moments: Moments,
        allowed: tuple[int, ...] | None = None,
        mean_batch: int | None = None,
    ) -> None:
        """Add the outcomes of one treatment in one bin, once every bin has counted their batch.

        `parts` are the pieces of the bin's label, and `moments` include the stand-ins. For outcomes
        of several batches, `batch` is the last.
        """
        if moments.count:
            self._batch = max(self._batch, batch)
            if self._cells.add(parts, treatment, allowed, mean_batch or batch, moments):
                self._outcomes += moments.count

    def see_cohorts(self, parts: Sequence[str], cohorts: Iterable[Cohort], closed: int) -> None:
        """Take a bin's cohorts as they were when the batch `closed` had closed."""
        self._cohorts.replace(parts, cohorts)
        self._closed_batch = max(self._closed_batch, closed)

    @property
    def is_due(self) -> bool:
        """Whether the outcomes or the batches have grown enough since the last fit for another.

        So the number of models grows only with the logarithm of the experiment's size, except under
        `forget`, where any batch may show a change.
        """
        allocation, news = self.experiment.allocation, self._latest_batch - self._fitted_batch
        if news <= 0:
            return False
        if allocation.forget:
            return True
        if allocation.early:
            return news >= _EARLY_GROWTH * (self._fitted_batch - self._first_batch)
        return bool(self._outcomes) and (
            self._outcomes >= OUTCOME_GROWTH * self._fitted_outcomes
            or self._batch > BATCH_GROWTH * self._fitted_batch
        )

    def fit(self) -> Model | None:
        """Fit a model now. It is None if the fit fails, which leaves the last model in force."""
        return self.prepare()()

    def prepare(self) -> Callable[[], Model | None]:
        """A function that fits the outcomes so far, on any thread, even while more are added."""
        allocation, batch = self.experiment.allocation, self._latest_batch
        self._fitted_outcomes, self._fitted_batch = self._outcomes, batch
        modeller = Modeller(self.experiment, self.season, batch)
        if not (allocation.early or allocation.forget):
            return partial(_guarded, partial(modeller.from_cells, self._cells.table()))
        rows = self._cohorts.rows()
        is_usable = rows.last_batches <= self._batch
        if allocation.early:
            is_usable |= rows.is_followed & (rows.last_batches <= batch)
        rows, parts = rows.where(is_usable), self._cohorts.parts
        if not is_usable.any():
            return lambda: None
        self._first_batch = int(rows.first_batches.min())
        return partial(_guarded, partial(modeller.from_cohorts, rows, parts, self._changes))

    @property
    def _latest_batch(self) -> int:
        """The last batch that a model could rest on."""
        return self._closed_batch if self.experiment.allocation.early else self._batch


def _guarded(fit: Callable[[], Model]) -> Model | None:
    try:
        # More threads only cost more at this size, and could change the last digits.
        with _threads().limit(limits=1, user_api="blas"):
            return fit()
    except (ArithmeticError, ValueError, MemoryError):
        logger.exception("a model could not be fitted, so the last one stays in force")
        return None
