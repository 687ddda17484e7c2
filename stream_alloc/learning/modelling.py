"""The steps from a snapshot of outcomes to a model, for each choice of learner."""

import numpy as np

from stream_alloc.experiment import Experiment
from stream_alloc.learning import fitting
from stream_alloc.learning.cells import CellTable, shifted
from stream_alloc.learning.cohorts import CohortTable, Mask
from stream_alloc.learning.early import Completion, complete
from stream_alloc.learning.surprises import FoundChange, Surprises
from stream_alloc.policy import Bins
from stream_alloc.policy.edition2.pooled import EffectChange, Model

Changes = dict[str | None, EffectChange]  # the latest of each group

_MOST_CHANGES = 10  # that one fit looks for, and that a model lists


class Modeller:
    """Makes the model of one season and batch."""

    def __init__(self, experiment: Experiment, season: int, batch: int) -> None:
        self._experiment, self._season, self._batch = experiment, season, batch
        self._factors, self._treatments = Bins(experiment).factors, list(experiment.treatments)

    def from_cells(self, table: CellTable) -> Model:
        """Fit all the whole batches."""
        solution = self._solve(table)
        odds = Surprises(solution).odds() if self._experiment.allocation.learner == 2 else ()
        return self._model(table, fitting.in_whole_numbers(solution, odds))

    def from_cohorts(self, rows: CohortTable, parts: list[list[str]], changes: Changes) -> Model:
        """Fit the cohorts that came after `changes`, and add to those any change that it finds."""
        completion = self._complete(rows)
        sums = completion.sums if completion else shifted(rows.sums, rows.origins - rows.origins[0])
        first_batch, is_kept = int(rows.first_batches.min()), self._kept(rows, parts, changes)
        for attempt in range(_MOST_CHANGES + 1):
            table, starts = rows.where(is_kept).cells(sums[is_kept], parts)
            solution = self._solve(table)
            surprises = Surprises(solution)
            if not self._experiment.allocation.forget:
                break
            found = surprises.find_change(starts, first_batch, self._batch)
            if not found or attempt == _MOST_CHANGES:
                break
            _note(changes, self._change(found, int(starts[found.period])))
            is_kept = self._kept(rows, parts, changes)
        odds, variances = surprises.odds(), None
        if completion:
            odds[0] += completion.catch_up
            variances = completion.variances(rows, is_kept)
        model = self._model(table, fitting.in_whole_numbers(solution, odds, variances))
        latest = sorted(changes.values(), key=lambda each: each.batch)[-_MOST_CHANGES:]
        model.changes = latest or None
        return model

    def _complete(self, rows: CohortTable) -> Completion | None:
        """Allow for follow-up. With no stand-in, the outcomes that have come count as they are."""
        experiment, stand_in = self._experiment, self._experiment.outcome.missing
        if not experiment.allocation.early or stand_in == "ignore":
            return None
        deadline = experiment.deadline_batches
        return complete(rows, self._batch, deadline, stand_in, len(self._treatments))

    def _kept(self, rows: CohortTable, parts: list[list[str]], changes: Changes) -> Mask:
        """Select the cohorts that began after their groups' changes, and always the latest."""
        since = np.full(len(rows.bins), changes[None].batch if None in changes else 0)
        for places, names in zip(rows.places.T, parts, strict=True):
            by_part = np.array([changes[name].batch if name in changes else 0 for name in names])
            since = np.maximum(since, by_part[places])
        return rows.first_batches >= np.minimum(since, rows.first_batches.max())  # type: ignore[no-any-return]

    def _change(self, found: FoundChange, batch: int) -> EffectChange:
        group = self._factors[found.part[0]].parts[found.part[1]] if found.part else None
        return EffectChange(batch, self._treatments[found.treatment], group)

    def _solve(self, table: CellTable) -> fitting.Solution:
        sign = 1 if self._experiment.outcome.better == "higher" else -1
        risk_aversion = self._experiment.welfare.risk_aversion or 0.0
        return fitting.fit(table, self._factors, len(self._treatments), sign, risk_aversion)

    def _model(self, table: CellTable, fit: fitting.Fit) -> Model:
        outcomes, parts = round(table.sums[:, 0].sum()), [each.parts for each in self._factors]
        return Model(
            self._season, self._batch, outcomes, fit.unit, self._treatments, parts, fit.terms
        )


def _note(changes: Changes, change: EffectChange) -> None:
    """Add a change. One for everyone replaces the earlier ones of every group."""
    if change.group is None:
        for group in [group for group, each in changes.items() if each.batch <= change.batch]:
            del changes[group]
    changes[change.group] = change
