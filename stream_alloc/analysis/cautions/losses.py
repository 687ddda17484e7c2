"""Checks that no treatment has lost more of its subjects than chance explains."""

from collections import defaultdict
from collections.abc import Callable
from math import sqrt
from typing import NamedTuple

from scipy.special import ndtri

from stream_alloc.analysis.cautions.inquiry import Inquiry, gravest
from stream_alloc.analysis.comparisons import Compared
from stream_alloc.analysis.shapes import Caution
from stream_alloc.analysis.strata import StratumSums


class _Loss(NamedTuple):
    """One way to lose a subject."""

    kind: str
    lost: tuple[str, ...]  # the fates that are lost in this way, and those that are not
    kept: tuple[str, ...]
    counts_in: Callable[[StratumSums, int], tuple[int, int]]  # the same, in one stratum
    seen: str
    remedy: str


def uneven_exclusions(inquiry: Inquiry) -> Caution | None:
    def counts_in(stratum: StratumSums, treatment: int) -> tuple[int, int]:
        return stratum.excluded.get(treatment, 0), sum(_unknown_and_known(stratum, treatment))

    remedy = "Check why, and send `include` for any whose exclusion had to do with the treatment."
    kept = "missing", "rejected", "analysed"
    loss = _Loss("uneven_exclusions", ("excluded",), kept, counts_in, "were excluded", remedy)
    return _check(inquiry, loss)


def uneven_missing(inquiry: Inquiry) -> Caution | None:
    """Compare the shares with no outcome. A subject who is given the stand-in has one."""
    seen, remedy = "have no outcome", "Find those outcomes, and send them as corrections."
    if inquiry.count("rejected"):
        seen = "have no valid outcome"
        remedy = "See why outcomes were rejected, and send them again as corrections."
    lost = "missing", "rejected"
    loss = _Loss("uneven_missing", lost, ("analysed",), _unknown_and_known, seen, remedy)
    return _check(inquiry, loss)


def _unknown_and_known(stratum: StratumSums, treatment: int) -> tuple[int, int]:
    found = stratum.outcomes.get(treatment)
    return stratum.unknown.get(treatment, 0), round(found.sums[0]) if found else 0


def _check(inquiry: Inquiry, loss: _Loss) -> Caution | None:
    lost, kept = (sum(map(inquiry.count, fates)) for fates in (loss.lost, loss.kept))
    if not (lost and kept and (uneven := _uneven(inquiry, loss, lost / (lost + kept)))):
        return None

    def lost_of(treatment: str) -> tuple[int, int]:
        fates = inquiry.fates_of(treatment)
        return sum(fates[f] for f in loss.lost), sum(fates[f] for f in loss.lost + loss.kept)

    found, leader = [], inquiry.leader
    for rival, gap in inquiry.gaps.items():
        if uneven & {leader, rival}:
            (own, of_own), (other, of_other) = lost_of(leader), lost_of(rival)
            message = (
                f"Of the subjects given “{leader}”, {own:,} of {of_own:,} {loss.seen}, against "
                f"{other:,} of {of_other:,} given “{rival}”. {_how_far(inquiry, rival)} "
                f"{loss.remedy}"
            )
            overturns = inquiry.could_undo(gap, _worst_move(inquiry, gap))
            size = abs(own / max(1, of_own) - other / max(1, of_other))
            found.append((size, inquiry.caution(loss.kind, message, rival, overturns=overturns)))
    return gravest(found)


def _uneven(inquiry: Inquiry, loss: _Loss, rate: float) -> set[str]:
    """Find the treatments that the lost subjects got more or less often than their chances say.

    It is a score test within strata, so a time of heavy losses for all raises no alarm.
    """
    scores: defaultdict[int, float] = defaultdict(float)
    expected, seen = scores.copy(), scores.copy()  # two estimates of a score's variance
    for period in inquiry.pairs.periods():
        for stratum in period:
            totals, squares = {}, {}
            for treatment in stratum.chances:
                lost, kept = loss.counts_in(stratum, treatment)
                totals[treatment] = lost * (1 - rate) - kept * rate
                squares[treatment] = lost * (1 - rate) ** 2 + kept * rate**2
            total, square = sum(totals.values()), sum(squares.values())
            for treatment, chance in stratum.chances.items():
                own = squares[treatment]
                scores[treatment] += totals[treatment] - chance * total
                expected[treatment] += chance * (1 - chance) * square
                seen[treatment] += (1 - chance) ** 2 * own + chance**2 * (square - own)
    names = inquiry.experiment.treatments
    tests = len(names) if len(names) > 2 else 1
    least = -ndtri(inquiry.false_alarms / tests / 2)
    return {
        names[each]
        for each, score in scores.items()
        if expected[each] and abs(score) > least * sqrt(max(expected[each], seen[each]))
    }


def _how_far(inquiry: Inquiry, rival: str) -> str:
    words, missing = inquiry.words, inquiry.pairs.between(*inquiry.sides(rival)).row["missing"]
    if not missing:
        return "The two cannot be compared without them."
    if not (bounds := missing["bounds"]):
        distance = words.gap(missing["tipping_point"])
        return f"The gap would vanish if they differed from the rest by {distance}."
    ends = f"{words.signed_span(bounds)} {words.gap_unit or ''}".strip()
    return f"With them, {inquiry.differs_by(rival, 'could differ')} {ends}."


def _worst_move(inquiry: Inquiry, gap: Compared) -> float:
    """Find how far the gap would shrink if one side's extra losses all told against the leader."""
    outcome, row = inquiry.experiment.outcome, gap.row
    missing, mean, rival_mean = row["missing"], row["mean"], row["control_mean"]
    if not (outcome.is_bounded and missing) or mean is None or rival_mean is None:
        return float("inf")
    worst, best = outcome.range if outcome.better == "higher" else outcome.range[::-1]
    extra = missing["share"] - missing["control_share"]
    return abs(extra * (mean - worst if extra > 0 else best - rival_mean))
