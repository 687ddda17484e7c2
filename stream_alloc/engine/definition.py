"""The experiment as it stands at a place in the log."""

from dataclasses import dataclass, replace
from typing import Self

from stream_alloc.engine.items import AmendItem
from stream_alloc.engine.state import State
from stream_alloc.experiment import Experiment
from stream_alloc.policy import Bins
from stream_alloc.policy.bin_numbers import BinNumbers


@dataclass(frozen=True)
class Definition:
    """The first experiment, and then each amendment that was accepted."""

    experiment: Experiment
    bins: BinNumbers
    balance_groups: BinNumbers
    joined: tuple[int, ...]  # by treatment: how many there were once it had joined
    amendments: tuple[AmendItem, ...] = ()
    is_ended: bool = False  # a `finish` has been sent, so no season may begin

    @classmethod
    def first(cls, experiment: Experiment) -> Self:
        bins, groups = (BinNumbers([Bins(experiment, use)]) for use in ("bins", "balance"))
        return cls(experiment, bins, groups, _all_together(experiment))

    def later_experiments(self) -> list[Experiment]:
        return [Experiment.model_validate_json(each.definition or b"") for each in self.amendments]

    def amended(self, amendment: AmendItem) -> "Definition":
        assert amendment.definition
        experiment = Experiment.model_validate_json(amendment.definition)
        bins, groups = self.bins, self.balance_groups
        is_automatic = any(each.splits == "auto" for each in experiment.covariates)
        if is_automatic or experiment.covariates != self.experiment.covariates:
            bins = bins.with_grid(Bins(experiment))
            groups = groups.with_grid(Bins(experiment, "balance"))
        joined = self.joined + _all_together(experiment)[len(self.joined) :]
        amendments = (*self.amendments, amendment)
        return Definition(experiment, bins, groups, joined, amendments, self.is_ended)

    def ended(self) -> "Definition":
        return replace(self, is_ended=True)


class StoredAmendments:
    """A stage's own copy of the amendments that it has applied."""

    def __init__(self, state: State, prefix: bytes) -> None:
        self._rows = state.table(prefix, AmendItem)

    def load(self, experiment: Experiment) -> Definition:
        definition = Definition.first(experiment)
        while amendment := self._rows[len(definition.amendments)]:
            definition = definition.amended(amendment)
        return definition

    def add(self, definition: Definition, amendment: AmendItem) -> Definition:
        self._rows[len(definition.amendments)] = amendment
        return definition.amended(amendment)


def _all_together(experiment: Experiment) -> tuple[int, ...]:
    return (len(experiment.treatments),) * len(experiment.treatments)
