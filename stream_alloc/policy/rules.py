"""Guardrails and the `[stopping]` table, as pure functions of the sums of whole batches.

They only say what is due. Whoever runs them sends the control events, so an audit does not depend
on this arithmetic. Treatments go by their numbers, and the primary outcome by None.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from stream_alloc.experiment import Experiment
from stream_alloc.experiment.model import further_outcomes
from stream_alloc.experiment.outcomes import FurtherOutcome
from stream_alloc.experiment.views import with_primary
from stream_alloc.policy.bin_state import Stratum
from stream_alloc.policy.edition2.comparison import pairs_among
from stream_alloc.policy.overall import OverallComparison, Proof

# A stratum after its bin, which is named by its part of each covariate.
PlacedStratum = tuple[tuple[str, ...], Stratum]
Pair = tuple[int, int]


class Inferiority(NamedTuple):
    """A treatment that is shown to be worse than another on one outcome, up to some batch."""

    outcome: str | None
    treatment: int
    against: int
    batch: int
    proof: Proof


def guardrails_of(experiment: Experiment) -> dict[str, FurtherOutcome]:
    return {name: each for name, each in further_outcomes(experiment).items() if each.guardrail}


def has_rules(experiment: Experiment) -> bool:
    stopping = experiment.stopping
    if stopping and (stopping.subjects or stopping.drop_losers):
        return True
    return bool(experiment.outcomes and guardrails_of(experiment))


def is_full(experiment: Experiment, subjects: int) -> bool:
    """Say whether enrolment should end, once so many have been randomised."""
    limit = experiment.stopping.subjects if experiment.stopping else None
    return limit is not None and subjects >= limit


class Rules:
    """Watches one season under one definition, and says which treatments to withdraw."""

    def __init__(self, experiment: Experiment) -> None:
        self._treatments = len(experiment.treatments)
        self._reinstatements = _Reinstatements()
        stated = guardrails_of(experiment)
        self._guardrails = {
            name: _Guardrail(experiment, name, self._reinstatements) for name in stated
        }
        self._withdrawing = {name for name, each in stated.items() if each.guardrail == "withdraw"}
        drops_losers = experiment.stopping and experiment.stopping.drop_losers
        self._losers = _Losers(experiment, self._reinstatements) if drops_losers else None
        self.outcomes: list[str | None] = [*stated, None] if drops_losers else [*stated]

    def add(self, outcome: str | None, batch: int, strata: Iterable[PlacedStratum]) -> None:
        """Take in a whole batch of one of `outcomes`. Its strata hold the stand-ins.

        A bet needs the level of earlier strata, so the very first should be small.
        """
        watcher = self._losers if outcome is None else self._guardrails[outcome]
        assert watcher
        watcher.add(batch, strata)

    def reinstate(self, treatment: int, batch: int) -> None:
        """Judge a treatment afresh from this batch on, which must not have been added yet."""
        self._reinstatements.add(treatment, batch)

    def caught(self) -> list[Inferiority]:
        """List each guardrail's latest catch of each treatment, whatever has been done since."""
        return [each for guard in self._guardrails.values() for each in guard.caught.values()]

    def is_overruled(self, caught: Inferiority) -> bool:
        """Say whether the treatment was reinstated after the subjects on whom this rests."""
        return not self._reinstatements.is_latest(caught.treatment, caught.batch)

    def withdrawals(
        self, withdrawn: Collection[int], needed: Collection[Pair] = ()
    ) -> list[Inferiority]:
        """List the withdrawals that are due. They always leave a treatment.

        `needed` has the winner and the loser of each elimination that stands in some bin.
        """
        caught = self.caught()
        harms = (
            each
            for each in caught
            if each.outcome in self._withdrawing and not self.is_overruled(each)
        )
        left = set(range(self._treatments)).difference(withdrawn)
        harmful = {each.treatment for each in caught}
        losses = self._losers.shown(needed) if self._losers else ()
        due = []
        for each in chain(harms, losses):
            # Losing to a treatment that cannot be given instead is no reason to go.
            has_successor = each.against in left and each.against not in harmful
            is_justified = each.outcome is not None or has_successor
            if is_justified and each.treatment in left and len(left) > 1:
                left.remove(each.treatment)
                due.append(each)
        return due


