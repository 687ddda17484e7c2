"""What a treatment's score may be, given its outcomes: the quantiles that `thompson` compares.

They approximate the Bayesian bootstrap of the outcomes and two more, the worst and the best. For
the mean of a binary outcome that is the Beta posterior from a uniform prior.
"""

from math import fsum, sqrt
from typing import NamedTuple

from stream_alloc.policy.moments import Summary
from stream_alloc.policy.welfare import Linear, WelfareFunction

# An outcome's distance from the mean, and the share of the sample that it stands for.
_Atom = tuple[float, float]
_STEP = 1e-4


class Posterior(NamedTuple):
    """The distribution of the true score less its estimate, to first order in the moments."""

    mean: float
    deviation: float
    skewness: float


def posterior(welfare: WelfareFunction, summary: Summary, score: float) -> Posterior:
    """Approximate how far a treatment's true score may be from `score`, its estimate."""
    size = summary.size + 2
    first = second = third = 0.0
    atoms = _atoms(summary)
    for (_, share), influence in zip(atoms, _influences(welfare, summary, atoms), strict=True):
        first += share * influence
        second += share * influence * influence
        third += share * influence * influence * influence
    variance = max(0.0, second - first * first)
    deviation = sqrt(variance / (size + 1))
    cube = variance * deviation * (size + 2)
    skewness = 2 * (third - first * (3 * second - 2 * first * first)) / cube if cube else 0.0
    # The added outcomes pull the mean inwards, but the spread that they add is not held against a
    # treatment: a welfare that dislikes spread would shun the least tried, and keep it so.
    pulled = welfare.score(
        Summary(size, summary.mean + (1 - 2 * summary.mean) / size, *summary[2:])
    )
    centre = first if pulled is None else max(first, pulled - score)
    return Posterior(centre, deviation, max(-2.0, min(2.0, skewness)))


def influence_variance(welfare: WelfareFunction, summary: Summary) -> float:
    """The variance of one outcome's influence on the score, as the delta method needs it."""
    if slopes := welfare.slopes(summary):
        (a, b), (_, _, variance, third, fourth) = slopes, summary
        return max(0.0, a * (a * variance - 2 * b * third) + b * b * (fourth - variance * variance))
    atoms = _sample_atoms(summary, 1.0)
    influences = zip(atoms, _influences(welfare, summary, atoms), strict=True)
    return fsum(share * influence * influence for (_, share), influence in influences)


def influence_third(welfare: WelfareFunction, summary: Summary) -> float:
    """The third moment of one outcome's influence on the score.

    It is exact for the mean, and rough for any other welfare.
    """
    atoms = _sample_atoms(summary, 1.0)
    influences = zip(atoms, _influences(welfare, summary, atoms), strict=True)
    return fsum(share * each * each * each for (_, share), each in influences)


def bends(
    welfare: WelfareFunction, summary: Summary, score: float, changes: list[float]
) -> list[float]:
    """What curvature adds to each first-order change, as the moments move the likeliest way."""
    atoms = _atoms(summary)
    influences = _influences(welfare, summary, atoms)
    power, direction = 0.0, [0.0] * 4
    for (distance, share), influence in zip(atoms, influences, strict=True):
        power += share * influence * influence
        for index, effect in enumerate(_effects(summary, distance)):
            direction[index] += share * influence * effect
    added = []
    for change in changes:
        moved = welfare.score(_moved(summary, direction, change / power)) if power else None
        added.append(0.0 if moved is None else moved - score - change)
    return added


def _atoms(summary: Summary) -> list[_Atom]:
    """A few weighted values that stand for the sample and the two added outcomes."""
    size, mean = summary.size, summary.mean
    one = 1 / (size + 2)
    return [(-mean, one), (1 - mean, one), *_sample_atoms(summary, size / (size + 2))]


def _sample_atoms(summary: Summary, rest: float) -> list[_Atom]:
    """Up to three values that have the sample's four moments. Their shares add up to `rest`."""
    _, _, variance, third, fourth = summary
    if variance < 1e-30:
        return [(0.0, rest)]
    # The two outer values are the roots of x² − (third / variance)·x − product.
    lean = third / variance
    product = max(variance, fourth / variance - lean * lean)
    far = (abs(lean) + sqrt(lean * lean + 4 * product)) / 2
    above, below = (far, product / far) if lean > 0 else (product / far, far)
    high, low = variance / (above * (above + below)), variance / (below * (above + below))
    return [(above, rest * high), (-below, rest * low), (0.0, rest * (1 - high - low))]


def _influences(welfare: WelfareFunction, summary: Summary, atoms: list[_Atom]) -> list[float]:
    """How fast the score changes as weight moves to each atom."""
    if isinstance(welfare, Linear):
        a, b, variance = welfare.a, welfare.b, summary.variance
        return [a * distance - b * (distance * distance - variance) for distance, _ in atoms]
    before = welfare.score(summary)
    scores = [welfare.score(_moved(summary, _effects(summary, each), _STEP)) for each, _ in atoms]
    return [
        0.0 if before is None or after is None else (after - before) / _STEP for after in scores
    ]


def _effects(summary: Summary, distance: float) -> list[float]:
    """How fast each moment changes as weight moves to an outcome this far from the mean."""
    _, _, variance, third, fourth = summary
    square = distance * distance
    return [
        distance,
        square - variance,
        distance * (square - 3 * variance) - third,
        square * square - 4 * third * distance - fourth,
    ]


def _moved(summary: Summary, direction: list[float], step: float) -> Summary:
    """The summary after its moments move a `step` along `direction`, kept within their ranges."""
    size, mean, variance, third, fourth = summary
    return Summary(
        size,
        max(0.0, min(1.0, mean + step * direction[0])),
        max(0.0, variance + step * direction[1]),
        third + step * direction[2],
        max(0.0, fourth + step * direction[3]),
    )
