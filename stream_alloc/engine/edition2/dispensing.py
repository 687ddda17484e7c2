"""Puts the allocator's rows into names, to ask what a subject should be given."""

from collections.abc import Sequence
from typing import Any

from stream_alloc.engine.definition import Definition
from stream_alloc.engine.edition2.rows import Edition2AllocatorState, Edition2Assignment
from stream_alloc.engine.giving import Dispenser, Shipment, SubjectFacts, advised
from stream_alloc.engine.items import Terms
from stream_alloc.events import Assignment
from stream_alloc.policy.bin_numbers import NO_BIN


class Dispensing:
    """Answers for one definition, from the withdrawals and the ship that are in force."""

    def __init__(self, definition: Definition, shared: Edition2AllocatorState) -> None:
        self._experiment, self._bins, self._shared = definition.experiment, definition.bins, shared
        self._treatments = definition.experiment.treatments

    def shipped(self, bin: int, allowed: Sequence[int] | None) -> int | None:
        """Choose a new subject's treatment, if a ship settles it."""
        dispenser = self._dispenser()
        if dispenser.shipment is None:
            return None
        name = dispenser.for_new_subject(self._bins.parts(bin), self._names(allowed))
        return None if name is None else self._treatments.index(name)

    def on_enrolment(self, assignment: Assignment, given: Edition2Assignment) -> Any:
        """Add a new subject's `allowed` list and ticket, for those who look it up later."""
        allowed = self._names(given.allowed)
        return advised(assignment, assignment["treatment"], None, allowed, given.ticket)

    def on_return(
        self, assignment: Assignment, bin: int, given: Edition2Assignment, terms: Terms | None
    ) -> Any:
        """Add to a returning subject's assignment what to give it now."""
        shared, own = self._shared, assignment["treatment"]
        if not (terms or given.allowed or given.is_excluded or shared.withdrawn or shared.shipment):
            return advised(assignment, own, ticket=given.ticket)
        dispenser = self._dispenser()
        if terms and terms.forced is not None:  # a tester is not told to switch
            dispenser = dispenser._replace(shipment=None)
        # This arrival's list is newer than the one that the subject was enrolled with.
        allowed = self._names((terms and terms.allowed) or given.allowed)
        parts = self._parts(bin) if dispenser.shipment else None
        facts = SubjectFacts(own, parts, allowed, given.is_excluded)
        give, reason = dispenser.for_returning_subject(facts)
        return advised(assignment, give, reason, self._names(given.allowed), given.ticket)

    def _dispenser(self) -> Dispenser:
        item, shipment = self._shared.shipment, None
        if item:
            name = None if item.treatment is None else self._treatments[item.treatment]
            fields = {"treatment": name, "rules": item.rules, "everyone": item.everyone}
            shipment = Shipment.of(fields)
        return Dispenser(self._experiment, self._names(self._shared.withdrawn) or (), shipment)

    def _parts(self, bin: int) -> tuple[str, ...] | None:
        return None if bin == NO_BIN or self._bins.place(bin) is None else self._bins.parts(bin)

    def _names(self, treatments: Sequence[int] | None) -> list[str] | None:
        return [self._treatments[each] for each in treatments] if treatments else None
