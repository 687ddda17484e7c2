"""The experiment as it stands at a place in the log."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

from stream_alloc.engine.items import AmendItem, UpgradeItem
from stream_alloc.engine.outcome_names import OutcomeNames
from stream_alloc.engine.state import State
from stream_alloc.experiment import Experiment
from stream_alloc.policy import Bins
from stream_alloc.policy.bin_numbers import BinNumbers


@dataclass(frozen=True)
class Definition:
    """The first experiment, and then each amendment and upgrade that was accepted."""

    experiment: Experiment
    bins: BinNumbers
    balance_groups: BinNumbers
    joined: tuple[int, ...]  # by treatment: how many there were once it had joined
    amendments: tuple[AmendItem, ...] = ()
    is_ended: bool = False  # a `finish` has been sent, so no season may begin
    upgrades: tuple[UpgradeItem, ...] = ()
    is_shipped: bool = False  # a `ship` has been sent, so the traffic limits nothing

    @classmethod
    def first(cls, experiment: Experiment) -> Self:
        bins, groups = (BinNumbers([Bins(experiment, use)]) for use in ("bins", "balance"))
        return cls(experiment, bins, groups, _all_together(experiment))

    @property
    def positions(self) -> tuple[int, ...]:
        """The places on the control topic of the events that made it, in order."""
        return tuple(sorted(each.position for each in (*self.amendments, *self.upgrades)))

    @cached_property
    def outcomes(self) -> OutcomeNames:
        return OutcomeNames(self.experiment)

    def later_experiments(self) -> list[Experiment]:
        """List the experiment as each amendment left it."""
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
        return replace(
            self,
            experiment=experiment,
            bins=bins,
            balance_groups=groups,
            joined=joined,
            amendments=amendments,
        )

    def upgraded(self, upgrade: UpgradeItem) -> "Definition":
        return replace(self, upgrades=(*self.upgrades, upgrade))

    def ended(self, *, by_ship: bool) -> "Definition":
        return replace(self, is_ended=True, is_shipped=self.is_shipped or by_ship)


class StoredChanges:
    """A stage's own copy of the amendments and upgrades that it has applied.

    An older release cannot read an upgrade here, so it cannot carry on from a later checkpoint.
    """

    def __init__(self, state: State, prefix: bytes) -> None:
        self._rows = state.table(prefix, cast(Any, AmendItem | UpgradeItem))

    def load(self, experiment: Experiment) -> Definition:
        """Apply the stored changes to the log's first definition."""
        definition = Definition.first(experiment)
        while change := self._rows[len(definition.positions)]:
            definition = _changed(definition, change)
        return definition

    def add(self, definition: Definition, change: AmendItem | UpgradeItem) -> Definition:
        """Store one more change, and return the definition that it makes."""
        self._rows[len(definition.positions)] = change
        return _changed(definition, change)


def _changed(definition: Definition, change: AmendItem | UpgradeItem) -> Definition:
    if isinstance(change, UpgradeItem):
        return definition.upgraded(change)
    return definition.amended(change)


def _all_together(experiment: Experiment) -> tuple[int, ...]:
    return (len(experiment.treatments),) * len(experiment.treatments)
