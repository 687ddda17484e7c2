"""What to ship: one treatment for all, unless a group is shown to need another."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from stream_alloc.analysis.ranking import Ranking
from stream_alloc.analysis.shapes import Advice, Caution, Comparison, Ship, Targeting
from stream_alloc.presentation.words import quoted

_MOST_NAMED = 3


class Advised(NamedTuple):
    """The advice, and the rules for who should get what, which never disagree with it."""

    ship: Ship | None
    advice: Advice
    targeting: Targeting | None


class _Decision(NamedTuple):
    """What is advised, if anything, and why."""

    reason: str
    ship: Ship | None = None
    is_settled: bool = False


def advise(
    ranking: Ranking,
    comparisons: Sequence[Comparison],
    rules: Targeting | None,
    cautions: Sequence[Caution],
    doubts: Mapping[str, str],
    *,
    is_present: bool,
) -> Advised:
    """Decide what to ship. `is_present` is false for a season that a restart has ended.

    `doubts` has a sentence on each treatment that may be harmful, though it has not been caught.
    """
    if is_present:
        reason, ship, is_settled = _decide(ranking, comparisons, rules, cautions)
    else:
        reason, ship, is_settled = _Decision("This season is over, so it gives no advice.")
    if own := [doubts[each] for each in _shipped(ship or {}) if each in doubts]:
        reason, is_settled = " ".join([reason, *own]), False
    for_all = ship.get("treatment") if ship else None
    if rules and rules["rules"] and ranking.leader and (for_all or len(rules["rules"]) == 1):
        rules = _for_everyone(rules, for_all or ranking.leader)
    contrasts = ranking.among_offered.contrasts if ranking.among_offered else []
    advice: Advice = {
        "leader": ranking.leader,
        "gap": contrasts[0] if contrasts else None,
        "settled": is_settled,
        "reason": reason,
    }
    return Advised(ship, advice, rules)


def _decide(
    ranking: Ranking,
    comparisons: Sequence[Comparison],
    rules: Targeting | None,
    cautions: Sequence[Caution],
) -> _Decision:
    is_harm_shown = any(each["kind"] == "guardrail" for each in cautions)
    barred = "withdrawn or caught by a guardrail" if is_harm_shown else "withdrawn"
    if not ranking.offered:
        return _Decision(f"Every treatment is {barred}.")
    if len(ranking.offered) == 1:
        [only] = ranking.offered
        reason = f"“{only}” is the only treatment that is not {barred}."
        return _Decision(reason, {"treatment": only}, is_settled=True)
    if any(each["overturns"] for each in cautions):
        return _Decision("There is no advice, because a caution could overturn the answer.")
    if rules and rules["one_suits_all"] is False:
        ship: Ship = {
            "rules": [
                {"conditions": each["conditions"], "treatment": each["treatment"]}
                for each in rules["rules"]
            ]
        }
        return _Decision("Different groups are shown to need different treatments.", ship, True)
    if not (contest := ranking.among_offered):
        return _Decision("There are too few outcomes to compare the treatments.")
    leader = contest.leader
    close = [each for each in ranking.offered[1:] if each not in contest.beaten]
    if close and (ranking.control not in contest.beaten or ranking.control not in ranking.offered):
        return _Decision(f"“{leader}” leads, but its lead over {_named(close)} could be luck.")
    if row := _dissenting(comparisons, leader, ranking.offered):
        other = row["against"] if row["treatment"] == leader else row["treatment"]
        return _Decision(
            f"“{leader}” leads overall, but “{other}” is shown to be better for {row['group']}. "
            "Decide what that group should get, and ship with rules of your own."
        )
    if close:
        reason = (
            f"“{leader}” is shown to be better than “{ranking.control}”. It is also ahead of "
            f"{_named(close)}, but that could be luck."
        )
        return _Decision(reason, {"treatment": leader})
    reason = f"“{leader}” is shown to be better than {_named(ranking.offered[1:])}."
    return _Decision(reason, {"treatment": leader}, is_settled=True)


def _shipped(ship: Ship) -> list[str]:
    named = [ship.get("treatment"), *(each["treatment"] for each in ship.get("rules", ()))]
    return list(dict.fromkeys(filter(None, named)))


def _dissenting(
    comparisons: Sequence[Comparison], leader: str, offered: Sequence[str]
) -> Comparison | None:
    """Find a group that differs from the rest, and in which the leader is shown to lose."""
    for row in comparisons:
        if row["differs_from_rest"] and row["verdict"]:
            sides = row["treatment"], row["against"]
            winner, loser = sides if row["verdict"] == "better" else sides[::-1]
            if loser == leader and winner in offered:
                return row
    return None


def _for_everyone(rules: Targeting, treatment: str) -> Targeting:
    return {
        **rules,
        "one_suits_all": True,
        "overall_best": treatment,
        "rules": [{"who": "everyone", "conditions": [], "treatment": treatment, "share": 1.0}],
        "gain": None,
        "note": None,
    }


def _named(names: Sequence[str]) -> str:
    return quoted(names) if len(names) <= _MOST_NAMED else f"{len(names)} other treatments"
