"""Why a treatment was eliminated."""

from collections.abc import Mapping
from math import floor, log10
from typing import Any, TypedDict

from stream_alloc.presentation.numbers import number, whole
from stream_alloc.presentation.scale import Scale
from stream_alloc.presentation.words import quoted

_LONGEST_ODDS = 1_000_000


class Grounds(TypedDict):
    estimates: str
    in_words: str  # for a committee
    evidence: str  # for its statistician


def grounds(elimination: Mapping[str, Any], scale: Scale) -> Grounds:
    """The event came from a topic, so any of the rule's own fields may be absent or odd."""
    figure = {k: v for k, v in elimination.items() if type(v) in (int, float)}.get
    loser, winner = quoted([elimination["treatment"]]), quoted([elimination["beaten_by"]])
    margin, show = figure("margin"), scale.show
    if elimination.get("rule") == "paper":
        gap, threshold = number(figure("gap")), number(figure("threshold"))
        evidence = f"gap {gap} ≥ threshold {threshold}"
        words = f"{winner} led by {gap}. The rule puts a lead of up to {threshold} down to chance."
    elif "wealth" in elimination:
        wealth, needed = figure("wealth"), figure("wealth_needed")
        evidence = f"e-value {number(wealth)} ≥ {number(needed)}"
        rival = f"{number(margin)} better than" if margin else "as good as"
        words = (
            f"If {loser} were {rival} {winner}, evidence this strong would turn up in at most "
            f"1 experiment in {_odds(wealth)}, however often one looked. The rule asks for "
            f"1 in {_odds(needed)}."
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
        words += " This rests on a large-sample approximation."
    if margin:
        evidence += f", that it is not {number(margin)} better"
    estimates = f"{show(figure('welfare'))} vs {show(figure('best_welfare'))}"
    return {"estimates": estimates, "in_words": words, "evidence": evidence}


def _odds(wealth: float | None) -> str:
    """Rounded down, so that the evidence is never overstated."""
    if wealth is None or wealth < 1000:
        return whole(wealth and floor(wealth))
    wealth = min(wealth, _LONGEST_ODDS)
    unit = 10 ** (floor(log10(wealth)) - 1)
    return whole(wealth // unit * unit)
