"""Checks for outcomes that never reached a subject's batch."""

from math import inf, sqrt

from stream_alloc.analysis.cautions.inquiry import Inquiry, gravest
from stream_alloc.analysis.shapes import Caution
from stream_alloc.inputs.unmatched import nearly_none_match
from stream_alloc.log.follow_up import Shortfall
from stream_alloc.presentation.numbers import whole
from stream_alloc.presentation.words import plural

_FEWEST_AWAITED = 10
_SURE = 3  # standard errors
_MANY_UNKNOWN = 0.05  # of the outcomes


def follow_up_cut(inquiry: Inquiry) -> Caution | None:
    """Look for batches that were closed in silence while outcomes were still on their way.

    The log need have no clock, so the earlier subjects' delays say how many were to come.
    """
    season, experiment = inquiry.season, inquiry.experiment
    shortfalls = {
        name: season.follow_up.shortfall(
            number, season.assigned, inquiry.last_batch, experiment.deadline_batches
        )
        for number, name in enumerate(experiment.treatments)
    }
    together = Shortfall._make(map(sum, zip(*shortfalls.values(), strict=True)))
    if not any(map(_is_cut, (together, *shortfalls.values()))):
        return None
    found, own, stand_in = [], shortfalls[inquiry.leader], experiment.outcome.missing
    for rival, gap in inquiry.gaps.items():
        other, mean = shortfalls[rival], gap.row["control_mean"]
        message = (
            "The last batches were closed while outcomes were still coming in. By the earlier "
            f"delays, “{inquiry.leader}” lacks at least {whole(_lost(own))} outcomes beside its "
            f"{own.in_all:,}, and “{rival}” {whole(_lost(other))} beside {other.in_all:,}, which "
            "counts against the slower one. Wait for them, and send them as corrections."
        )
        share = max(_lost(each) / max(1, each.in_all) for each in (own, other))
        move = inf if stand_in == "ignore" or mean is None else share * abs(mean - stand_in)
        overturns = inquiry.could_undo(gap, move)
        caution = inquiry.caution("follow_up_cut", message, rival, overturns=overturns)
        found.append((_lost(other), caution))
    return gravest(found)


def _is_cut(each: Shortfall) -> bool:
    is_silent = each.expected_afterwards >= max(_FEWEST_AWAITED, 2 * each.came_afterwards)
    return is_silent and each.expected - each.came > _SURE * sqrt(each.variance)


def _lost(each: Shortfall) -> float:
    return max(0.0, min(each.expected - each.came, each.expected_afterwards - each.came_afterwards))


def unknown_subjects(inquiry: Inquiry) -> Caution | None:
    log = inquiry.log
    unknown, matched = log.table.unknown_subjects, log.outcomes_matched
    if not matched and (unknown or log.outcomes_held):
        sent = plural(max(unknown, log.outcomes_held), "outcome")
        seen = f"The experiment has had {sent}, and none is for a subject who was enrolled"
        effect = "So there is nothing to compare"
    elif unknown and unknown >= _MANY_UNKNOWN * (unknown + matched):
        seen = f"Outcomes came for {plural(unknown, 'subject')} who had not been enrolled"
        effect = f"They are left out, beside the {matched:,} that were taken"
    else:
        return _unmatched_source(inquiry)
    message = (
        f"{seen}. {effect}. Check that each subject's arrival is sent, and that its outcome has "
        "the same id."
    )
    return {"kind": "unknown_subjects", "message": message, "overturns": False}


def _unmatched_source(inquiry: Inquiry) -> Caution | None:
    """Pass on a shared source's warning, unless enough outcomes have matched by now."""
    log = inquiry.log
    for name, warning in log.unmatched_sources.items():
        if nearly_none_match(log.matched_by_name[name], warning["dropped"]):
            return {"kind": "unknown_subjects", "message": warning["message"], "overturns": False}
    return None


def outcomes_of_an_earlier_season(inquiry: Inquiry) -> Caution | None:
    """Explain a season that is nearly empty because those who come were enrolled before it."""
    season = inquiry.season
    if season.inherited_outcomes <= season.outcomes:
        return None
    earlier = "season 1" if season.number == 2 else "earlier seasons"
    message = (
        f"Since the restart, {plural(season.inherited_outcomes, 'outcome')} came for subjects of "
        f"{earlier}, and {season.outcomes:,} for this season's. Those who were enrolled before a "
        "restart never count again. If the same people keep returning, begin a new experiment."
    )
    return {"kind": "late_outcomes", "message": message, "overturns": False}
