"""Guessing the `[outcome]` table."""

import re
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stream_alloc.backtest.drafting.entries import DraftEntry, literal, round_within
from stream_alloc.backtest.drafting.levels import is_name, levels_of
from stream_alloc.backtest.layout import TrialColumns
from stream_alloc.errors import UserError
from stream_alloc.experiment.reading import shorten
from stream_alloc.files.columns import read_outcomes
from stream_alloc.files.encodings import fold
from stream_alloc.files.labels import Labelled
from stream_alloc.files.tables import Table
from stream_alloc.presentation.numbers import number, percent
from stream_alloc.presentation.words import plural
from stream_alloc.simulation.world import Floats

_NO_AND_YES = (["n", "y"], ["no", "yes"], ["f", "t"])
_HARMS = re.compile(r"\b(death|dead|died|mortality|churn|cost|pain|error|fail|relapse|latency)")
_USUAL_CODES = re.compile(r"-?9+|-?9+[78]|-1")
_WIDE = 20  # standard deviations in a range


class OutcomeGuess(NamedTuple):
    """The entries of a drafted `[outcome]` table, and the outcomes that they rest on."""

    entries: list[DraftEntry]
    values: Floats  # by row; NaN where there is none
    layout: TrialColumns  # with any recoding that was guessed
    warnings: list[str]


def guess_outcome(table: Table, layout: TrialColumns) -> OutcomeGuess:
    column, layout = layout.outcome, _with_yes_and_no(table, layout)
    read, _ = read_outcomes(table, column, layout.missing, layout.recode)
    not_numbers = Counter(value for value in read if isinstance(value, str))
    if not_numbers:
        texts = [text for text, _ in not_numbers.most_common()]
        raise table.error(
            read.index(texts[0]),
            f"{column} has values that are not numbers: {shorten(texts)}. Give each a number with "
            "--recode OLD=NEW,..., or name those that mean 'not known' with --missing",
        )
    values = np.array(read, float)
    known = values[~np.isnan(values)]
    if len(np.unique(known)) < 2:
        raise UserError(f"{table.name}: {column} has fewer than two different outcomes")
    is_harm = bool(_HARMS.search(fold(column).replace("_", " ")))
    better = "lower" if is_harm else "higher"
    blanks = len(values) - len(known)
    entries = [
        *([DraftEntry("label", column, "the column's name")] if is_name(column) else []),
        _range(known),
        DraftEntry(
            "better", better, f"A GUESS, which no table can settle{_meanings(table, column)}"
        ),
        DraftEntry("deadline", 1, "a guess: batch b's outcomes are due when batch b+1 closes"),
        DraftEntry(
            "missing",
            "ignore",
            f"{plural(blanks, 'row')} empty; write 0 if empty means no sale or event",
        ),
    ]
    warnings = [
        f'better = "{better}" is a guess. If it is wrong, the worst treatment wins.',
        *_suspect_codes(column, known),
    ]
    return OutcomeGuess(entries, values, layout, warnings)


def _with_yes_and_no(table: Table, layout: TrialColumns) -> TrialColumns:
    """Recode an outcome that holds only the likes of "no" and "yes" as 0 and 1."""
    codes = set(map(fold, layout.missing))
    cells = set(table.columns[layout.outcome])
    if layout.recode or not all(isinstance(cell, str) for cell in cells):
        return layout
    names = [name for name in levels_of(table, layout.outcome).names if fold(name) not in codes]
    if list(map(fold, names)) not in _NO_AND_YES:
        return layout
    return replace(layout, recode={names[0]: 0.0, names[1]: 1.0})


def _range(known: Floats) -> DraftEntry:
    """Guess a round range that holds every value, since cutting one off biases the comparison."""
    least, most = float(known.min()), float(known.max())
    seen = f"the table has {number(least, 6)} to {number(most, 6)}"
    if len(np.unique(known)) <= 11 and (known == known.round()).all():
        return DraftEntry("range", [least, most], seen)
    slack = (most - least) / 20
    low = 0.0 if 0 <= least <= 4 * slack else min(least, round_within(least - slack, slack))
    high = max(most, round_within(most + slack, slack))
    if most == 1 or most == 100:  # a share, or a percentage
        high = most
    advice = "a later value beyond it counts as the nearest end"
    if high - low > _WIDE * known.std():
        advice = 'so wide a range learns slowly, and rule = "asymptotic" needs none'
    return DraftEntry("range", [low, high], f"{seen}; {advice}")


def _meanings(table: Table, column: str) -> str:
    """Words for a comment on what the outcome's codes stand for, if the table labels them."""
    labelled = sorted(each for each in set(table.columns[column]) if isinstance(each, Labelled))
    codes = ", ".join(f"{literal(float(each))} is {each}" for each in labelled[:12])
    return f"; {codes}" if codes else ""


def _suspect_codes(column: str, known: Floats) -> list[str]:
    """Warn of an extreme such as 9 or -99, far from every other value, that may mean missing."""
    distinct, warnings = np.unique(known), []
    for end, rest in ((distinct[0], distinct[1:]), (distinct[-1], distinct[:-1])):
        text = literal(float(end))
        is_far = np.abs(rest - end).min() > np.ptp(rest) > 0
        is_only_negative = end < 0 <= rest.min() < rest.max()
        if _USUAL_CODES.fullmatch(text) and (is_far or is_only_negative):
            warnings.append(
                f"{column} is {text} in {percent(float(np.mean(known == end)))} of rows, apart "
                f"from its other values. If that means 'not known', draft again with "
                f"--missing={text}"
            )
    return warnings
