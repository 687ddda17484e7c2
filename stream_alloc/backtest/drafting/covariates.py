"""Guessing how a column would divide subjects, and whether it should."""

import re
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from stream_alloc.backtest.drafting.entries import DraftEntry, round_within
from stream_alloc.backtest.drafting.levels import ColumnLevels, is_name, levels_of
from stream_alloc.backtest.trial import Flags, Indices
from stream_alloc.errors import UserError
from stream_alloc.experiment.covariates import MISSING, OTHER
from stream_alloc.files.labels import Labelled
from stream_alloc.files.numbers import read_numbers
from stream_alloc.files.roles import words_of
from stream_alloc.files.tables import Table
from stream_alloc.presentation.numbers import number
from stream_alloc.presentation.words import plural
from stream_alloc.simulation.world import Floats

UNBALANCED = "it differs between the treatments"

_MOST_LEVELS, _MOST_NUMERIC_LEVELS = 12, 5
_RARE = 0.01  # of rows, for a level
_NO_ACCIDENT = 1e-4
_MOSTLY_EXPLAINS = 0.5  # of the outcome's variance
_ID_WORDS = {"id", "uid", "uuid", "guid", "identifier", "subjid", "usubjid", "patid", "mrn", "ssn"}
_ID_NAMES = re.compile(
    r"(subject|patient|participant|user|customer|record|row|case) ?(no|number|id)?"
    r"|row ?names?|unnamed 0"  # as R and pandas name the numbers of their rows
)
_DATE = re.compile(r"\d{4}[-/]\d\d?([-/]\d\d?)?([T ].*)?|\d\d?[-/.]\w{1,3}[-/.]\d{2,4}( .*)?")


class Unsuitable(Exception):
    """A column cannot be a covariate. The message completes "Left out as ..."."""


class CovariateGuess(NamedTuple):
    """A way to divide subjects by one column, and the entries that say so in the file."""

    name: str
    entries: list[DraftEntry]
    parts: int
    of_row: Indices  # each row's part


def guess_covariate(table: Table, column: str, *, is_chosen: bool) -> CovariateGuess:
    """Guess how a column would divide subjects, or raise `Unsuitable`.

    A column that the user has chosen is never taken for an id.
    """
    if not is_name(column):
        raise Unsuitable("named in a way that the file cannot hold")
    if not is_chosen and _is_named_as_id(column):
        raise Unsuitable("ids")
    levels = levels_of(table, column)
    has_blanks = (levels.of_row < 0).any()
    if not levels.names or (len(levels.names) == 1 and not has_blanks):
        raise Unsuitable("empty or constant")
    try:
        read = read_numbers(table, column)
    except UserError:
        raise Unsuitable("numbers whose decimal mark is in doubt; see --decimal") from None
    cells = set(table.columns[column]) - {""}
    distinct = set(read)
    is_number = not any(isinstance(each, str) for each in distinct)
    is_coded = all(isinstance(each, Labelled) for each in cells) and len(cells) <= _MOST_LEVELS
    if not is_number or is_coded or len(levels.names) <= _MOST_NUMERIC_LEVELS:
        numbers = {each for each in distinct if isinstance(each, float)}
        if not is_coded and len(numbers) > _MOST_LEVELS:
            raise Unsuitable("numbers mixed with text")
        return _by_level(column, levels)
    values = np.array(read, float)
    if not is_chosen and _counts_rows(values[~np.isnan(values)]):
        raise Unsuitable("ids")
    return _by_cuts(column, values)


def reason_for_doubt(guess: CovariateGuess, treatments: Indices, outcomes: Floats) -> str | None:
    """Why a column may have been recorded after treatment, or None if nothing suggests it.

    Randomisation leaves what came before it unrelated to the treatment.
    """
    given = treatments >= 0
    counts = np.zeros((guess.parts, treatments.max() + 1))
    np.add.at(counts, (guess.of_row[given], treatments[given]), 1)
    counts = counts[counts.any(axis=1)]
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    freedom = (counts.shape[0] - 1) * (counts.shape[1] - 1)
    if freedom and chdtrc(freedom, ((counts - expected) ** 2 / expected).sum()) < _NO_ACCIDENT:
        return UNBALANCED
    known = ~np.isnan(outcomes)
    parts, distances = guess.of_row[known], outcomes[known] - outcomes[known].mean()
    explained = (np.bincount(parts, distances) ** 2 / np.maximum(1, np.bincount(parts))).sum()
    if explained > _MOSTLY_EXPLAINS * distances.dot(distances):
        return "it nearly gives the outcome away"
    return None


