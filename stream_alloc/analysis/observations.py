"""From a log's subjects to the estimators' strata."""

import struct
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import groupby
from operator import attrgetter
from tempfile import SpooledTemporaryFile

import msgspec

from stream_alloc.analysis.strata import Period, Periods, PowerSums, Stratum, highest_power
from stream_alloc.experiment import Experiment
from stream_alloc.log.subjects import Subject

_SPOOLED_BYTES = 2**20
_LENGTH = struct.Struct("<Q")
_decode = msgspec.msgpack.Decoder(list[Stratum]).decode


def is_observed(subject: Subject, season: int, last_batch: int) -> bool:
    """Whether the results rest on this subject.

    Such a subject has its `chances`, and in `analysed` its outcome or None, which is all that a
    score for one subject needs.
    """
    return (
        subject.season == season
        and subject.batch <= last_batch
        and subject.draw is not None
        and subject.state != "excluded"
    )


def periods_of(observed: Iterable[Subject], powers: int) -> Iterator[Period]:
    """The subjects come in order of batch."""
    for _, batch in groupby(observed, attrgetter("batch")):
        strata: dict[object, _Gathered] = {}
        for subject in batch:
            if (gathered := strata.get(key := (subject.draw, subject.bin))) is None:
                gathered = strata[key] = _Gathered(subject)
            gathered.add(subject)
        period_of = attrgetter("draw.period")
        for _, period in groupby(sorted(strata.values(), key=period_of), period_of):
            yield [each.stratum(powers) for each in period]


class _Gathered:
    def __init__(self, first: Subject) -> None:
        assert first.draw
        self.bin, self.draw = first.bin, first.draw
        self._values: defaultdict[int, list[float]] = defaultdict(list)
        self._unknown: Counter[int] = Counter()

    def add(self, subject: Subject) -> None:
        if subject.analysed is None:
            self._unknown[subject.treatment] += 1
        else:
            self._values[subject.treatment].append(subject.analysed)

    def stratum(self, powers: int) -> Stratum:
        return Stratum(
            self.bin,
            dict(self.draw.chances),
            self._unknown.total() + sum(map(len, self._values.values())),
            {each: PowerSums.of(values, powers) for each, values in self._values.items()},
            dict(self._unknown),
            self.draw.allowed,
        )


@contextmanager
def spooled(experiment: Experiment, observed: Iterable[Subject]) -> Iterator[Periods]:
    """In a file, since small batches make nearly as many strata as there are subjects."""
    with SpooledTemporaryFile(_SPOOLED_BYTES) as file:
        for period in periods_of(observed, highest_power(experiment)):
            body = msgspec.msgpack.encode(period)
            file.write(_LENGTH.pack(len(body)) + body)

        def periods() -> Iterator[Period]:
            file.seek(0)
            while head := file.read(_LENGTH.size):
                yield _decode(file.read(*_LENGTH.unpack(head)))

        yield periods
