"""`drop_losers` in a simulated run, by the reporter's own rules."""

from collections.abc import Iterable, Sequence
from functools import cache

from msgspec.structs import replace

from stream_alloc.experiment import Experiment
from stream_alloc.policy import Bins, Moments, Stratum, Verdict
from stream_alloc.policy.rules import Rules
from stream_alloc.simulation.whole_batches import BinBatch
from stream_alloc.simulation.world import ControlEvent


class LoserWatch:
    """Withdraws each treatment that the whole batches show to be worse overall."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, self._parts = experiment, cache(Bins(experiment).parts)
        self._withdrawn: set[int] = set()
        self._begin_season()
        self.dropped: list[int] = []  # at the last boundary

    def events(self, batch: int, planned: Iterable[ControlEvent]) -> list[ControlEvent]:
        """Put the withdrawals that are due before a batch's own events.

        A planned withdrawal is left out if its treatment has gone already, or is now the last.
        """
        events = [ControlEvent("withdraw", each) for each in self.dropped]
        for event in planned:
            if event.treatment is None:
                self._begin_season()
            elif event.action in ("withdraw", "absent"):
                left = set(range(len(self._experiment.treatments))) - self._withdrawn
                if event.treatment not in left or len(left) == 1:
                    continue
                self._withdrawn.add(event.treatment)
            elif event.treatment in self._withdrawn:
                self._withdrawn.remove(event.treatment)
                self._rules.reinstate(event.treatment, batch)
            else:
                continue
            events.append(event)
        return events

    def note_elimination(self, verdict: Verdict) -> None:
        self._needed.add((verdict.beaten_by, verdict.treatment))

    def close(self, whole: Sequence[Sequence[BinBatch]]) -> None:
        """Take in the batches that have become whole, and decide what to drop."""
        for parts in whole:
            placed = (
                (tuple(self._parts(part.bin)), self._with_stand_ins(stratum))
                for part in parts
                for stratum in part.strata
            )
            self._rules.add(None, parts[0].batch, placed)
        due = self._rules.withdrawals(self._withdrawn, self._needed) if whole else []
        self.dropped = [each.treatment for each in due]
        self._withdrawn.update(self.dropped)

    def _begin_season(self) -> None:
        self._rules = Rules(self._experiment)
        self._needed: set[tuple[int, int]] = set()

    def _with_stand_ins(self, stratum: Stratum) -> Stratum:
        stand_in, outcomes = self._experiment.outcome.missing, {}
        if stand_in == "ignore":
            return stratum
        for treatment, known in stratum.outcomes.items():
            absent = stratum.assigned[treatment] - known.count
            outcomes[treatment] = Moments.repeated(stand_in, absent)
            outcomes[treatment].merge(known)
        return replace(stratum, outcomes=outcomes)
