"""The learner beside a chain of stages in one process."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from stream_alloc.engine.chain import Chain
from stream_alloc.engine.items import ControlItem, ModelItem
from stream_alloc.events import Output

if TYPE_CHECKING:
    from stream_alloc.learning.follower import Follower


class ChainLearner:
    """Fits the models for a chain of stages that runs in one process.

    It costs nothing until the experiment is `pooled`.
    """

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._follower: Follower | None = None

    def see(self, outputs: Iterable[Output]) -> None:
        """Take in the outputs that a control event caused."""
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
        """Fit a model if one is due. It shares the number of the control event that it follows."""
        fit = self.next_fit()
        event = fit() if fit else None
        if not event:
            return None
        item = self._chain.read(event, control.position)
        return item if isinstance(item, ModelItem) else None
