"""Judges the design in a replay, and explains why it came out that way."""

from typing import NamedTuple

import numpy as np

from stream_alloc.backtest.backtest import Backtest, BinBacktest
from stream_alloc.backtest.layout import TrialColumns
from stream_alloc.experiment import Experiment
from stream_alloc.presentation.numbers import percent, whole
from stream_alloc.presentation.starvation import (
    FEWEST_IN_CELL,
    remedy_for_starvation,
)
from stream_alloc.presentation.words import plural
from stream_alloc.reports.terms import in_groups

USUALLY = 0.8  # of runs
# Of what the trial itself lost. A little luck in an even trial's split is worth as much.
_TRIFLE = 0.1
_POOLED = (
    "With the method “pooled”, the bins learn together, and each subject becomes more likely to "
    "get what has worked for similar subjects. A treatment is seldom dropped for good, because "
    "that takes strong evidence from within a single bin."
)


class Finding(NamedTuple):
    """The verdict on a design, and the reason for it if that needs saying."""

    headline: str
    cause: str | None = None


def usually_gone(bin: BinBacktest) -> list[str]:
    """List the treatments that most runs eliminate from this bin."""
    return [name for name, each in bin.treatments.items() if each.eliminated >= USUALLY]


def verdict(experiment: Experiment, layout: TrialColumns, result: Backtest) -> Finding:
    """Judge the design. It succeeds only if it clearly beats both the trial and an even split."""
    low, high = result.welfare_gained_with_table_error
    has_learnt = result.welfare_gained_beyond_even_split.range[0] > 0
    acting = [bin for bin in result.bins if usually_gone(bin)]
    rightly = [
        bin
        for bin in acting
        if any(bin.treatments[name].clearly_worse_than for name in usually_gone(bin))
    ]

    def where(bins: list[BinBacktest]) -> str:
        return in_groups(len(bins), len(result.bins))

    if high < 0 and -result.welfare_gained.mean > _TRIFLE * result.regret_as_run:
        cause = _why_it_loses(result) or _why_undecided(experiment, layout, result)
        return Finding("This design would have done worse than the trial as it was run", cause)
    if acting and result.welfare_gained.mean <= 0:
        headline = (
            f"This design would have gained nothing, though it drops a treatment{where(acting)}"
        )
        return Finding(headline, _why_it_loses(result) or _why_doubtful(result))
    if low > 0 and has_learnt:
        if rightly:
            return Finding(f"This design would have dropped a worse treatment{where(rightly)}")
        if experiment.allocation.method == "pooled":
            return Finding("This design would have given more subjects a better treatment", _POOLED)
        if not acting:
            headline = (
                "This design would have favoured better treatments, but not reliably ruled one out"
            )
            return Finding(headline, _why_undecided(experiment, layout, result))
    if acting:
        dropped = f"This design would have dropped a treatment{where(acting)}"
        if rightly:
            return Finding(f"{dropped}, but its gain may be luck", _why_it_loses(result))
        return Finding(f"{dropped}, but that may be luck", _why_doubtful(result))
    headline = "Little or nothing can be decided from this trial"
    if any(each.verdict != "unclear" for each in result.trial.comparisons):
        headline = "This design would have gained little or nothing from what the trial found"
    return Finding(headline, _why_undecided(experiment, layout, result))


def _why_it_loses(result: Backtest) -> str | None:
    if result.welfare_gained_by_even_split >= 0:
        return None
    return (
        "The real trial already gave more of its subjects the treatments that did better. This "
        "design starts with no such knowledge, and must first try every treatment."
    )


def _why_doubtful(result: Backtest) -> str:
    fewest = min(bin.treatments[name].rows for bin in result.bins for name in usually_gone(bin))
    return (
        "A run draws the same rows of your table again and again, so it can become surer than the "
        f"table justifies. One of the dropped treatments has only {fewest:,} rows in its bin."
    )


def _why_undecided(experiment: Experiment, layout: TrialColumns, result: Backtest) -> str:
    most = max(each.eliminated for bin in result.bins for each in bin.treatments.values())
    seen = f"No treatment is dropped from any bin in more than {percent(most)} of runs."
    return (
        f"{_obstacle(experiment, layout, result)} "
        f"{seen if most else 'No run drops any treatment.'} "
        "That does not mean that the treatments are equally good."
    )


def _obstacle(experiment: Experiment, layout: TrialColumns, result: Backtest) -> str:
    """Name what kept the design from deciding. The first cause found would hide any later one."""
    delay = experiment.deadline_batches if layout.delay is None else layout.delay
    if not layout.delay_column and delay + 1 > result.batches / 2:
        return (
            "Outcomes come too late: most subjects already have their treatment before the "
            f"outcomes of the first of the {result.batches:,} batches are known."
        )
    rows = [bin.rows for bin in result.bins]
    typical = float(np.median(np.repeat(rows, rows))) / len(experiment.treatments)
    is_fed = result.subjects / len(experiment.treatments) >= FEWEST_IN_CELL
    is_clear = any(each.clearly_worse_than for b in result.bins for each in b.treatments.values())
    is_starved = is_fed and typical < FEWEST_IN_CELL
    is_diluted = bool(result.clearly_worse_overall) and not is_clear
    if experiment.allocation.method == "pooled":
        return "Even with all bins learning together, any gain is too small to tell from luck."
    if len(rows) > 1 and (is_starved or is_diluted):
        each_has = "less than one subject" if typical < 1 else plural(round(typical), "subject")
        text = (
            f"There are too many bins: each of the {len(rows):,} that have subjects learns alone, "
            f"and a typical subject’s bin has only {each_has} for each treatment."
        )
        if result.clearly_worse_overall:
            text += " Yet over all bins the treatments clearly differ."
        return f"{text} {remedy_for_starvation(experiment)}"
    if experiment.elimination.rule == "paper":
        return "The rule “paper” needs far more subjects to drop a treatment than “anytime” does."
    if experiment.allocation.method == "thompson":
        return (
            "The method “thompson” gives few subjects to a treatment that is behind, so it takes "
            "long to gather enough evidence to drop that treatment."
        )
    was_found = any(each.verdict != "unclear" for each in result.trial.comparisons)
    if is_clear or was_found or result.clearly_worse_overall:
        return (
            "Your table as a whole shows a difference. But this design checks after every batch, "
            "so it needs stronger evidence than a single test at the end does. More subjects, "
            "quicker outcomes or a narrower `range` for the outcome would help."
        )
    if not is_fed:
        return f"There are too few subjects: about {whole(typical)} for each treatment in a bin."
    return "The differences are too small to detect with this many subjects and this delay."
