"""A state folder's journal for a holder that has no reporter beside it."""

from collections.abc import Iterator
from pathlib import Path

from stream_alloc.engine.intake import Invalid
from stream_alloc.engine.items import ControlItem, RegistryItem
from stream_alloc.experiment import Experiment
from stream_alloc.log.effects import Effect
from stream_alloc.log.journal import Journal
from stream_alloc.log.replay import NewState, NextStretch, ReplayedItem, replay_chain
from stream_alloc.record.inline_rules import InlineRules


class JournalWithRules(Journal):
    """Records what the rules call for in the same write as its cause, so no crash can part them."""

    is_in_memory = False

    def __init__(self, folder: Path, experiment: Experiment, secret: str | None) -> None:
        super().__init__(folder, experiment, secret)
        self._rules = InlineRules(self)
        self._unwritten: list[RegistryItem] = []  # the items of the entry that is being made

    def close(self) -> None:
        self._rules.close()
        super().close()

    def follow(self, new_state: NewState) -> NextStretch:
        """Begin a replay that is carried on in the middle of writes."""
        stages = self._new_chain(self.secret or "", new_state())
        entries_read = items_read = 0

        def next_stretch() -> Iterator[ReplayedItem]:
            nonlocal entries_read, items_read
            for entry in self.entries_from(entries_read):
                yield from replay_chain(stages, entry.items[items_read:])
                entries_read, items_read = entries_read + 1, 0
            yield from replay_chain(stages, self._unwritten[items_read:])
            items_read = len(self._unwritten)

        return next_stretch

    def _apply_and_learn(self, item: RegistryItem | Invalid, logged: list[RegistryItem]) -> Effect:
        effect = super()._apply_and_learn(item, logged)
        if isinstance(item, ControlItem):
            for due in self._due_after(item, logged):
                effect.outputs += super()._apply_and_learn(due, logged).outputs
        return effect

    def _due_after(self, control: ControlItem, logged: list[RegistryItem]) -> list[ControlItem]:
        self._unwritten = logged
        # A write in progress bars every read, but the entries before it are sound.
        unfinished, self._fault = self._fault, None
        try:
            return self._rules.due_after(control, self._chain)
        finally:
            self._fault = unfinished
