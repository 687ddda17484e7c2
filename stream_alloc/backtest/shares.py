"""Allows for a trial whose shares of the treatments changed, and says where it cannot.

If a treatment's share rose while everyone's outcomes were improving, its plain mean flatters it. So
each row is weighted by the inverse of its chance of getting the treatment that it got.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from stream_alloc.backtest.as_run import Indices, misfits
from stream_alloc.backtest.trial import Trial
from stream_alloc.experiment import Experiment
from stream_alloc.presentation.differences import OutcomeWords
from stream_alloc.presentation.numbers import percent
from stream_alloc.presentation.words import plural
from stream_alloc.simulation.world import Floats

_UNLIKELY = 1e-3  # a p-value
_ROWS_IN_PERIOD = 10  # for each treatment; smaller cohorts join their neighbours
_SLICES = 5  # of time, in which a slow change shows best
_COVERED = 0.95  # of all subjects, for a treatment's rows to stand for them
_MIXES_TIMES = "so a change over time could look like an effect of the treatment"


class Weighting(NamedTuple):
    """How to compare a trial's treatments like for like. Each array has an entry for each row."""

    strata: Indices  # within one, treatments may be compared
    weights: Floats | None  # None if all the rows of a treatment in a bin count alike
    is_by_period: bool


def weighting_of(trial: Trial) -> Weighting:
    """Divide the rows by period and by bin, but only where the shares really differ by those."""
    as_run, given = trial.as_run, trial.treatments
    everyone = np.zeros_like(given)
    bins = trial.bins if as_run.export_bins is None else _crossed(trial.bins, as_run.export_bins)
    periods, is_by_period = everyone, False
    if as_run.periods is not None and _shares_change(given, as_run.periods, bins):
        periods, is_by_period = _merged(as_run.periods, _ROWS_IN_PERIOD * (given.max() + 1)), True
    strata = _crossed(periods, bins if _shares_differ(given, bins, periods) else everyone)
    if as_run.probabilities is not None:
        return Weighting(strata, 1 / as_run.probabilities, is_by_period)
    if not is_by_period:
        return Weighting(strata, None, is_by_period)
    cells = _crossed(strata, given)
    return Weighting(strata, np.bincount(strata)[strata] / np.bincount(cells)[cells], is_by_period)


def how_weighted(trial: Trial, weighting: Weighting) -> str | None:
    """Say how the rows were weighted, if they were."""
    as_run = trial.as_run
    if as_run.export_bins is not None and as_run.probabilities is not None:
        return (
            "This table is an export, so its rows are weighted by “probability”, and allow for any "
            "change of the shares with “batch”. For the experiment’s own answer, run `results`."
        )
    if as_run.probabilities is not None:
        return (
            f"The column “{as_run.probability_column}” is taken as each subject’s chance of the "
            "treatment that they got, and the rows are weighted to allow for it."
        )
    if weighting.is_by_period:
        return (
            f"The treatments’ shares changed with “{as_run.period_column}”, so the rows are "
            "weighted as if the shares had stayed the same."
        )
    return None


def doubts(experiment: Experiment, trial: Trial, weighting: Weighting) -> list[str]:
    """List what is amiss with the trial's shares, and could make a comparison wrong."""
    found = [
        *_on_probabilities(experiment, trial),
        *_on_other_times(experiment, trial),
        *_on_absences(experiment, trial, weighting),
    ]
    is_explained = bool(found) or weighting.weights is not None or weighting.strata.any()
    if trial.as_run.split or not is_explained:
        found += _on_the_split(experiment, trial)
    return found


def _on_probabilities(experiment: Experiment, trial: Trial) -> Iterator[str]:
    column, probabilities = trial.as_run.probability_column, trial.as_run.probabilities
    if probabilities is None:
        if column:
            yield (
                f"The column “{column}” is not used, because its values do not add up as the "
                "chances of the treatments that subjects got. If it does hold those chances, give "
                f'--probability "{column}". If it is something else, give --probability "".'
            )
    elif shares := misfits(probabilities, trial.treatments):
        worst = max(shares, key=lambda each: abs(shares[each] - 1))
        yield (
            f"Weighted by “{column}”, the rows of “{experiment.treatments[worst]}” stand for "
            f"{percent(shares[worst])} of the subjects, and not for all. Perhaps some subjects "
            "could not get it, or rows were lost, or the column is not the chance of the treatment "
            "that was given. So the replay may compare the treatments on different subjects."
        )


def _on_other_times(experiment: Experiment, trial: Trial) -> Iterator[str]:
    for column, ranks in trial.as_run.other_times.items():
        given, bins, ranks = (each[ranks >= 0] for each in (trial.treatments, trial.bins, ranks))
        if len(given) and _shares_change(given, ranks, bins):
            counts = _counts(_merged(ranks, len(ranks) // _SLICES), given)
            shares = counts / counts.sum(axis=1, keepdims=True)
            rivals = (each for each in range(shares.shape[1]) if each != experiment.control_index)
            rival = max(rivals, key=lambda each: np.ptp(shares[:, each]))
            moved = shares[:, rival]
            yield (
                f"The treatments’ shares change with “{column}”: that of "
                f"“{experiment.treatments[rival]}” is between {percent(moved.min())} and "
                f"{percent(moved.max())}. These figures mix all times, {_MIXES_TIMES}. If that "
                f'column says when subjects joined, give --cohort "{column}" to allow for it.'
            )
            return


def _on_absences(experiment: Experiment, trial: Trial, weighting: Weighting) -> Iterator[str]:
    """Warn of a treatment that ran for only part of the trial, which no weight makes up for."""
    if weighting.weights is None or trial.as_run.probabilities is not None:
        return
    covered = np.bincount(trial.treatments, weighting.weights) / len(trial.treatments)
    if covered.min() < _COVERED:
        yield (
            f"“{experiment.treatments[covered.argmin()]}” was not given at all in some cohorts, "
            f"which hold {percent(1 - covered.min())} of the subjects. The trial’s own comparison "
            f"leaves those out. But the replay mixes the outcomes of all cohorts, {_MIXES_TIMES}."
        )


def _on_the_split(experiment: Experiment, trial: Trial) -> Iterator[str]:
    """Warn that the treatments' rows are not in the shares that were likely meant."""
    names, rows = experiment.treatments, np.bincount(trial.treatments)
    of_design = [(experiment.allocation.ratio or {}).get(name, 1) for name in names]
    splits = [trial.as_run.split] if trial.as_run.split else [[1] * len(names), of_design]
    for split in splits:
        expected = rows.sum() * np.divide(split, sum(split))
        if chdtrc(len(names) - 1, ((rows - expected) ** 2 / expected).sum()) >= _UNLIKELY:
            return
    filled = rows / np.array(splits[0])
    short, full = int(filled.argmin()), int(filled.argmax())
    lost = round(filled[full] * splits[0][short]) - int(rows[short])
    outcomes, level = trial.counted(experiment), OutcomeWords(experiment).level
    own, rival = (outcomes[~np.isnan(outcomes) & (trial.treatments == t)] for t in (short, full))
    ends = np.nanmin(outcomes), np.nanmax(outcomes)
    low, high = ((own.sum() + lost * end) / (len(own) + lost) for end in ends)
    meant = "By --split" if trial.as_run.split else "If the split was meant to be even"
    text = (
        f"“{names[short]}” has {plural(int(rows[short]), 'row')} and “{names[full]}” has "
        f"{rows[full]:,}, which is unlikely to be chance. {meant}, about {lost:,} rows of "
        f"“{names[short]}” are lost. With them, its mean could be anywhere from "
        f"{level(low)} to {level(high)}, against {level(rival.mean())} for “{names[full]}”."
    )
    if not trial.as_run.split:
        example = f"{names[full]}=2,{names[short]}=1"
        text += f' If another split was meant, state it, as in --split "{example}".'
    yield text


def _shares_change(given: Indices, ranks: Indices, bins: Indices) -> bool:
    """Whether a bin's shares change over time, from one cohort to the next or slowly."""
    slices = _merged(ranks, len(ranks) // _SLICES)
    return _shares_differ(given, ranks, bins) or _shares_differ(given, slices, bins)


def _shares_differ(given: Indices, groups: Indices, within: Indices) -> bool:
    """Test whether the shares depend on the group, among rows that are alike in `within`.

    It is Pearson's test, added up over the values of `within`.
    """
    within = np.unique(within, return_inverse=True)[1]
    strata = _crossed(within, groups)
    counts, totals = _counts(strata, given), _counts(within, given)
    parent = np.empty(len(counts), np.intp)
    parent[strata] = within
    rows = totals.sum(axis=1, keepdims=True)
    expected = counts.sum(axis=1, keepdims=True) * (totals / rows)[parent]
    misses = (counts - expected) ** 2 / np.where(expected > 0, expected, 1)
    # Its mean is n / (n - 1) times too large, which matters where there are many small values.
    statistic = (misses * (1 - 1 / rows)[parent]).sum()
    freedom = ((np.bincount(parent) - 1) * (np.count_nonzero(totals, axis=1) - 1)).sum()
    return bool(freedom and chdtrc(freedom, statistic) < _UNLIKELY)


def _counts(groups: Indices, given: Indices) -> Indices:
    """Count the rows by group and treatment."""
    width = given.max() + 1
    cells = np.bincount(groups * width + given, minlength=(groups.max() + 1) * width)
    return cells.reshape(-1, width)


def _crossed(first: Indices, second: Indices) -> Indices:
    """Number the combinations of two groupings, from 0."""
    first, second = (np.unique(each, return_inverse=True)[1] for each in (first, second))
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def _merged(ranks: Indices, rows: int) -> Indices:
    """Number periods of about so many rows, made of neighbouring times. No time is divided."""
    _, places, sizes = np.unique(ranks, return_inverse=True, return_counts=True)
    starts = (sizes.cumsum() - sizes) // max(1, rows)
    return np.unique(starts, return_inverse=True)[1][places]
