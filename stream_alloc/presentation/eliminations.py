"""Explains why a treatment was eliminated."""

from collections.abc import Mapping
from math import floor, log10
from typing import Any, TypedDict

from stream_alloc.presentation.numbers import UNKNOWN, number, whole
from stream_alloc.presentation.scale import Scale
from stream_alloc.presentation.words import quoted

_LONGEST_ODDS = 1_000_000


class Grounds(TypedDict):
    """The reasons for one elimination, as texts that are ready to show."""

    estimates: str
    in_words: str  # for a committee
    evidence: str  # for its statistician


def grounds(elimination: Mapping[str, Any], scale: Scale) -> Grounds:
    """Explain an elimination event, both in plain words and as the rule's own statistic.

    The event came from a topic, so any of the rule's own fields may be absent or not a number.
    """
    figures = {name: value for name, value in elimination.items() if type(value) in (int, float)}
    figure = figures.get
    loser, winner = quoted([elimination["treatment"]]), quoted([elimination["beaten_by"]])
    margin, show = figure("margin"), scale.show
    if elimination.get("rule") == "paper":
        gap, threshold = number(figure("gap")), number(figure("threshold"))
        evidence = f"gap {gap} ≥ threshold {threshold}"
        words = (
            f"{winner} was ahead of {loser} by {gap}. The rule drops a treatment once it is "
            f"{threshold} behind, because a smaller gap could be chance."
        )
    elif "wealth" in elimination:
        wealth, needed = figure("wealth"), figure("wealth_needed")
        evidence = f"e-value {number(wealth)} ≥ {number(needed)}"
        rival = f"{number(margin)} better than" if margin else "as good as"
        words = (
            f"If {loser} were {rival} {winner}, evidence this strong against it would turn up in "
            f"at most 1 experiment in {_odds(wealth)}, however often the results were checked. "
            f"The rule drops a treatment once the evidence is as rare as 1 in {_odds(needed)}."
        )
    else:
        best, worst = show(figure("upper_limit")), show(figure("best_lower_limit"))
        evidence = f"at best {best}, against at worst {worst}"
        behind = f"less than {number(margin)} ahead of" if margin else "behind"
        words = (
            f"Even the most hopeful reading of {loser} ({best}) is {behind} the least hopeful "
            f"reading of {winner} ({worst})."
        )
    if elimination.get("test") == "asymptotic":
        evidence = f"asymptotic {evidence}"
        words += " That chance is a large-sample approximation, so it is rough with few outcomes."
    if margin:
        evidence += f", that it is not {number(margin)} better"
    estimates = f"{show(figure('welfare'))} vs {show(figure('best_welfare'))}"
    return {"estimates": estimates, "in_words": words, "evidence": evidence}


def _odds(wealth: float | None) -> str:
    """Give the N of "1 in N", rounded down so that the evidence is never overstated."""
    if wealth is None:
        return UNKNOWN
    if wealth < 1000:
        return whole(floor(wealth))
    wealth = min(wealth, _LONGEST_ODDS)
    unit = 10 ** (floor(log10(wealth)) - 1)
    return whole(wealth // unit * unit)
