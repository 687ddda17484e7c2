"""Turns subjects into the strata that the estimators take."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from operator import attrgetter, itemgetter
from zlib import crc32

from stream_alloc.analysis.strata import (
    MEAN_POWERS,
    PairedSums,
    Period,
    PowerSums,
    StratumSums,
)
from stream_alloc.log.draws import Draw
from stream_alloc.log.subjects import Subject

# A stratum after the number of its period, which counts the control events before it.
DatedStratum = tuple[int, StratumSums]
# Gives what a subject's outcome is paired with, if it has one: a baseline, or a denominator.
SecondValue = Callable[[Subject], float | None]

# Rules for groups are tested on subjects that they have not seen, so ids split all into folds.
FOLDS = 5
FoldedStratum = tuple[int, int, StratumSums]  # after its fold and its period
# Gives each batch's strata, from the oldest batch, as often as it is called.
FoldedBatches = Callable[[], Iterable[list[FoldedStratum]]]


def strata_of(
    subjects: Iterable[Subject], powers: int, second: SecondValue | None = None
) -> list[DatedStratum]:
    """Sum the outcomes of randomised subjects, for each set of them that had the same chances."""
    alike: dict[tuple[Draw | None, str, int], _StratumOutcomes] = defaultdict(_StratumOutcomes)
    for subject in subjects:
        alike[subject.draw, subject.bin, subject.batch].add(subject, second)
    return [
        (draw.period, outcomes.stratum(bin, batch, draw, powers))
        for (draw, bin, batch), outcomes in alike.items()
        if draw
    ]


def in_periods(strata: Iterable[DatedStratum]) -> Iterator[Period]:
    """Group one batch's strata by their periods, oldest first."""
    period_of = itemgetter(0)
    for _, period in groupby(sorted(strata, key=period_of), period_of):
        yield [stratum for _, stratum in period]


def periods_of(subjects: Iterable[Subject], powers: int) -> Iterator[Period]:
    """Sum subjects, who must come in order of batch, a period at a time."""
    for _, batch in groupby(subjects, attrgetter("batch")):
        yield from in_periods(strata_of(batch, powers))


class FoldedSums:
    """Sums the subjects who pass through it, apart for each fold, and without the excluded."""

    def __init__(self) -> None:
        self._alike: dict[tuple[int, Draw, str, int], _StratumOutcomes]
        self._alike = defaultdict(_StratumOutcomes)

    def add(self, subject: Subject) -> Subject:
        if subject.draw and subject.state != "excluded":
            fold = crc32(subject.id.encode(errors="replace")) % FOLDS
            self._alike[fold, subject.draw, subject.bin, subject.batch].add(subject, None)
        return subject

    def strata(self) -> list[FoldedStratum]:
        return [
            (fold, draw.period, outcomes.stratum(bin, batch, draw, MEAN_POWERS))
            for (fold, draw, bin, batch), outcomes in self._alike.items()
        ]


class _StratumOutcomes:
    """The outcomes of one stratum, by treatment, while they are being gathered."""

    def __init__(self) -> None:
        self._values: defaultdict[int, list[float]] = defaultdict(list)
        self._pairs: defaultdict[int, list[tuple[float, float]]] = defaultdict(list)
        self._unknown: Counter[int] = Counter()
        self._excluded: Counter[int] = Counter()

    def add(self, subject: Subject, second: SecondValue | None) -> None:
        if subject.state == "excluded":
            self._excluded[subject.treatment] += 1
        elif subject.analysed is None:
            self._unknown[subject.treatment] += 1
        else:
            self._values[subject.treatment].append(subject.analysed)
            if second and (value := second(subject)) is not None:
                self._pairs[subject.treatment].append((value, subject.analysed))

    def stratum(self, bin: str, batch: int, draw: Draw, powers: int) -> StratumSums:
        return StratumSums(
            bin,
            dict(draw.chances),
            self._unknown.total() + sum(map(len, self._values.values())),
            {each: PowerSums.of(values, powers) for each, values in self._values.items()},
            dict(self._unknown),
            draw.allowed,
            batch,
            draw.balance,
            dict(self._excluded),
            {each: PairedSums.of(own, self._values[each][0]) for each, own in self._pairs.items()},
        )
