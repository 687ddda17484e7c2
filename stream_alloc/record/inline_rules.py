"""The guardrails and stopping rules of an `Engine` or a command, which has no reporter beside it.

They run on a second replay of the log, which is begun only once the experiment has a rule.
"""

from typing import TYPE_CHECKING, Any

import msgspec

from stream_alloc.engine.chain import Chain
from stream_alloc.engine.items import ControlItem
from stream_alloc.policy.rules import has_rules

if TYPE_CHECKING:
    from stream_alloc.analysis.watch import RuleWatch
    from stream_alloc.log.following import Followable, LogFollower

# Nothing else can make a rule due. So a withdrawal or a pause never waits for the replay.
_CAUSES = ("boundary", "finish", "ship", "amend", "reinstate")


class InlineRules:
    """Makes the control events that the rules call for. It may hold files until `close`."""

    def __init__(self, record: "Followable") -> None:
        self._record = record
        self._running: tuple[LogFollower, RuleWatch] | None = None

    def due_after(self, control: ControlItem, chain: Chain) -> list[ControlItem]:
        """Read what is due through the chain's intake. Each shares the number of `control`."""
        if control.action not in _CAUSES or not has_rules(chain.registry.definition.experiment):
            return []
        items = (chain.read(msgspec.json.encode(each), control.position) for each in self._due())
        return [each for each in items if isinstance(each, ControlItem)]

    def close(self) -> None:
        running, self._running = self._running, None
        if running:
            running[0].close()

    def _due(self) -> list[dict[str, Any]]:
        # These are slow to load, and most experiments have no rule.
        from stream_alloc.analysis.outcome_sums import OutcomeSums
        from stream_alloc.analysis.watch import RuleWatch
        from stream_alloc.log.following import LogFollower, scratch_space_errors

        with scratch_space_errors():
            if self._running is None:
                follower = LogFollower(self._record)
                sums = OutcomeSums(follower.database, follower.log)
                self._running = follower, RuleWatch(follower.log, sums)
            follower, watch = self._running
            try:
                follower.catch_up()
                return watch.due_events()
            except BaseException:  # an item may be half applied, so the next call begins again
                self.close()
                raise
