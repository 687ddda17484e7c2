"""An experiment's outcomes by name, and which of them each event adds to."""

from typing import NamedTuple

from stream_alloc.engine.outcomes import Refused
from stream_alloc.experiment import Experiment, durations
from stream_alloc.experiment.model import further_outcomes
from stream_alloc.experiment.outcomes import MeasuredOutcome
from stream_alloc.experiment.reading import unknown
from stream_alloc.inputs.times import time_text


class NamedOutcome(NamedTuple):
    """One outcome of which each subject has a value. The primary one's `name` is None."""

    name: str | None
    rules: MeasuredOutcome
    combine: str
    deadline: int  # in batches
    window: tuple[int, int] | None  # in milliseconds after the arrival, with both ends

    def is_due(self, batch: int, open_batch: int) -> bool:
        """Say whether the deadline has passed for the subjects of a batch."""
        return open_batch > batch + self.deadline

    def check_window(self, time: int, arrived: int) -> None:
        """Raise `Refused` for an outcome that happened outside its subject's window."""
        assert self.window and self.rules.window
        if not self.window[0] <= time - arrived <= self.window[1]:
            start, end = self.rules.window
            raise Refused(
                "outside_window",
                f"it happened at {time_text(time)}, and counts only from {start} to {end} after "
                f"the subject's arrival at {time_text(arrived)}",
            )


class OutcomeNames:
    """Finds outcomes by the `name` of an event."""

    def __init__(self, experiment: Experiment) -> None:
        further, every = further_outcomes(experiment), experiment.batches.every
        self.primary = _named(None, experiment.outcome, every, is_derived=False)
        self.further = {
            name: _named(name, rules, every, is_derived=rules.of is not None)
            for name, rules in further.items()
        }
        self._all = {None: self.primary} | self.further
        self.has_windows = any(each.window for each in self._all.values())
        primary_name = experiment.outcome.name
        self._listed = [name for name in (primary_name, *(experiment.outcomes or ())) if name]
        self.are_named = bool(self._listed)  # or else an event's `name` is not read
        self._by_spelling = {_folded(name): name for name in self._listed}
        self._primary_name = primary_name
        self._sources = {name: rules.of for name, rules in further.items() if rules.of}
        self._fed_by = {name: [each] for name, each in self._all.items()}
        for name, source in self._sources.items():
            self._fed_by[None if source == primary_name else source].append(self.further[name])

    def read(self, given: str, *, is_correction: bool = False) -> str | None:
        """Find the outcome that an event names. Raises `ValueError` if it may not name that."""
        name = self._by_spelling.get(_folded(given))
        if name is None:
            raise ValueError(f"name: {unknown('outcome', given, self._listed)}")
        if name == self._primary_name:
            return None
        if name not in self.further:
            raise ValueError(f"name: {name!r} is a ratio, so send the two outcomes that make it")
        if name in self._sources and not is_correction:
            raise ValueError(f"name: {name!r} is made from {self._sources[name]!r}, so send that")
        return name

    def takes(self, given: str | None) -> bool:
        """Say whether the experiment has an outcome of this name. None stands for the primary."""
        try:
            if given is not None:
                self.read(given)
        except ValueError:
            return False
        return True

    def changed_by(self, kind: str, name: str | None) -> list[NamedOutcome]:
        """List the outcomes that a report bears on, its own first.

        A correction gives a whole outcome, which says nothing of those made from its events.
        """
        outcomes = self._fed_by.get(name, [])
        return outcomes if kind in ("outcome", "rejected") else outcomes[:1]


def _named(
    name: str | None, rules: MeasuredOutcome, every: str | None, *, is_derived: bool
) -> NamedOutcome:
    combine: str = rules.combine or "first"
    if is_derived and combine == "first":  # a second event is no conflict, as it is for a source
        combine = "earliest"
    window = None
    if rules.window:
        start, end = (round(durations.seconds(each) * 1000) for each in rules.window)
        window = start, end
    return NamedOutcome(name, rules, combine, rules.deadline_batches(every), window)


def _folded(name: str) -> str:
    return name.strip().casefold()
