"""The pace at which each outcome reaches its subjects, and whether its feed has stopped.

It is measured in batches and in new subjects, so that it follows from the log alone, and no
restart of any process can lose it.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from math import exp
from typing import TypedDict

from stream_alloc.experiment import Experiment
from stream_alloc.experiment.model import further_outcomes

# A silence is reported once outcomes that came at random would leave one so seldom.
_CHANCE = 1 / 5000
# A gap is remembered for this many times its length, so that one outage does not set the pace.
_MEMORY = 20
# A silence is unusual once it is so many times the longest gap that is remembered. Gaps that are
# measured in subjects vary more, since subjects come in bursts.
_MARGIN_IN_BATCHES, _MARGIN_IN_SUBJECTS = 1.5, 2
# A gap in which fewer outcomes were due, as during a pause, says nothing of the feed's habits.
_FEWEST_HELD_BACK = 4
# Of the subjects who send an outcome, until one has, where the others take a stand-in.
_LOWEST_LIKELY_SHARE = 0.01


class QuietFeed(TypedDict):
    """An outcome whose feed has been silent for longer than is usual."""

    outcome: str | None  # None for the primary one
    last_batch: int | None  # in which one reached its subject
    due: int  # about so many should have come since


@dataclass
class _PartitionGaps:
    """How many subjects one partition of the log enrolled between one outcome and the next."""

    subjects: int = 0  # up to the last outcome
    subject: str = ""  # of the last outcome
    longest: dict[int, int] = field(default_factory=dict)  # by the batch in which the gap ended


@dataclass
class _Deliveries:
    """When one outcome's events came."""

    batches: set[int] = field(default_factory=set)
    ages: Counter[int] = field(default_factory=Counter)  # in batches since the subject came
    partitions: dict[object, _PartitionGaps] = field(
        default_factory=lambda: defaultdict(_PartitionGaps)
    )


class OutcomePace:
    """Learns each outcome's usual pace. The order of the log's partitions makes no difference."""

    def __init__(self) -> None:
        self._by_batch: Counter[int] = Counter()  # new subjects
        self._by_partition: Counter[object] = Counter()
        self._deliveries: dict[str | None, _Deliveries] = defaultdict(_Deliveries)

    def add_subject(self, partition: object, batch: int) -> None:
        self._by_batch[batch] += 1
        self._by_partition[partition] += 1

    def add_outcome(
        self, partition: object, name: str | None, subject: str, enrolled_in: int, came_in: int
    ) -> None:
        """Note an outcome event that reached its subject, in time or late."""
        deliveries = self._deliveries[name]
        gaps, subjects = deliveries.partitions[partition], self._by_partition[partition]
        if subject == gaps.subject and came_in in gaps.longest:
            return  # one subject's burst says little of how often outcomes come
        deliveries.batches.add(came_in)
        deliveries.ages[came_in - enrolled_in] += 1
        # The wait for the very first is the outcome's delay, and no gap in its feed.
        gap = subjects - gaps.subjects if gaps.longest else 0
        gaps.longest[came_in] = max(gap, gaps.longest.get(came_in, 0))
        gaps.subjects, gaps.subject = subjects, subject

    def quiet_feeds(self, experiment: Experiment, open_batch: int) -> list[QuietFeed]:
        """List the outcomes that should have come by now, and have not."""
        enrolled, found = _Enrolled(self._by_batch, self._by_partition, open_batch), []
        if None not in self._deliveries:
            share = 1 if experiment.outcome.missing == "ignore" else _LOWEST_LIKELY_SHARE
            due = share * enrolled.up_to(enrolled.closed - experiment.deadline_batches)
            if exp(-due) < _CHANCE:
                found.append(QuietFeed(outcome=None, last_batch=None, due=round(due)))
        for name, rules in [(None, experiment.outcome), *further_outcomes(experiment).items()]:
            if name in self._deliveries:
                silence = _Silence(self._deliveries[name], enrolled)
                if lack := silence.overdue(rules.deadline_batches(experiment.batches.every)):
                    found.append(QuietFeed(outcome=name, last_batch=silence.last, due=round(lack)))
        return found


class _Enrolled:
    """Counts the subjects who had come by the end of any batch, and those of each partition."""

    def __init__(
        self, by_batch: Counter[int], by_partition: Counter[object], open_batch: int
    ) -> None:
        self.first, self.closed = min(by_batch, default=1), open_batch - 1
        self.by_partition = by_partition
        self.batch_size = max(by_batch[self.closed - 1], by_batch[self.closed])
        self._totals = list(accumulate(by_batch[batch] for batch in range(open_batch + 1)))

    def up_to(self, batch: int) -> int:
        return self._totals[min(max(0, batch), len(self._totals) - 1)]


class _Silence:
    """Judges the time since an outcome last came.

    It is too long if chance cannot explain it, and nor can the feed's habits, such as sending once
    a week.
    """

    def __init__(self, deliveries: _Deliveries, enrolled: _Enrolled) -> None:
        self._deliveries, self._enrolled = deliveries, enrolled
        self.last = max(deliveries.batches)

    def overdue(self, deadline: int) -> float | None:
        """Estimate how many outcomes it lacks, if it is too long."""
        silent_batches = self._enrolled.closed - self.last
        if len(self._deliveries.batches) == 1 and silent_batches <= deadline:
            return None  # one delivery sets no pace
        due = max(self._due(self.last, self._enrolled.closed), self._due_by_subjects())
        came = self._deliveries.ages.total()
        # The chance that none comes, allowing for the rate's being estimated from those that came.
        if (came / (came + due)) ** came >= _CHANCE:
            return None
        rest = self._longest_rest()
        return None if rest and silent_batches <= _MARGIN_IN_BATCHES * rest else due

    def _due(self, after: int, to: int) -> float:
        """Predict the outcomes of the batches between `after` and `to`, from the earlier delays."""
        due, up_to = 0.0, self._enrolled.up_to
        for age, count in self._deliveries.ages.items():
            rate = count / max(1, up_to(self.last - age))
            due += rate * (up_to(to - age) - up_to(after - age))
        return due

    def _due_by_subjects(self) -> float:
        """Predict the outcomes that lack within a batch, by the subjects who came without any."""
        enrolled, silence, usual = self._enrolled, 0, 0
        if not enrolled.batch_size:
            return 0
        for partition, gaps in self._deliveries.partitions.items():
            silence += enrolled.by_partition[partition] - gaps.subjects
            usual += max(
                (
                    gap
                    for end, gap in gaps.longest.items()
                    if self._is_remembered(end, gap / enrolled.batch_size)
                ),
                default=0,
            )
        if silence <= max(enrolled.batch_size / 2, _MARGIN_IN_SUBJECTS * usual):
            return 0
        in_a_batch = self._due(enrolled.closed - 1, enrolled.closed)
        return in_a_batch * min(1, silence / enrolled.batch_size)

    def _longest_rest(self) -> int:
        """Find the most batches for which the feed has lately held outcomes back."""
        # Its first outcome could have come in the batch after this one.
        start = self._enrolled.first + min(self._deliveries.ages) - 1
        rests = (
            length
            for begin, end in pairwise([start, *sorted(self._deliveries.batches)])
            if (length := end - begin - 1) > 0 and self._is_remembered(end, length)
            if self._due(begin, end - 1) >= _FEWEST_HELD_BACK
        )
        return max(rests, default=0)

    def _is_remembered(self, end: int, batches: float) -> bool:
        return self.last - end < _MEMORY * max(1, batches)
