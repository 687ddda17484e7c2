"""A short list of rules that gives nearly what treating each cell at its best would."""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from stream_alloc.analysis.conditions import CovariateAxis, Masks, totals
from stream_alloc.analysis.levels import Floats, Integers

MOST_RULES = 5
# A rule, and each condition in one, must add this share of all that could be gained.
_WORTH_SAYING = 0.04


class Stakes(NamedTuple):
    """What each treatment is worth in each cell of subjects, a row for each cell."""

    places: Integers
    values: Floats  # by treatment: of giving it to all of them
    covariates: Sequence[int]  # those that tell the cells apart


class PlaceRule(NamedTuple):
    """A treatment for the cells whose places meet every condition."""

    conditions: dict[int, Masks]  # the places that it takes, by covariate
    treatment: int

    def holds(self, places: Integers) -> Masks:
        found = [mask[places[:, n]] for n, mask in self.conditions.items()]
        return np.asarray(np.all([np.ones(len(places), bool), *found], axis=0))


class RuleList(NamedTuple):
    """Rules in order. The first that holds decides, and the last has no condition."""

    rules: list[PlaceRule]
    overall_best: int

    def deciding(self, places: Integers) -> Integers:
        return np.asarray(np.argmax([rule.holds(places) for rule in self.rules], axis=0))

    def treatments(self, places: Integers) -> Integers:
        return np.array([rule.treatment for rule in self.rules])[self.deciding(places)]


def rules_of(
    stakes: Stakes,
    axes: Sequence[CovariateAxis],
    doubt: Callable[[Floats], float] = lambda change: 0.0,
    most: int = MOST_RULES,
) -> RuleList:
    """Build a short list of rules, beginning with the overall best treatment for everyone.

    Each step adds the rule that gains most, if that gain passes the `doubt` about its change.
    A change has, by cell and treatment, 1 for what is now given and −1 for what was.
    """
    places, values, _ = stakes
    best, identity = int(values.sum(axis=0).argmax()), np.eye(values.shape[1])
    least = _WORTH_SAYING * (values.max(axis=1) - values[:, best]).sum()
    found = RuleList([PlaceRule({}, best)], best)
    for _ in range(most if least else 0):
        given, steps = identity[found.treatments(places)], []
        for rules in _extensions(found, stakes, axes, least):
            longer = found._replace(rules=rules)
            change = identity[longer.treatments(places)] - given
            if (gain := float((change * values).sum())) > max(least, doubt(change)):
                steps.append((gain - least * sum(len(each.conditions) for each in rules), longer))
        if not steps:
            break
        found = _tidied(max(steps, key=lambda step: step[0])[1], places)
    return found


def _extensions(
    found: RuleList, stakes: Stakes, axes: Sequence[CovariateAxis], cost: float
) -> Iterator[list[PlaceRule]]:
    """List the ways to add one rule: the best for each treatment at each position."""
    places, values, _ = stakes
    deciding, now = found.deciding(places), values[np.arange(len(places)), found.treatments(places)]
    for position in reversed(range(len(found.rules))):
        for treatment, gains in enumerate(np.where(deciding >= position, values.T - now, 0.0)):
            if np.maximum(gains, 0).sum() > cost:
                rule = PlaceRule(_best_conditions(stakes, axes, gains, cost), treatment)
                yield [*found.rules[:position], rule, *found.rules[position:]]


def _best_conditions(
    stakes: Stakes, axes: Sequence[CovariateAxis], gains: Floats, cost: float
) -> dict[int, Masks]:
    masks = {n: axes[n].conditions(stakes.places[:, n], gains) for n in sorted(stakes.covariates)}
    most, best = gains.sum(), {}
    for chosen in (*combinations(masks, 1), *combinations(masks, 2)):
        features = [masks[n].astype(float) for n in chosen]
        sums = totals(stakes.places, chosen, features, gains[None])[0] - cost * len(chosen)
        if sums.max(initial=most) > most:
            top = np.unravel_index(sums.argmax(), sums.shape)
            most, best = sums.max(), {n: masks[n][row] for n, row in zip(chosen, top, strict=True)}
    return best


def _tidied(found: RuleList, places: Integers) -> RuleList:
    """Drop every rule that changes nobody's treatment."""
    given = found.treatments(places)
    *rules, last = (found.rules[each] for each in np.unique(found.deciding(places)))
    rules.append(PlaceRule({}, last.treatment))
    for position in reversed(range(len(rules) - 1)):
        fewer = rules[:position] + rules[position + 1 :]
        if (found._replace(rules=fewer).treatments(places) == given).all():
            rules = fewer
    return found._replace(rules=rules)
