"""An experiment file that fits a table, with a comment on each guess."""

import re
import tomllib
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from stream_alloc.backtest.drafting.covariates import (
    UNBALANCED,
    CovariateGuess,
    Unsuitable,
    guess_covariate,
    reason_for_doubt,
)
from stream_alloc.backtest.drafting.entries import DraftEntry, comment, literal
from stream_alloc.backtest.drafting.levels import ColumnLevels, levels_of
from stream_alloc.backtest.drafting.outcome import guess_outcome
from stream_alloc.backtest.layout import TrialColumns
from stream_alloc.backtest.subject_rows import read_subject_rows
from stream_alloc.backtest.trial import TOLERATED_SHARE
from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment, ExperimentError
from stream_alloc.experiment.covariates import NUMERAL
from stream_alloc.experiment.model import MAX_TREATMENTS
from stream_alloc.experiment.reading import shorten, validate
from stream_alloc.files.doubts import on_covariates, settle
from stream_alloc.files.encodings import fold
from stream_alloc.files.header import Wanted
from stream_alloc.files.numbers import is_blank
from stream_alloc.files.tables import Hints, Table
from stream_alloc.policy import Bins
from stream_alloc.presentation.starvation import FEWEST_IN_CELL, starvation_warning
from stream_alloc.presentation.words import plural
from stream_alloc.simulation.world import Floats

_MOST_PARTS = 24  # bins × balance groups, unless the user chooses the covariates
_MOST_SPARE, _MOST_NAMED = 30, 100
_CONTROLS = re.compile(
    r"\b(control|ctrl|placebo|usual|standard|baseline|sham|none|no|old)\b|^[0n]$"
)
_METHODS = (  # the first under which the bins do not starve
    DraftEntry("method", "turns", "the default"),
    DraftEntry("method", "pooled", "the rows are too few for each bin to learn alone"),
)
_AFTER_TREATMENT = (
    "A column recorded after treatment is no covariate: it is not known when a subject arrives, "
    "and dividing by it biases every comparison. A table does not say which those are, so check "
    "each covariate."
)


class Draft(NamedTuple):
    """The text of a drafted experiment file, and what to tell the user about it."""

    text: str
    summary: list[str]
    warnings: list[str]
    options: list[str]  # with which `replay` reads the table in the same way


@dataclass
class _Columns:
    """What becomes of each column other than the treatment and the outcome."""

    bins: list[CovariateGuess] = field(default_factory=list)
    balance: list[CovariateGuess] = field(default_factory=list)
    spare: list[CovariateGuess] = field(default_factory=list)
    left_out: defaultdict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    warnings: list[str] = field(default_factory=list)


def draft_experiment(
    path: Path, layout: TrialColumns, chosen: Sequence[str] | None, hints: Hints
) -> Draft:
    """Draft an experiment file from a table. With `chosen` None, the covariates are guessed too."""
    layout.check()
    named = list(dict.fromkeys(filter(None, chosen or ())))
    if {fold(layout.treatment), fold(layout.outcome)} & set(map(fold, named)):
        raise UserError("--covariates: the treatment and the outcome cannot be covariates")
    words = [*layout.missing, *layout.recode]
    wanted = Wanted([layout.treatment, layout.outcome, *named], words=words, takes_all=True)
    table, as_read = read_subject_rows(path, wanted, hints, layout, named)
    treatments, outcome = _treatments(table, layout.treatment), guess_outcome(table, as_read)
    columns = _sort_columns(table, layout, treatments, outcome.values, chosen is None, named)
    head = [
        *comment(f"Drafted from {path.name}. Every value is a guess until you have checked it."),
        *(line for entry in _top(path, treatments) for line in entry.lines()),
        *_section("outcome", outcome.entries),
        *_section("elimination", [DraftEntry("rule", "anytime", "the default")]),
    ]
    for method in _METHODS:
        lines = [*head, *_section("allocation", [method]), *_covariate_lines(columns)]
        text = "\n".join(lines) + "\n"
        try:
            experiment = validate(Experiment, tomllib.loads(text))
            bins = len(Bins(experiment))
        except ExperimentError as error:
            raise UserError(f"{table.name} makes no valid experiment: {error}") from None
        if not starvation_warning(experiment):
            break
    settle(table, on_covariates(table, experiment, layout.missing), as_is=layout.shaping.as_is)
    warnings = [*outcome.warnings, *_on_marks_of_missing(table, experiment)]
    if experiment.covariates:
        warnings.append(_AFTER_TREATMENT)
    warnings += columns.warnings
    warnings += _on_reading(table, layout, treatments)
    options = _options(
        replace(layout, recode=layout.recode or outcome.layout.recode), hints, treatments
    )
    return Draft(text, list(_summary(experiment, bins, columns)), warnings, options)


