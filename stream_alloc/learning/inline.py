"""The learner beside a chain of stages in one process."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from stream_alloc.engine.chain import Chain
from stream_alloc.engine.items import ControlItem, ModelItem
from stream_alloc.events import Output

if TYPE_CHECKING:
    from stream_alloc.learning.follower import Follower


class ChainLearner:
    """It costs nothing until the experiment is `pooled`."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._follower: Follower | None = None

    def see(self, outputs: Iterable[Output]) -> None:
        """Give it what each control event caused."""
        allocator = self._chain.allocator
        if self._follower is None:
            if allocator.definition.experiment.allocation.method != "pooled":
                return
            from stream_alloc.learning.follower import Follower  # scipy is slow to load

            self._follower = Follower(allocator.definition.experiment, allocator.shared.season)
            outputs = allocator.each_status()
        for event in outputs:
            self._follower.see(event)

    def next_fit(self) -> Callable[[], bytes | None] | None:
        return self._follower.next_fit() if self._follower else None

    def next_model(self, control: ControlItem) -> ModelItem | None:
        """Fit one if it is due. It shares the number of the event that it follows."""
        event = fit() if (fit := self.next_fit()) else None
        item = self._chain.read(event, control.position) if event else None
        return item if isinstance(item, ModelItem) else None
