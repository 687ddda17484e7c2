"""The groups that results are given for, and whether one differs from the rest."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from math import sqrt
from operator import sub
from typing import Literal, NamedTuple

from stream_alloc.analysis.intervals import Uncertainty
from stream_alloc.experiment import Experiment
from stream_alloc.presentation.labels import label_parts

ALL = "all"


class Group(NamedTuple):
    """Some bins whose subjects are compared together."""

    name: str
    kind: Literal["all", "part", "bin"]
    covariate: str | None  # of a part
    bins: Sequence[str]


def groups_of(experiment: Experiment, bins: Sequence[str]) -> list[Group]:
    """Everyone, then each covariate's parts, then each bin that is not already one of those."""
    used = [each for each in experiment.covariates if each.use != "balance"]
    # In a label, a number that is cut by another covariate's level follows that level.
    order = [
        each
        for first in used
        if not first.by
        for each in (first, *(other for other in used if other.by == first.name))
    ]
    parts: dict[str, dict[str, list[str]]] = {each.name: defaultdict(list) for each in order}
    for bin in bins if order else ():
        pieces = dict(zip(parts, label_parts(bin), strict=True))
        for each in order:
            level = f"{pieces[each.by]}, " if each.by else ""
            parts[each.name][level + pieces[each.name]].append(bin)
    groups = [Group(ALL, "all", None, bins)]
    for covariate, found in parts.items():
        groups += (Group(name, "part", covariate, members) for name, members in found.items())
    named = {group.name for group in groups}
    return groups + [Group(bin, "bin", None, [bin]) for bin in bins if bin not in named]


class Contrast(NamedTuple):
    """One group's difference, set against that of all the other groups."""

    rest: Uncertainty
    gap: Uncertainty  # the group's difference less that of the rest


def against_the_rest(found: Sequence[Uncertainty], subjects: Sequence[float]) -> Iterator[Contrast]:
    """Contrast each of some separate groups with the rest, averaged by their subjects."""
    terms = [
        (n, n * each.value, (n * each.standard_error) ** 2, n * each.overshoot)
        for each, n in zip(found, subjects, strict=True)
    ]
    totals = [sum(column) for column in zip(*terms, strict=True)]
    sizes, freedoms = sum(e.size for e in found), sum(e.degrees_of_freedom for e in found)
    for own, own_terms in zip(found, terms, strict=True):
        count, value, variance, overshoot = map(sub, totals, own_terms)
        size, freedom = sizes - own.size, freedoms - own.degrees_of_freedom
        error = sqrt(max(0.0, variance)) / count
        rest = Uncertainty(value / count, error, freedom, size, 0.0, overshoot / count)
        both = sqrt(own.standard_error**2 + error * error)
        gap = Uncertainty(
            own.value - rest.value,
            both,
            min(own.degrees_of_freedom, freedom),
            1 / (1 / own.size + 1 / size),
            own.skewness * (own.standard_error / both) ** 3,
            own.overshoot - rest.overshoot,
        )
        yield Contrast(rest, gap)
