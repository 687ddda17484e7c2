"""A bin's outcomes by when their subjects came, which `early` and `forget` learn from.

Recent batches stand alone, and older ones are joined into ever longer periods. So the cohorts grow
only with the logarithm of time, and a bin's last status is all that a new learner needs.
"""

from itertools import zip_longest

from stream_alloc.policy.edition2.state import Cohort
from stream_alloc.policy.moments import Moments

_AGE_IN_WIDTHS = 4  # a period ended at least so many of its own widths ago
_MOST_COHORTS = 1000  # so that a status fits in a Kafka record

Allowed = tuple[int, ...] | None


def period_of(batch: int, now: int, least_width: int = 1) -> int:
    """Name a batch's period by its first batch. As `now` moves on, periods join and never split.

    >>> [period_of(batch, now=20) for batch in range(4, 16)]
    [4, 4, 6, 6, 8, 8, 10, 10, 12, 13, 14, 15]
    """
    width = least_width
    while True:
        wider = 2 * width
        last_batch = batch - batch % wider + wider - 1
        if now - last_batch < _AGE_IN_WIDTHS * wider:
            return batch - batch % width
        width = wider


def band_of(age: int) -> int:
    """Number the band that holds an age of follow-up, in batches. Two bands double the age.

    >>> [band_of(age) for age in range(13)]
    [0, 1, 2, 3, 4, 4, 5, 5, 6, 6, 6, 6, 7]
    """
    halvings = max(0, age.bit_length() - 2)
    return 2 * halvings + (age >> halvings)


def cohort_of(
    cohorts: list[Cohort], treatment: int, allowed: Allowed, batch: int, *, is_followed: bool
) -> Cohort:
    """Find the cohort of a batch's subjects, or else add it. Add batches in order."""
    for cohort in reversed(cohorts):
        if (
            cohort.treatment == treatment
            and cohort.first_batch <= batch <= cohort.last_batch
            and cohort.allowed == allowed
            and cohort.is_followed == is_followed
        ):
            return cohort
    if cohorts and cohorts[-1].last_batch < batch:
        cohorts[:] = _joined(cohorts, batch)
    gains: list[tuple[float, float]] | None = [] if is_followed else None
    cohorts.append(Cohort(treatment, allowed, Moments(), 0, batch, batch, gains))
    return cohorts[-1]


def add_outcomes(cohort: Cohort, batch: int, outcomes: Moments) -> None:
    cohort.moments.merge(outcomes)
    cohort.batches += batch * outcomes.count


def remove_outcomes(cohort: Cohort, batch: int, value: float, count: int) -> None:
    """Take out so many outcomes that all had this value."""
    add_outcomes(cohort, batch, Moments(-count, float(value)))
    if not cohort.moments.count:  # rounding must leave nothing behind
        cohort.moments = Moments()


def revise_outcomes(cohort: Cohort, batch: int, age: int, before: float, after: Moments) -> None:
    """Replace outcomes that all had the value `before`, and note what they gained at this age."""
    assert cohort.gains is not None
    remove_outcomes(cohort, batch, before, after.count)
    add_outcomes(cohort, batch, after)
    band = band_of(age)
    cohort.gains += [(0.0, 0.0)] * (band + 1 - len(cohort.gains))
    total, squares, _, _ = after.shifted(after.origin - before)
    cohort.gains[band] = cohort.gains[band][0] + total, cohort.gains[band][1] + squares


def _joined(cohorts: list[Cohort], now: int) -> list[Cohort]:
    """Join the cohorts that have come to share a period. If too many are left, widen periods."""
    least_width = 1
    while True:
        by_period: dict[object, Cohort] = {}
        for cohort in cohorts:
            period = period_of(cohort.last_batch, now, least_width)
            key = period, cohort.treatment, cohort.allowed, cohort.is_followed
            if (kept := by_period.setdefault(key, cohort)) is not cohort:
                _absorb(kept, cohort)
        cohorts = list(by_period.values())
        if len(cohorts) <= _MOST_COHORTS or least_width > now:
            return cohorts
        least_width *= 2


def _absorb(cohort: Cohort, later: Cohort) -> None:
    cohort.moments.merge(later.moments)
    cohort.batches += later.batches
    cohort.last_batch = later.last_batch
    if cohort.gains is not None and later.gains:
        bands = zip_longest(cohort.gains, later.gains, fillvalue=(0.0, 0.0))
        cohort.gains = [(one[0] + other[0], one[1] + other[1]) for one, other in bands]