def _is_named_as_id(column: str) -> bool:
    words = words_of(column)
    return bool(_ID_WORDS & set(words.split()) or _ID_NAMES.fullmatch(words))


def _counts_rows(values: Floats) -> bool:
    """Whether values look like ids: whole, seldom repeated, and rising, close or of one length."""
    if (values != values.round()).any() or len(np.unique(values)) < 0.98 * len(values):
        return False
    if (np.diff(values) > 0).all():  # as the rows' numbers do, even once some rows are dropped
        return True
    lengths = {len(f"{each:.0f}") for each in (values.min(), values.max())}
    return bool(np.ptp(values) < 2 * len(values)) or (len(lengths) == 1 and min(lengths) > 6)


def _by_level(column: str, levels: ColumnLevels) -> CovariateGuess:
    """Make a part of each common level, and put the rare ones together."""
    counts, names = levels.counts, levels.names
    if all(map(_DATE.fullmatch, names)):
        raise Unsuitable("dates")
    if len(names) > max(_MOST_NUMERIC_LEVELS, 0.9 * counts.sum()):
        raise Unsuitable("ids")
    common = [
        place
        for place in np.argsort(-counts, kind="stable")[:_MOST_LEVELS].tolist()
        if is_name(names[place])
        and names[place].casefold() not in (MISSING, OTHER)
        and (counts[place] >= _RARE * counts.sum() or len(names) <= _MOST_NUMERIC_LEVELS)
    ]
    others = int(counts.sum() - counts[common].sum())
    if others > counts.sum() / 2:
        raise Unsuitable("text with too many values")
    common.sort()
    sizes = ", ".join(f"{each:,}" for each in counts[common])
    entries = [DraftEntry("levels", [names[place] for place in common], f"rows: {sizes}")]
    if others:
        rarer = f"{plural(others, 'row')}, in {plural(len(names) - len(common), 'other level')}"
        entries.append(DraftEntry("allow_other", True, rarer))
    part_of = np.full(len(names), len(common))
    part_of[common] = range(len(common))
    parts = len(common) + 1 if others else len(common)
    return _with_missing(column, entries, parts, part_of[levels.of_row], levels.of_row < 0)


def _by_cuts(column: str, values: Floats) -> CovariateGuess:
    """Cut a number near its thirds. It gets no `range`, so that no later subject is turned away."""
    known = values[~np.isnan(values)]
    cuts, is_whole = set(), (known == known.round()).all()
    for share in (1 / 3, 2 / 3):
        low, middle, high = np.quantile(
            known, [share - 0.05, share, share + 0.05], method="inverted_cdf"
        ).tolist()
        cut = round_within(middle, min(middle - low, high - middle) or (high - low) / 2)
        if cut <= known.min():  # many rows share the lowest value
            above = float(known[known > known.min()].min())
            cut = round_within(above, (above - known.min()) / 2)
        if cut <= known.max():
            cuts.add(float(np.ceil(cut)) if is_whole else cut)
    ordered = sorted(cuts) or [float(known.max())]
    of_row = np.searchsorted(ordered, values, side="right")
    sizes = ", ".join(f"{each:,}" for each in np.bincount(of_row[~np.isnan(values)]))
    reason = f"near the thirds of {number(known.min())} to {number(known.max())}; rows: {sizes}"
    entries = [DraftEntry("cuts", ordered, reason)]
    return _with_missing(column, entries, len(ordered) + 1, of_row, np.isnan(values))


def _with_missing(
    column: str, entries: list[DraftEntry], parts: int, of_row: Indices, is_blank: Flags
) -> CovariateGuess:
    """Finish a guess, with one more part if any row is blank."""
    of_row = np.where(is_blank, parts, of_row)
    if blanks := int(is_blank.sum()):
        reason = f"{plural(blanks, 'row')} with none"
        entries = [*entries, DraftEntry("allow_missing", True, reason)]
        parts += 1
    return CovariateGuess(column, entries, parts, of_row)
