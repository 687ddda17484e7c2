"""Stage three, keyed by bin: assign, count whole batches in order, and eliminate."""

from collections.abc import Sequence
from typing import cast

from msgspec import Struct

from stream_alloc.engine.draws import Draws
from stream_alloc.engine.items import AllocatorItem, Control, Enrol, Observe
from stream_alloc.engine.ledger import Calendar, Ledger, Tally
from stream_alloc.engine.rejections import reject
from stream_alloc.engine.reports import Reports
from stream_alloc.engine.state import State
from stream_alloc.events import Output, Status
from stream_alloc.experiment import Experiment
from stream_alloc.policy import Policy

_ALL_BINS = 0  # in the index of bins by batch, since batches start at 1


class _Given(Struct, array_like=True, gc=False):
    treatment: int
    batch: int
    probability: float
    season: int


class Allocator:
    """Every partition sees every control event, and the `leader` alone announces them."""

    def __init__(
        self, experiment: Experiment, secret: str, state: State, *, leader: bool = True
    ) -> None:
        self._experiment = experiment
        self._treatments = len(experiment.treatments)
        missing = experiment.outcome.missing
        self._stand_in = None if missing == "ignore" else float(missing)
        self._policy = Policy(experiment)
        self._draws = Draws(secret, experiment.name)
        self._leader = leader
        self.calendar = state.head(b"A", Calendar())
        self._reports = Reports(experiment, self._policy, self.calendar)
        self._given = state.table(b"g", _Given)
        self._ledgers = state.table(b"l", Ledger)
        self._tallies = state.table(b"t", Tally)
        self._index = state.table(b"i", list[int])

    def prefetch(self, items: Sequence[AllocatorItem]) -> None:
        observed = [item for item in items if isinstance(item, Observe)]
        enrolled = [item for item in items if isinstance(item, Enrol)]
        subjects = [item.outcome.subject for item in observed]
        self._given.prefetch(subjects + [item.subject for item in enrolled if item.is_repeat])
        bins = {item.bin for item in enrolled}
        self._ledgers.prefetch(bins)
        tallies = {(bin, self.calendar.batch) for bin in bins}
        rows = zip(observed, map(self._given.get, subjects), strict=True)
        self._tallies.prefetch(tallies | {(item.bin, row.batch) for item, row in rows if row})

    def apply(self, item: AllocatorItem, out: list[Output]) -> None:
        """Add the events that the item causes."""
        if isinstance(item, Enrol):
            given = self._given[item.subject] if item.is_repeat else self._assign(item)
            assert given
            out.append(
                self._reports.assignment(
                    item.subject, given.treatment, item.bin, given.batch, given.probability
                )
            )
        elif isinstance(item, Observe):
            self._observe(item, out)
        else:
            self.calendar.controls += 1
            if item.action == "boundary":
                self._close_batch(item, out)
            else:
                self._intervene(item, out)

    def status(self) -> list[Status]:
        return [self._reports.status(bin, ledger) for bin, ledger in self._all_ledgers()]

    def is_pending(self, subject: str, bin: int) -> bool:
        """Whether the batch of this assigned subject has yet to be counted."""
        return self._tally_of(cast(_Given, self._given[subject]), bin) is not None

    def _assign(self, item: Enrol) -> _Given:
        calendar, bin = self.calendar, item.bin
        ledger = self._ledgers[bin]
        if ledger is None:
            ledger = self._start_ledger(bin)
            self._list(_ALL_BINS, bin)
        if ledger.open_batches and ledger.open_batches[-1] == calendar.batch:
            tally = self._tallies[bin, calendar.batch]
            assert tally
        else:
            tally = self._tallies[bin, calendar.batch] = Tally.empty(self._treatments)
            ledger.open_batches.append(calendar.batch)
            calendar.to_review[bin] = None
            self._list(calendar.batch, bin)
        treatment, probability = ledger.choose(self._draws, calendar.season, bin)
        tally.assigned[treatment] += 1
        tally.awaited += 1
        given = _Given(treatment, calendar.batch, probability, calendar.season)
        self._given[item.subject] = given
        return given

    def _observe(self, item: Observe, out: list[Output]) -> None:
        outcome = item.outcome
        given = self._given[outcome.subject]
        assert given
        tally = self._tally_of(given, item.bin)
        if tally is None:
            when = ", before a restart" if given.season < self.calendar.season else ""
            message = f"subject is in batch {given.batch}, which has already been counted{when}"
            out.append(reject(self._experiment, outcome, "late_outcome", message))
            return
        if outcome.value is not None:
            tally.moments[given.treatment].add(outcome.value)
        tally.awaited -= 1
        if not tally.awaited:
            self.calendar.to_review[item.bin] = None

    def _close_batch(self, boundary: Control, out: list[Output]) -> None:
        calendar = self.calendar
        due = calendar.batch - self._experiment.deadline_batches
        bins = set(calendar.to_review)
        if due > 0:
            bins.update(self._index[due] or ())
            self._index.discard(due)
        calendar.batch += 1
        calendar.last_boundary = boundary.time
        calendar.to_review.clear()
        for bin, ledger in self._read_ledgers(sorted(bins)):
            self._count(bin, ledger, due)
            if ledger.changed:
                ledger.changed = False
                self._eliminate(bin, ledger, out)
                out.append(self._reports.status(bin, ledger))

    def _count(self, bin: int, ledger: Ledger, due: int) -> None:
        """Only whole batches, and in order: outcomes that come back early are not a fair sample."""
        while ledger.open_batches:
            batch = ledger.open_batches[0]
            tally = self._tallies[bin, batch]
            assert tally
            if tally.awaited and batch > due:
                return
            ledger.count(tally, self._stand_in)
            self._tallies.discard((bin, batch))

    def _eliminate(self, bin: int, ledger: Ledger, out: list[Output]) -> None:
        for verdict in self._policy.eliminate(
            bin, ledger.moments, ledger.assigned, ledger.remaining
        ):
            ledger.eliminated.append(verdict.treatment)
            out.append(self._reports.elimination(bin, verdict))
        self._update_choices(ledger)

    def _intervene(self, control: Control, out: list[Output]) -> None:
        calendar = self.calendar
        if self._leader:
            out.append(self._reports.control_action(control))
        calendar.withdrawn = control.withdrawn_after(calendar.withdrawn)
        if control.action == "restart":
            self._restart(out)
        for bin, ledger in self._all_ledgers():
            self._update_choices(ledger)
            ledger.changed = True
            calendar.to_review[bin] = None
            out.append(self._reports.status(bin, ledger))

    def _restart(self, out: list[Output]) -> None:
        """Close the books first, so that no outcome goes unaccounted for."""
        for bin, ledger in self._all_ledgers():
            if ledger.open_batches:
                self._count(bin, ledger, self.calendar.batch)
                out.append(self._reports.status(bin, ledger))
            self._start_ledger(bin)
        self.calendar.season += 1

    def _start_ledger(self, bin: int) -> Ledger:
        ledger = self._ledgers[bin] = Ledger.empty(self._treatments)
        self._update_choices(ledger)
        return ledger

    def _update_choices(self, ledger: Ledger) -> None:
        ledger.update_remaining(self.calendar.withdrawn)
        ledger.weights = self._policy.weights(ledger.moments, ledger.remaining)

    def _tally_of(self, given: _Given, bin: int) -> Tally | None:
        return self._tallies[bin, given.batch] if given.season == self.calendar.season else None

    def _list(self, batch: int, bin: int) -> None:
        bins = self._index[batch]
        if bins is None:
            bins = self._index[batch] = []
        bins.append(bin)

    def _all_ledgers(self) -> list[tuple[int, Ledger]]:
        return self._read_ledgers(sorted(self._index[_ALL_BINS] or ()))

    def _read_ledgers(self, bins: list[int]) -> list[tuple[int, Ledger]]:
        self._ledgers.prefetch(bins)
        ledgers = [(bin, cast(Ledger, self._ledgers[bin])) for bin in bins]
        self._tallies.prefetch(
            (bin, batch) for bin, ledger in ledgers for batch in ledger.open_batches[:2]
        )
        return ledgers
