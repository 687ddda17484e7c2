"""The people of a scenario: their bins, and each treatment's mean outcome for each of them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_alloc.experiment import Experiment, ExperimentError
from stream_alloc.experiment.covariates import level_key
from stream_alloc.experiment.reading import unknown
from stream_alloc.policy import Bins, CovariateError
from stream_alloc.simulation.scenario import CovariateDistribution, Outcomes, Scenario
from stream_alloc.simulation.world import Floats

_FEWEST_PEOPLE, _MOST_PEOPLE, _PEOPLE_PER_BIN = 2**14, 2**18, 32
# Where the people fill only some of the bins, more subjects would crowd those, and let them learn.
MAX_SPARSE_SUBJECTS = 1_000_000


class Population(NamedTuple):
    """A set of equally likely people. Subjects are drawn from it, so the truth is known exactly."""

    bins: NDArray[np.intp]  # by person
    means: Floats  # by person and treatment, in own units, before any drift


def populate(experiment: Experiment, scenario: Scenario, subjects: int) -> Population:
    """Make up enough people to fill the bins, or in a very large grid to fill a run."""
    bins, distributions = Bins(experiment), _distributions(experiment, scenario)
    is_sparse = len(bins) > _MOST_PEOPLE
    if is_sparse and subjects > MAX_SPARSE_SUBJECTS:
        raise ExperimentError(
            f"with over {_MOST_PEOPLE:,} bins, a run may have {MAX_SPARSE_SUBJECTS:,} subjects"
        )
    wanted = subjects if is_sparse else _PEOPLE_PER_BIN * len(bins)
    wanted = max(_FEWEST_PEOPLE, min(_MOST_PEOPLE, wanted)) if distributions else 1
    columns = _columns(distributions, (wanted - 1).bit_length())
    rows = zip(*(column.tolist() for column in columns.values()), strict=True) if columns else [()]
    try:
        located = np.array([bins.locate(dict(zip(columns, row, strict=True))) for row in rows])
    except CovariateError as error:
        raise ExperimentError(f"the experiment would reject some subjects: {error}") from None
    means = [
        np.full(len(located), outcomes.mean) + _departures(name, outcomes, distributions, columns)
        for name, outcomes in outcomes_in_order(experiment, scenario).items()
    ]
    return Population(located, np.column_stack(means))


def outcomes_in_order(experiment: Experiment, scenario: Scenario) -> dict[str, Outcomes]:
    """The scenario's treatments in the experiment's order. Both must name the same ones."""
    for name in scenario.treatments:
        if name not in experiment.treatments:
            raise ExperimentError(
                f"treatments: {unknown('treatment', name, experiment.treatments)}"
            )
    for name in experiment.treatments:
        if name not in scenario.treatments:
            raise ExperimentError(f'the scenario has no [treatments."{name}"]')
    return {name: scenario.treatments[name] for name in experiment.treatments}


def _distributions(experiment: Experiment, scenario: Scenario) -> dict[str, CovariateDistribution]:
    """How each covariate is spread over the people.

    By default, numbers fill their range and levels are equally common.
    """
    distributions = {}
    for covariate in experiment.covariates:
        if covariate.parts is not None:
            levels = [level for part in covariate.parts.values() for level in part]
            distributions[covariate.name] = CovariateDistribution(shares=dict.fromkeys(levels, 1.0))
        elif covariate.range is not None and covariate.score is None:
            distributions[covariate.name] = CovariateDistribution(range=covariate.range)
    distributions |= scenario.covariates
    for covariate in experiment.covariates:
        for field in covariate.score or [covariate.name]:
            if field not in distributions:
                raise ExperimentError(f"the scenario needs a `range` under [covariates.{field}]")
    return distributions


def _columns(
    distributions: Mapping[str, CovariateDistribution], log2_people: int
) -> dict[str, NDArray[Any]]:
    """Each person's covariates: independent, and laid out more evenly than in a random sample."""
    if not distributions:
        return {}
    from scipy.stats import qmc  # slow to load

    points = qmc.Sobol(len(distributions), scramble=False).random_base2(log2_people)
    points += 0.5 / len(points)
    columns = {}
    for (name, distribution), uniform in zip(distributions.items(), points.T, strict=True):
        if distribution.range is not None:
            columns[name] = distribution.range[0] * (1 - uniform) + distribution.range[1] * uniform
        elif distribution.shares is not None:
            edges = np.cumsum(list(distribution.shares.values()))
            levels = np.array(list(distribution.shares))
            columns[name] = levels[edges.searchsorted(uniform * edges[-1])]
    return columns


def _departures(
    treatment: str,
    outcomes: Outcomes,
    distributions: Mapping[str, CovariateDistribution],
    columns: Mapping[str, NDArray[Any]],
) -> Floats | float:
    """How far each person's mean is from the treatment's stated one."""
    ranges = {
        name: distribution.range
        for name, distribution in distributions.items()
        if distribution.range
    }
    levels = {
        name: distribution.shares
        for name, distribution in distributions.items()
        if distribution.shares
    }
    total: Floats | float = 0.0
    for name, slope in outcomes.slopes.items():
        if name not in ranges:
            cause = unknown("numeric covariate", name, ranges)
            raise ExperimentError(f"treatments.{treatment}.slopes: {cause}")
        total += slope * (columns[name] - (ranges[name][0] + ranges[name][1]) / 2)
    for name, effects in outcomes.effects.items():
        place = f"treatments.{treatment}.effects"
        if name not in levels:
            raise ExperimentError(f"{place}: {unknown('discrete covariate', name, levels)}")
        spellings = {level_key(level): level for level in levels[name]}
        for level, effect in effects.items():
            if level_key(level) not in spellings:
                raise ExperimentError(f"{place}.{name}: {unknown('level', level, levels[name])}")
            has_level = columns[name] == spellings[level_key(level)]
            total += np.where(has_level, effect, 0.0)
    return total
