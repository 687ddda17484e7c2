"""The pace at which each outcome reaches its subjects, and whether its feed has stopped.

It is measured in batches and in new subjects, so that it follows from the log alone, and no
restart of any process can lose it.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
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
_MARGIN_IN_BATCHES, _MARGIN_IN_SUBJECTS = 1.5, 4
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
        enrolled = _Enrolled(self._by_batch, open_batch)
        deadline, found = experiment.deadline_batches, []
        if None not in self._deliveries:
            share = 1 if experiment.outcome.missing == "ignore" else _LOWEST_LIKELY_SHARE
            due = share * enrolled.up_to(open_batch - 1 - deadline)
            if exp(-due) < _CHANCE:
                found.append(QuietFeed(outcome=None, last_batch=None, due=round(due)))
        for name, deliveries in self._deliveries.items():
            rules = experiment.outcome if name is None else further_outcomes(experiment).get(name)
            if rules is None:  # an amendment has removed it
                continue
            deadline = rules.deadline_batches(experiment.batches.every)
            due, came = (
                self._due(deliveries, enrolled, open_batch, deadline),
                deliveries.ages.total(),
            )
            # The chance of none, allowing for the rate's being an estimate from those that came.
            if (came / (came + due)) ** came < _CHANCE:
                last_batch = max(deliveries.batches)
                found.append(QuietFeed(outcome=name, last_batch=last_batch, due=round(due)))
        return found

    def _due(
        self, deliveries: _Deliveries, enrolled: "_Enrolled", open_batch: int, deadline: int
    ) -> float:
        """Estimate the outcomes that the present silence lacks, or give 0 if it is a usual one."""
        batches = sorted(deliveries.batches)
        last, closed = batches[-1], open_batch - 1
        # The feed could have sent its first outcome in the batch after this one.
        start = min(self._by_batch) + min(deliveries.ages) - 1
        gaps = ((end, end - begin - 1) for begin, end in pairwise([start, *batches]))
        usual_gap = _longest_remembered(gaps, last, unit=1)
        if len(batches) == 1:  # one delivery sets no pace
            usual_gap = max(usual_gap, deadline)
        if closed - last > _MARGIN_IN_BATCHES * usual_gap:
            return _expected(deliveries.ages, enrolled, last, closed, last)
        if usual_gap or len(batches) == 1:
            return 0
        return self._due_within_a_batch(deliveries, enrolled, open_batch)

    def _due_within_a_batch(
        self, deliveries: _Deliveries, enrolled: "_Enrolled", open_batch: int
    ) -> float:
        """Judge a feed that sends in every batch by the subjects who came since it last did."""
        last, closed = max(deliveries.batches), open_batch - 1
        batch_size = max(self._by_batch[closed - 1], self._by_batch[closed])
        if not batch_size:
            return 0
        silence = usual_gap = 0
        for partition, gaps in deliveries.partitions.items():
            silence += self._by_partition[partition] - gaps.subjects
            usual_gap += _longest_remembered(gaps.longest.items(), last, unit=batch_size)
        if silence <= max(batch_size / 2, _MARGIN_IN_SUBJECTS * usual_gap):
            return 0
        in_a_batch = _expected(deliveries.ages, enrolled, closed - 1, closed, last)
        return in_a_batch * min(1, silence / batch_size)


class _Enrolled:
    """Counts the subjects who had come by the end of any batch."""

    def __init__(self, by_batch: Counter[int], open_batch: int) -> None:
        self._totals = list(accumulate(by_batch[batch] for batch in range(open_batch + 1)))

    def up_to(self, batch: int) -> int:
        return self._totals[min(max(0, batch), len(self._totals) - 1)]


def _expected(
    ages: Mapping[int, int], enrolled: _Enrolled, after: int, to: int, last_delivery: int
) -> float:
    """Predict the outcomes of the batches between `after` and `to`, from the earlier delays."""
    expected = 0.0
    for age, count in ages.items():
        came_of_age = enrolled.up_to(to - age) - enrolled.up_to(after - age)
        expected += came_of_age * count / max(1, enrolled.up_to(last_delivery - age))
    return expected


def _longest_remembered(gaps: Iterable[tuple[int, int]], batch: int, unit: int) -> int:
    """Find the longest recent gap. Each is its last batch and its length, `unit` to a batch."""
    recent = (length for end, length in gaps if batch - end < _MEMORY * max(1, length / unit))
    return max(recent, default=0)
