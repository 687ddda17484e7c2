"""How long a season's outcomes take to come, and whether its last subjects were waited for."""

from collections import Counter
from collections.abc import Mapping
from itertools import accumulate
from typing import NamedTuple


class Shortfall(NamedTuple):
    """One treatment's outcomes since enrolment ended, beside what the earlier delays predict."""

    expected: float  # from the last batch with a new subject onwards
    came: int
    variance: float  # of the gap between those two
    expected_afterwards: float  # in the batches after that one
    came_afterwards: int
    in_all: int  # those that came at any time


class FollowUp:
    """Counts the outcomes that came in time by their age: the batches since their subject came.

    The counts do not depend on the order in which the log's partitions are replayed.
    """

    def __init__(self) -> None:
        self._last_enrolling = 0  # the last batch with a new subject
        self._earlier: Counter[tuple[int, int]] = Counter()  # by treatment and age
        # From that batch on: by treatment, the subject's batch and the outcome's.
        self._latest: Counter[tuple[int, int, int]] = Counter()

    def add_subject(self, batch: int) -> None:
        if batch > self._last_enrolling:
            self._last_enrolling, latest, self._latest = batch, self._latest, Counter()
            for key, count in latest.items():
                self.add_outcome(*key, count)

    def add_outcome(self, treatment: int, enrolled_in: int, came_in: int, count: int = 1) -> None:
        if came_in < self._last_enrolling:
            self._earlier[treatment, came_in - enrolled_in] += count
        else:
            self._latest[treatment, enrolled_in, came_in] += count

    def shortfall(
        self, treatment: int, assigned: Mapping[int, Counter[int]], last_batch: int, deadline: int
    ) -> Shortfall:
        """Predict the outcomes of the subjects up to `last_batch`, who have all been counted."""
        end = self._last_enrolling
        sizes = (assigned[each][treatment] if each in assigned else 0 for each in range(end + 1))
        up_to = list(accumulate(sizes))  # the subjects, by batch
        counted = up_to[min(last_batch, end)]
        expected = afterwards = variance = 0.0
        came = came_afterwards = earlier = 0
        for (own, age), count in sorted(self._earlier.items()):
            if own == treatment and age <= deadline:
                earlier += count
                exposed = up_to[end - 1 - age]
                share = max(0, counted - exposed) / exposed
                expected += share * count
                variance += share * (1 + share) * count
                afterwards += max(0, counted - up_to[end - age]) / exposed * count
        for (own, enrolled_in, came_in), count in self._latest.items():
            if own == treatment and enrolled_in <= last_batch:
                came += count
                if came_in > end:
                    came_afterwards += count
        return Shortfall(expected, came, variance, afterwards, came_afterwards, earlier + came)
