"""The sums of every outcome of one replay. Each outcome's are begun when they are first needed."""

import sqlite3
from typing import NamedTuple

from stream_alloc.analysis.ratio_sums import RatioSums
from stream_alloc.analysis.sums import BatchSums
from stream_alloc.experiment.outcomes import RatioOutcome
from stream_alloc.log.replayed_log import ReplayedLog
from stream_alloc.log.seasons import Season


class WholeBatches(NamedTuple):
    """One outcome's sums, and the last batch of a season for which they are complete."""

    sums: BatchSums
    last_batch: int


class OutcomeSums:
    """Hands out each outcome's sums, brought up to date with the log."""

    def __init__(self, database: sqlite3.Connection, log: ReplayedLog) -> None:
        self._database, self._log = database, log
        self.primary = BatchSums(database, log.table)
        self._further: dict[str, BatchSums] = {}
        self._ratios: dict[tuple[BatchSums, BatchSums], RatioSums] = {}

    def of(self, season: Season, name: str | None = None) -> WholeBatches:
        """Give the primary outcome's sums, unless a further one is named."""
        stated = (season.experiment.outcomes or {}).get(name or "")
        sums: BatchSums
        if name is None or stated is None:  # a ratio calls the primary outcome by its name
            sums, last_batch = self.primary, self._log.last_whole_batch(season)
        elif isinstance(stated, RatioOutcome):
            above, below = (self.of(season, each) for each in stated.ratio)
            if (parts := (above.sums, below.sums)) not in self._ratios:
                self._ratios[parts] = RatioSums(self._database, self._log.table, parts)
            sums, last_batch = self._ratios[parts], min(above.last_batch, below.last_batch)
        else:
            if name not in self._further:
                self._further[name] = BatchSums(self._database, self._log.table, name)
            sums, last_batch = self._further[name], self._log.last_whole_batch(season, name)
        sums.update(season, last_batch)
        return WholeBatches(sums, last_batch)