def _treatments(table: Table, column: str) -> ColumnLevels:
    levels = levels_of(table, column)
    if not 2 <= len(levels.names) <= MAX_TREATMENTS:
        raise UserError(
            f"{table.name}: {column} has {plural(len(levels.names), 'different value')}, and an "
            f"experiment has from 2 to {MAX_TREATMENTS} treatments: {shorten(levels.names)}"
        )
    return levels


def _top(path: Path, treatments: ColumnLevels) -> list[DraftEntry]:
    """The entries that come before the file's first table."""
    plain = unicodedata.normalize("NFKD", path.name.partition(".")[0]).encode("ascii", "ignore")
    name = "-".join(re.findall(r"[A-Za-z0-9]+", plain.decode()))[:100] or "my-trial"
    names, counts = treatments.names, treatments.counts
    likely = [each for each in names if _CONTROLS.search(fold(each).replace("_", " "))]
    return [
        DraftEntry("edition", 2),
        DraftEntry("name", name, "the table's name; also the prefix of its topics"),
        DraftEntry("treatments", names, f"rows: {', '.join(f'{each:,}' for each in counts)}"),
        DraftEntry(
            "control", [*likely, *names][0], "a guess from its name" if likely else "the first"
        ),
        DraftEntry("expected_subjects", int(counts.sum()), "as many as the table has"),
    ]


def _sort_columns(
    table: Table,
    layout: TrialColumns,
    treatments: ColumnLevels,
    outcomes: Floats,
    is_guessing: bool,
    named: list[str],
) -> _Columns:
    """Decide what becomes of each column: bins, balance, a spare covariate, or nothing.

    It never looks at which treatment does best where, since a replay would then find what was put
    in.
    """
    found, guesses = _Columns(), []
    taken = layout.treatment, layout.outcome, *asdict(layout.units).values()
    others = [each for each in table.columns if each not in taken]
    for column in others if is_guessing else named:
        try:
            guess = guess_covariate(table, column, is_chosen=not is_guessing)
        except Unsuitable as reason:
            if not is_guessing:
                raise UserError(f"--covariates: {shorten(column)} is refused as {reason}") from None
            found.left_out[str(reason)].append(column)
            continue
        doubt = reason_for_doubt(guess, treatments.of_row, outcomes)
        if doubt and is_guessing:
            found.left_out[f"perhaps recorded after treatment, since {doubt}"].append(column)
            continue
        if doubt:
            found.warnings.append(f"{column} may have been recorded after treatment: {doubt}.")
        guesses.append(guess)
    if not is_guessing:
        found.bins = guesses
        return found
    if any(reason.endswith(UNBALANCED) for reason in found.left_out):
        found.warnings.append(
            "If the trial chose treatments by a column that is left out, name it with "
            "--covariates: a replay without it is confounded."
        )
    read = set(map(fold, table.columns))
    if twice := [name for name in dict.fromkeys(table.header) if name and fold(name) not in read]:
        found.left_out["named twice"] = twice
    _choose(found, guesses, table, layout, treatments)
    return found


def _choose(
    found: _Columns,
    guesses: list[CovariateGuess],
    table: Table,
    layout: TrialColumns,
    treatments: ColumnLevels,
) -> None:
    """Share the guessed covariates among bins, balance and spares, as far as the rows allow.

    Tables tend to run in order of time, so a column after the outcome is the last resort.
    """
    places = {fold(name): place for place, name in enumerate(table.header)}
    marks = places[fold(layout.treatment)], places[fold(layout.outcome)]

    def lateness(guess: CovariateGuess) -> int:
        return sum(places[fold(guess.name)] > mark for mark in marks)

    has_earlier = any(lateness(each) < 2 for each in guesses)
    most_bins = treatments.counts.sum() // (len(treatments.names) * FEWEST_IN_CELL)
    bins = parts = 1
    for guess in sorted(guesses, key=lambda each: (lateness(each), each.parts)):
        if parts * guess.parts > _MOST_PARTS or (has_earlier and lateness(guess) == 2):
            found.spare.append(guess)
            continue
        parts *= guess.parts
        if bins * guess.parts <= most_bins:
            bins *= guess.parts
            found.bins.append(guess)
        else:
            found.balance.append(guess)


