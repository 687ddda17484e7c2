"""Worlds for the method's benchmarks and for their quick versions in the tests."""

from collections.abc import Iterator

from stream_alloc.simulation.scenario import Scenario
from stream_alloc.simulation.synthetic import SyntheticWorld


def scenario(outcomes, subjects, batch_size, **tables) -> Scenario:
    """Each of `outcomes` is a chance of success, a Beta's (mean, variance), or a whole table."""
    treatments = {}
    for index, each in enumerate(outcomes):
        if not isinstance(each, dict):
            each = {"mean": each[0], "variance": each[1]} if type(each) is tuple else {"mean": each}
        treatments[f"t{index}"] = each
    return Scenario.model_validate(
        {"subjects": subjects, "batch_size": batch_size, "treatments": treatments, **tables}
    )


class GrowingWorld(SyntheticWorld):
    """Each batch is `growth` of all before it, so that few batches reach a very large n."""

    def __init__(self, experiment, outcomes, subjects, first_batch, growth, population=None):
        super().__init__(
            experiment, scenario(outcomes, subjects, [first_batch, subjects]), population
        )
        self._first_batch, self._growth = first_batch, growth

    def batch_sizes(self, rng) -> Iterator[int]:
        arrived = 0
        while True:
            size = max(self._first_batch, int(self._growth * arrived))
            arrived += size
            yield size
