"""Checks that a gap is the same among the later subjects as among the earlier ones."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from stream_alloc.analysis.cautions.inquiry import Inquiry, gravest
from stream_alloc.analysis.ranking import Pairs
from stream_alloc.analysis.rows import BatchScores
from stream_alloc.analysis.shapes import Caution
from stream_alloc.analysis.strata import Period

# The shares of the information at which the subjects are parted into earlier and later.
_SHARES = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
_LEAST_INFORMATION = 10  # of each part: what 40 subjects tell on an even split


class _Parting(NamedTuple):
    """The place at which the earlier and the later subjects differ most."""

    statistic: float
    last_early_batch: int
    tried: int


def effect_changed(inquiry: Inquiry) -> Caution | None:
    found = []
    for rival, gap in inquiry.gaps.items():
        if not (gap.found and (parting := _sharpest(gap.course))):
            continue
        tests = parting.tried * len(inquiry.gaps)
        if parting.statistic < -ndtri(inquiry.false_alarms / tests / 2):
            continue
        batch = parting.last_early_batch
        early = _pairs_among(inquiry, range(batch + 1))
        late = _pairs_among(inquiry, range(batch + 1, inquiry.last_batch + 1))
        message = (
            f"The effect has changed: {inquiry.differs_by(rival, 'differed')} "
            f"{inquiry.size_of_gap(rival, early)} up to batch {batch:,}, and by "
            f"{inquiry.size_of_gap(rival, late)} since. The results average the two. Find out what "
            "changed, and `restart` to learn afresh."
        )
        overturns = (late.between(inquiry.leader, rival).lead or 0.0) <= 0
        caution = inquiry.caution("effect_changed", message, rival, overturns=overturns)
        found.append((parting.statistic, caution))
    return gravest(found)


def _sharpest(course: BatchScores) -> _Parting | None:
    information, scores, variances = map(np.cumsum, course[1:])
    total = information[-1]
    places = np.unique(abs(information[:, None] - _SHARES * total).argmin(axis=0))
    places = places[np.minimum(information, total - information)[places] >= _LEAST_INFORMATION]
    if not (places.size and variances[-1] > 0):
        return None
    early, late = information[places], total - information[places]
    change = scores[places] / early - (scores[-1] - scores[places]) / late
    own = variances[places] / early**2 + (variances[-1] - variances[places]) / late**2
    pooled = variances[-1] / total * (1 / early + 1 / late)  # a part may have had no rare event
    statistics = abs(change) / np.sqrt(np.maximum(own, pooled))
    batch = course.batches[places[statistics.argmax()]]
    return _Parting(float(statistics.max()), int(batch), len(places))


def _pairs_among(inquiry: Inquiry, batches: range) -> Pairs:
    def periods() -> Iterator[Period]:
        return (each for each in inquiry.pairs.periods() if each[0].batch in batches)

    return Pairs(inquiry.comparer, periods)