def _section(heading: str, entries: list[DraftEntry]) -> list[str]:
    return ["", f"[{heading}]", *(line for entry in entries for line in entry.lines())]


def _covariate(guess: CovariateGuess, *more: DraftEntry) -> list[str]:
    key = guess.name if re.fullmatch(r"[A-Za-z0-9_-]+", guess.name) else literal(guess.name)
    return _section(f"covariates.{key}", [*guess.entries, *more])


def _covariate_lines(columns: _Columns) -> Iterator[str]:
    yield ""
    yield from comment(f"Each combination of the covariates' parts is a bin. {_AFTER_TREATMENT}")
    for guess in columns.bins:
        yield from _covariate(guess)
    for guess in columns.balance:
        yield from _covariate(
            guess, DraftEntry("use", "balance", "the rows are too few for more bins")
        )
    if columns.spare:
        yield ""
        yield from comment(
            "These could be covariates too. Each one multiplies the bins, so use them with "
            'method = "pooled".'
        )
    for guess in columns.spare[:_MOST_SPARE]:
        yield from (f"# {line}" if line else "" for line in _covariate(guess))
    surplus = [guess.name for guess in columns.spare[_MOST_SPARE:]]
    for reason, names in {**columns.left_out, "too many to draft": surplus}.items():
        if names:
            yield ""
            yield from comment(f"Left out as {reason}: {_some(names, _MOST_NAMED)}")


def _summary(experiment: Experiment, bins: int, columns: _Columns) -> Iterator[str]:
    yield f"Treatments: {_some(experiment.treatments)}; the control is {experiment.control}"
    yield f"Outcome:    {' to '.join(map(literal, experiment.outcome.range))}"
    names = _some([each.name for each in columns.bins])
    yield f"Bins:       {bins:,}, by {names}" if names else f"Bins:       {bins:,}"
    if experiment.allocation.method == "pooled":
        yield "Allocation: pooled, since the rows are too few for each bin to learn alone"
    for heading, guesses in (("Balanced:", columns.balance), ("Not used:", columns.spare)):
        if guesses:
            yield f"{heading:<12}{_some([each.name for each in guesses])}"
    for reason, left_out in columns.left_out.items():
        yield f"Left out as {reason}: {_some(left_out)}"


def _on_marks_of_missing(table: Table, experiment: Experiment) -> Iterator[str]:
    """Warn of a word such as NA among a covariate's levels, where it may be Namibia."""
    for each in experiment.covariates:
        if each.levels and not all(map(NUMERAL.fullmatch, each.levels)):
            texts = Counter(str(cell) for cell in table.columns[each.name])
            for text, rows in texts.items():
                if text.isalpha() and is_blank(text) and fold(text) not in map(fold, each.levels):
                    yield (
                        f"{text} in {each.name} was read as missing, in {plural(rows, 'row')}. If "
                        f"it is a real value, such as a country, add {literal(text)} to its levels."
                    )


def _on_reading(table: Table, layout: TrialColumns, treatments: ColumnLevels) -> Iterator[str]:
    """Warnings about the table itself, and how it was read."""
    if blanks := int((treatments.of_row < 0).sum()):
        yield f"A replay leaves out the {plural(blanks, 'row')} with no {layout.treatment}."
    counts = treatments.counts
    if rare := [treatments.names[each] for each in (counts <= counts.mean() / 10).nonzero()[0]]:
        yield f"Few rows have the treatment {_some(rare)}. If it is a slip, mend the table."
    if table.certain is not None:
        yield "The table is not UTF-8. If its accents look wrong, draft again with --encoding."
    yield from (f"{note}." for note in table.notes.lines())


def _options(layout: TrialColumns, hints: Hints, treatments: ColumnLevels) -> list[str]:
    given = {
        "missing": ",".join(layout.missing),
        "recode": ",".join(f"{old}={literal(new)}" for old, new in layout.recode.items()),
        **hints._asdict(),
        **asdict(layout.units),
        "time": layout.shaping.time,
    }
    options = ["--treatment", layout.treatment, "--outcome", layout.outcome]
    options += [f"--{name.replace('_', '-')}={value}" for name, value in given.items() if value]
    options += [f"--where={test}" for test in layout.shaping.where]
    options += [f"--missing-in={test}" for test in layout.shaping.missing_in]
    if layout.shaping.as_is:
        options.append("--as-is")
    if (treatments.of_row < 0).mean() > TOLERATED_SHARE:
        options.append("--skip-invalid")
    return options


def _some(names: Sequence[str], most: int = 8) -> str:
    shown = ", ".join(name[:60] for name in names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown
