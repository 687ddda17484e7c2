"""A replay's verdict, and its cause."""

from typing import NamedTuple

import numpy as np

from stream_alloc.backtest.backtest import Backtest, BinBacktest
from stream_alloc.backtest.trial import TrialColumns
from stream_alloc.experiment import Experiment
from stream_alloc.presentation.numbers import percent, whole
from stream_alloc.presentation.starvation import (
    FEWEST_IN_CELL,
    remedy_for_starvation,
)

USUALLY = 0.8  # of runs
_POOLED = (
    "The bins learn together, and their chances shift toward what works for similar subjects. "
    "An elimination rests on a single bin, and so is rare."
)


class Finding(NamedTuple):
    headline: str
    cause: str | None = None


def usually_gone(bin: BinBacktest) -> list[str]:
    return [name for name, each in bin.treatments.items() if each.eliminated >= USUALLY]


def verdict(experiment: Experiment, layout: TrialColumns, result: Backtest) -> Finding:
    """A success is claimed only where it beats both the trial and an even split, beyond chance."""
    low, high = result.welfare_gained_with_table_error
    has_learnt = result.welfare_gained_beyond_even_split.range[0] > 0
    acting = [bin for bin in result.bins if usually_gone(bin)]
    rightly = [
        bin
        for bin in acting
        if any(bin.treatments[name].clearly_worse_than for name in usually_gone(bin))
    ]

    def where(bins: list[BinBacktest]) -> str:
        return f" in {len(bins):,} of {len(result.bins):,} bins" if len(result.bins) > 1 else ""

    if high < 0:
        cause = _why_it_loses(result) or _why_undecided(experiment, layout, result)
        return Finding("The policy would have done worse than the trial as it was run", cause)
    if acting and result.welfare_gained.mean <= 0:
        headline = (
            f"The policy would have gained nothing, though it stops a treatment{where(acting)}"
        )
        return Finding(headline, _why_it_loses(result) or _why_doubtful(result))
    if low > 0 and has_learnt:
        if rightly:
            return Finding(f"The policy would have stopped a worse treatment{where(rightly)}")
        if experiment.allocation.method == "pooled":
            return Finding("The policy would have given more subjects a better treatment", _POOLED)
        if not acting:
            headline = (
                "The policy would have favoured better treatments, but not reliably ruled one out"
            )
            return Finding(headline, _why_undecided(experiment, layout, result))
    if acting:
        headline = f"The policy would have stopped a treatment{where(acting)}, but that may be luck"
        if rightly:
            headline = headline.replace("but that may", "but its gain may")
            return Finding(headline, _why_it_loses(result))
        return Finding(headline, _why_doubtful(result))
    headline = "Little or nothing can be decided from this trial"
    return Finding(headline, _why_undecided(experiment, layout, result))


def _why_it_loses(result: Backtest) -> str | None:
    if result.welfare_gained_by_even_split >= 0:
        return None
    return (
        "The trial already gave more of its subjects the treatments that did better, while the "
        "policy must first try them all."
    )


def _why_doubtful(result: Backtest) -> str:
    fewest = min(bin.treatments[name].rows for bin in result.bins for name in usually_gone(bin))
    return (
        "A run draws the table's rows again and again, and so can be surer than the table is. "
        f"One treatment that goes has only {fewest:,} rows in its bin."
    )


def _why_undecided(experiment: Experiment, layout: TrialColumns, result: Backtest) -> str:
    most = max(each.eliminated for bin in result.bins for each in bin.treatments.values())
    seen = f"No treatment leaves a bin in more than {percent(most)} of runs."
    return (
        f"{_obstacle(experiment, layout, result)} "
        f"{seen if most else 'No run eliminates any treatment.'} "
        "That does not show that the treatments are equal."
    )


def _obstacle(experiment: Experiment, layout: TrialColumns, result: Backtest) -> str:
    """The first that applies, since each would hide those after it."""
    delay = experiment.deadline_batches if layout.delay is None else layout.delay
    if not layout.delay_column and delay + 1 > result.batches / 2:
        return (
            f"Outcomes come too late: most of the subjects are assigned before the first of the "
            f"{result.batches:,} batches is counted."
        )
    rows = [bin.rows for bin in result.bins]
    typical = float(np.median(np.repeat(rows, rows))) / len(experiment.treatments)
    is_fed = result.subjects / len(experiment.treatments) >= FEWEST_IN_CELL
    is_clear = any(each.clearly_worse_than for b in result.bins for each in b.treatments.values())
    is_starved = is_fed and typical < FEWEST_IN_CELL
    is_diluted = bool(result.clearly_worse_overall) and not is_clear
    if experiment.allocation.method == "pooled":
        return "Even with all bins learning together, the gain cannot be told from chance."
    if len(rows) > 1 and (is_starved or is_diluted):
        each_has = "under one" if typical < 1 else whole(typical)
        overall = ", though over all bins the treatments clearly differ"
        return (
            f"There are too many bins: each of the {len(rows):,} with subjects learns alone, and a "
            f"typical subject's has {each_has} for each treatment"
            f"{overall * bool(result.clearly_worse_overall)}. {remedy_for_starvation(experiment)}"
        )
    if experiment.elimination.rule == "paper":
        return "The rule “paper” needs far more subjects than “anytime” does."
    if experiment.allocation.method == "thompson":
        method = experiment.allocation.method
        return f"“{method}” gives a trailing treatment too few subjects to rule it out soon."
    if is_clear or result.clearly_worse_overall:
        return (
            "The whole table shows a difference, but a rule that looks after every batch needs "
            "more subjects, quicker outcomes or a narrower range to be sure of it."
        )
    if not is_fed:
        return f"There are too few subjects: about {whole(typical)} for each treatment in a bin."
    return "The differences are too small for this many subjects and this delay."
