"""Turns subjects into the strata that the estimators take."""

import struct
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import groupby
from operator import attrgetter, itemgetter
from tempfile import SpooledTemporaryFile

import msgspec

from stream_alloc.analysis.strata import Period, Periods, PowerSums, StratumSums, highest_power
from stream_alloc.experiment import Experiment
from stream_alloc.log.draws import Draw
from stream_alloc.log.subjects import Subject

# A stratum after the number of its period, which counts the control events before it.
DatedStratum = tuple[int, StratumSums]

_SPOOLED_BYTES = 2**20
_LENGTH = struct.Struct("<Q")
_decode = msgspec.msgpack.Decoder(list[StratumSums]).decode


def strata_of(subjects: Iterable[Subject], powers: int) -> list[DatedStratum]:
    """Sum the outcomes of randomised subjects, for each set of them that had the same chances."""
    alike: dict[tuple[Draw | None, str, int], _StratumOutcomes] = defaultdict(_StratumOutcomes)
    for subject in subjects:
        alike[subject.draw, subject.bin, subject.batch].add(subject)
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


@contextmanager
def spooled(experiment: Experiment, subjects: Iterable[Subject]) -> Iterator[Periods]:
    """Keep these subjects' periods in a file, since there can be as many strata as subjects."""
    with SpooledTemporaryFile(_SPOOLED_BYTES) as file:
        for period in periods_of(subjects, highest_power(experiment)):
            body = msgspec.msgpack.encode(period)
            file.write(_LENGTH.pack(len(body)) + body)

        def periods() -> Iterator[Period]:
            file.seek(0)
            while head := file.read(_LENGTH.size):
                yield _decode(file.read(*_LENGTH.unpack(head)))

        yield periods


class _StratumOutcomes:
    """The outcomes of one stratum, by treatment, while they are being gathered."""

    def __init__(self) -> None:
        self._values: defaultdict[int, list[float]] = defaultdict(list)
        self._unknown: Counter[int] = Counter()
        self._excluded: Counter[int] = Counter()

    def add(self, subject: Subject) -> None:
        if subject.state == "excluded":
            self._excluded[subject.treatment] += 1
        elif subject.analysed is None:
            self._unknown[subject.treatment] += 1
        else:
            self._values[subject.treatment].append(subject.analysed)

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
        )