class _Reinstatements:
    """Cuts each treatment's batches into spells, whose evidence is kept apart."""

    def __init__(self) -> None:
        self._batches: defaultdict[int, list[int]] = defaultdict(list)

    def add(self, treatment: int, batch: int) -> None:
        self._batches[treatment].append(batch)

    def spell(self, treatment: int, batch: int) -> int:
        return bisect_right(self._batches[treatment], batch)

    def is_latest(self, treatment: int, batch: int) -> bool:
        return self.spell(treatment, batch) == len(self._batches[treatment])


class _Guardrail:
    """Tests every treatment against the control on one outcome, after each batch."""

    def __init__(self, experiment: Experiment, name: str, reinstatements: _Reinstatements) -> None:
        guardrails = guardrails_of(experiment)
        self._name, self._reinstatements = name, reinstatements
        self._outcome = with_primary(experiment, name).outcome
        self._margin = guardrails[name].margin or 0.0
        self._error = experiment.elimination.error / len(guardrails)
        self._control = experiment.control_index
        self._others = [each for each in range(len(experiment.treatments)) if each != self._control]
        # By treatment and spell. It is None once it has caught the treatment.
        self._comparisons: dict[Pair, OverallComparison | None] = {}
        self.caught: dict[int, Inferiority] = {}

    def add(self, batch: int, strata: Iterable[PlacedStratum]) -> None:
        keys = [(each, self._reinstatements.spell(each, batch)) for each in self._others]
        running = {key: found for key in keys if (found := self._comparison(key))}
        for bin, stratum in strata:
            for comparison in running.values():
                comparison.add(bin, stratum)
        for (treatment, spell), comparison in running.items():
            if proof := comparison.proof_against(treatment, self._margin):
                catch = Inferiority(self._name, treatment, self._control, batch, proof)
                self.caught[treatment], self._comparisons[treatment, spell] = catch, None

    def _comparison(self, key: Pair) -> OverallComparison | None:
        if key not in self._comparisons:
            pair = key[0], self._control
            self._comparisons[key] = OverallComparison(self._outcome, pair, self._error)
        return self._comparisons[key]


class _Losers:
    """Compares pairs on the primary outcome: overall, and in each part of each covariate."""

    def __init__(self, experiment: Experiment, reinstatements: _Reinstatements) -> None:
        self._experiment, self._reinstatements = experiment, reinstatements
        control, everyone = experiment.control_index, range(len(experiment.treatments))
        self._pairs = list(pairs_among(everyone, [control]))
        is_control_kept = experiment.allocation.holdout or guardrails_of(experiment)
        self._spared = control if is_control_kept else None
        self._error = experiment.elimination.error / (len(everyone) - 1)
        # By pair and its two spells, and then by part, with None for all subjects.
        self._comparisons: defaultdict[tuple[Pair, Pair], dict[str | None, OverallComparison]]
        self._comparisons = defaultdict(dict)
        self._batch = 0

    def add(self, batch: int, strata: Iterable[PlacedStratum]) -> None:
        self._batch = batch
        running = {pair: self._latest(pair) for pair in self._pairs}
        for bin, stratum in strata:
            for pair, groups in running.items():
                for group in (None, *bin):
                    if group not in groups:
                        outcome = self._experiment.outcome
                        groups[group] = OverallComparison(outcome, pair, self._error)
                    groups[group].add(bin, stratum)

    def shown(self, needed: Collection[Pair]) -> Iterator[Inferiority]:
        """Find each treatment that is worse than another overall, and better in no group."""
        for pair in self._pairs:
            groups = self._latest(pair)
            is_fresh = all(self._reinstatements.is_latest(each, self._batch) for each in pair)
            for loser, winner in (pair, pair[::-1]) if groups and is_fresh else ():
                if loser == self._spared or (loser, winner) in needed:
                    continue
                proof = groups[None].proof_against(loser)
                if proof and not any(each.proof_against(winner) for each in groups.values()):
                    yield Inferiority(None, loser, winner, self._batch, proof)

    def _latest(self, pair: Pair) -> dict[str | None, OverallComparison]:
        first, second = (self._reinstatements.spell(each, self._batch) for each in pair)
        return self._comparisons[pair, (first, second)]
