"""Puts the treatments in order by comparing them with each other, and says which is shown best."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from math import comb, inf
from typing import NamedTuple

import numpy as np

from stream_alloc.analysis.chances import chances_of_best
from stream_alloc.analysis.comparisons import Compared, Comparer
from stream_alloc.analysis.evidence import Evidence, gather
from stream_alloc.analysis.shapes import Comparison
from stream_alloc.analysis.strata import Periods


class Pairs:
    """Compares any two treatments among all subjects. A pair is gathered when first needed."""

    def __init__(
        self, comparer: Comparer, periods: Periods, known: Iterable[Evidence] = ()
    ) -> None:
        self.comparer, self.periods = comparer, periods
        self.names = comparer.experiment.treatments
        self.control = self.names[comparer.experiment.control_index]
        self.measured: dict[tuple[str, str], Compared] = {}
        for each in known:
            self._take(each)

    def between(self, treatment: str, against: str) -> Compared:
        """Give a comparison with no verdict, in a row of its own."""
        if (treatment, against) not in self.measured:
            sides = self.names.index(treatment), self.names.index(against)
            self._take(gather(self.comparer.experiment, self.periods, *sides))
        found = self.measured[treatment, against]
        row = found.row.copy()
        if "welfare" in row:
            row["welfare"] = row["welfare"].copy()
        return replace(found, row=row)

    def _take(self, evidence: Evidence) -> None:
        for each in map(self.comparer.measure, (evidence, evidence.turned_round())):
            self.measured[each.row["treatment"], each.row["against"]] = each


class Contest(NamedTuple):
    """A leader against its rivals, in their order."""

    leader: str
    contrasts: list[Comparison]
    beaten: set[str]  # those that it is shown to beat

    @property
    def winner(self) -> str | None:
        is_clear = all(each["against"] in self.beaten for each in self.contrasts)
        return self.leader if is_clear else None


class Ranking(NamedTuple):
    """The treatments in order. It is empty, and has no contests, until two can be compared."""

    order: list[str]
    offered: list[str]  # those that are not withdrawn, nor caught by a guardrail
    control: str
    overall: Contest | None
    among_offered: Contest | None
    chances: dict[str, float]  # of being the best of those

    @property
    def leader(self) -> str | None:
        return self.among_offered.leader if self.among_offered else None


def rank(pairs: Pairs, withdrawn: Collection[str]) -> Ranking:
    """Rank the treatments. `pairs` must hold each one's comparison with the control."""
    order = _settled_order(pairs, withdrawn)
    offered = [each for each in order or pairs.names if each not in withdrawn]
    if not (order and offered):
        return Ranking([], offered, pairs.control, None, None, {})
    leader = offered[0]
    behind = {each: found for each in offered[1:] if (found := pairs.between(each, leader).found)}
    chances = chances_of_best(pairs.comparer.experiment, behind, withdrawn, leader)
    return Ranking(
        order, offered, pairs.control, _contest(pairs, order), _contest(pairs, offered), chances
    )


def _settled_order(pairs: Pairs, withdrawn: Collection[str]) -> list[str]:
    """Compare the leaders with all, and each treatment with the next, until the order holds.

    That needs only a few pairs for each treatment, however many there are.
    """
    while True:
        order, known = _ranked_pairs(pairs), len(pairs.measured)
        leaders = {order[0], next((each for each in order if each not in withdrawn), order[0])}
        wanted = [(leader, each) for leader in order if leader in leaders for each in order]
        for treatment, against in (*wanted, *pairwise(order)):
            if treatment != against:
                pairs.between(treatment, against)
        if len(pairs.measured) == known:
            is_known = any(each.lead is not None for each in pairs.measured.values())
            return order if is_known else []


def _ranked_pairs(pairs: Pairs) -> list[str]:
    """Order by Tideman's method: take the surest leads first, and skip any that makes a circle.

    Pairs rest on different subjects, so they can disagree. One that is ahead in all is first.
    """
    names = pairs.names
    is_above = np.eye(len(names), dtype=bool)  # or the same
    leads = [each for each in pairs.measured.values() if (each.lead or 0.0) > 0]
    for each in sorted(leads, key=_sureness, reverse=True):
        ahead, behind = names.index(each.row["treatment"]), names.index(each.row["against"])
        if not is_above[behind, ahead]:
            is_above |= np.outer(is_above[:, ahead], is_above[behind])

    compared = {name for (name, _), each in pairs.measured.items() if each.lead is not None}

    def standing(place: int) -> tuple[bool, float, bool]:
        """Break ties by the lead over the control, and put last those that met no other."""
        name = names[place]
        is_control = name == pairs.control
        lead = None if is_control else pairs.measured[name, pairs.control].lead
        return name in compared, lead or 0.0, is_control

    left, order = sorted(range(len(names)), key=standing, reverse=True), []
    while left:
        order.append(left.pop(int(is_above[np.ix_(left, left)].sum(axis=0).argmin())))
    return [names[each] for each in order]


def _sureness(compared: Compared) -> float:
    if compared.found:
        return abs(compared.found.value) / compared.found.standard_error
    return inf if compared.has_ended else 0.0


def _contest(pairs: Pairs, order: Sequence[str]) -> Contest:
    """Judge the first of these against each of the others.

    Against the control, the verdicts are those of `comparisons`. Only once one of those has shown
    a difference are other pairs judged, so equal treatments are told apart no more often.
    """
    comparer, control, (leader, *rivals) = pairs.comparer, pairs.control, order
    with_control = {
        name: pairs.between(control, name) if leader == control else pairs.between(name, control)
        for name in pairs.names
        if name != control
    }
    comparer.judge_together(list(with_control.values()))
    verdicts = {name: each.row["verdict"] for name, each in with_control.items()}
    if leader == control:
        contrasts = [with_control[each].row for each in rivals]
        return Contest(leader, contrasts, {each for each in rivals if verdicts[each] == "better"})

    others = {each: pairs.between(leader, each) for each in rivals if each != control}
    # Beating every rival needs no correction (Hung and Fithian, 2019). Beating some of them does.
    is_clear = all(comparer.shows(each, comparer.error) for each in others.values())
    error = comparer.error if is_clear else comparer.error / comb(len(others) + 1, 2)
    is_open = any(verdicts.values()) or control not in rivals
    for each in others.values():
        comparer.judge(each, error if is_open else None)
    compared = others | {control: with_control[leader]}
    beaten = {name for name, each in compared.items() if each.row["verdict"] == "better"}

    def pass_on(rival: str, through: str) -> None:
        """Take a lead over one that beat the rival as shown, unless their own data disagree."""
        lead = compared[rival].lead
        if rival not in beaten and (lead is None or lead > 0):
            beaten.add(rival)
            note = f"“{leader}” is shown to beat “{through}”, and that to beat “{rival}”"
            compared[rival].row["note"] = note

    for name in others:
        if name in beaten and verdicts[name] == "better":
            pass_on(control, name)
    for name in others:
        if control in beaten and verdicts[name] == "worse":
            pass_on(name, control)
    return Contest(leader, [compared[each].row for each in rivals], beaten)
