"""Checks that count the outcomes in another way, and see whether the answer moves."""

from collections.abc import Callable, Iterator
from functools import partial

from stream_alloc.analysis.cautions.inquiry import Inquiry, gravest
from stream_alloc.analysis.comparisons import Compared, Comparer
from stream_alloc.analysis.intervals import FEWEST_OUTCOMES
from stream_alloc.analysis.ranking import Pairs
from stream_alloc.analysis.shapes import Caution
from stream_alloc.analysis.sums import EXTREMES, Extreme
from stream_alloc.presentation.numbers import number
from stream_alloc.presentation.words import plural

# In standard errors: a move that matters by itself, and one that does if it changes the verdict.
_LARGE_MOVE = 2
_NOTABLE_MOVE = 0.5
# An outlier lies beyond all the other outcomes by so many times their whole range.
_FAR = 4


def late_outcomes(inquiry: Inquiry) -> Caution | None:
    if not (late := inquiry.count("late")):
        return None
    periods = partial(inquiry.sums.periods, inquiry.season, inquiry.last_batch, "late")
    return _recount(
        inquiry,
        Pairs(inquiry.comparer, periods),
        "late_outcomes",
        lambda rival: (
            f"Outcomes came after the deadline, and do not count, for "
            f"{_by_treatment(inquiry, 'late', rival)}. With them"
        ),
        "To count them, send them as corrections. Next time, set a longer `deadline`.",
        is_always_raised=late > inquiry.count("analysed") - inquiry.count("stand_ins"),
    )


def clipping(inquiry: Inquiry) -> Caution | None:
    if not inquiry.count("clipped"):
        return None
    experiment, comparer = inquiry.experiment, inquiry.comparer
    low, high = experiment.outcome.range
    unclipped = Comparer(
        experiment,
        comparer.error,
        is_final=comparer.is_final,
        has_range=False,
        stopped=comparer.stopped,
    )
    periods = partial(inquiry.sums.periods, inquiry.season, inquiry.last_batch, "clipped")
    return _recount(
        inquiry,
        Pairs(unclipped, periods),
        "clipping",
        lambda rival: (
            f"Outcomes were cut to the range {number(low)} to {number(high)} for "
            f"{_by_treatment(inquiry, 'clipped', rival)}. Uncut"
        ),
        "Correct those that are mistakes. If they are real, restart with a wider `range`.",
    )


def outliers(inquiry: Inquiry) -> Caution | None:
    if inquiry.count("analysed") < FEWEST_OUTCOMES:
        return None
    season, last_batch = inquiry.season, inquiry.last_batch
    if not (far := list(_far_out(inquiry.sums.extremes(season, last_batch)))):
        return None
    seen = f"Subject “{far[0].subject}” has the outcome {inquiry.words.amount(far[0].value)}"
    if len(far) > 1:
        seen += f", one of {len(far)} that are far from all the others. Without them"
    else:
        seen += ", far from all the others. Without it"
    return _recount(
        inquiry,
        Pairs(inquiry.comparer, inquiry.sums.without(season, last_batch, far)),
        "outliers",
        lambda _: seen,
        "Correct or exclude what is a mistake. A tighter `range` limits what one subject can do.",
    )


def _far_out(extremes: list[Extreme]) -> Iterator[Extreme]:
    """Pick out, at each end, the few outcomes that a wide gap parts from outcomes that vary."""
    for inwards in (extremes[::-1], extremes):
        values = [each.value for each in inwards]
        for count in reversed(range(1, EXTREMES)):
            spread = abs(values[count] - values[-EXTREMES])
            if spread and abs(values[count - 1] - values[count]) > _FAR * spread:
                yield from inwards[:count]
                break


def _by_treatment(inquiry: Inquiry, fate: str, rival: str) -> str:
    own, other = (inquiry.fates_of(each)[fate] for each in (inquiry.leader, rival))
    return f"{plural(own, 'subject')} given “{inquiry.leader}” and {other:,} given “{rival}”"


def _recount(
    inquiry: Inquiry,
    pairs: Pairs,
    kind: str,
    seen: Callable[[str], str],
    remedy: str,
    *,
    is_always_raised: bool = False,
) -> Caution | None:
    """Raise a caution if the leader's gap to some rival is different among these `pairs`."""
    found = []
    for rival, gap in inquiry.gaps.items():
        other = pairs.between(inquiry.leader, rival)
        before, after = _conclusion(inquiry, gap), _conclusion(inquiry, other)
        move = _move(gap, other)
        if is_always_raised or move > (_LARGE_MOVE if before == after else _NOTABLE_MOVE):
            message = (
                f"{seen(rival)}, {inquiry.differs_by(rival, 'differs')} "
                f"{inquiry.size_of_gap(rival, pairs)}, instead of "
                f"{inquiry.size_of_gap(rival, inquiry.pairs)}. {remedy}"
            )
            was, now = gap.lead or 0.0, other.lead or 0.0
            overturns = was * now < 0 or (before not in (0, after) and abs(now) < abs(was))
            found.append((move, inquiry.caution(kind, message, rival, overturns=overturns)))
    return gravest(found)


def _conclusion(inquiry: Inquiry, gap: Compared) -> int:
    """Give 1 if the leader is shown to be ahead, −1 if it is shown to be behind, and else 0."""
    if not (gap.lead and inquiry.is_shown(gap)):
        return 0
    return 1 if gap.lead > 0 else -1


def _move(gap: Compared, other: Compared) -> float:
    """Measure how far a recount moves a gap, in standard errors."""
    if other.lead is None:
        return 0.0
    if gap.lead is None:
        return float("inf") if other.found else 0.0
    found = other.found or gap.found
    return abs(other.lead - gap.lead) / found.standard_error if found else 0.0
