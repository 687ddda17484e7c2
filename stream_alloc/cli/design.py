"""The commands that write and check an experiment file."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from stream_alloc.cli import table_options
from stream_alloc.cli.options import AsJson, ExperimentFile
from stream_alloc.cli.terminal import printable
from stream_alloc.errors import UserError

_LISTED_BINS = 12


@table_options.with_options(table_options.TrialOptions)
def init(
    path: Annotated[Path, typer.Argument(help="The file to write.")] = Path("experiment.toml"),
    table: Annotated[
        Path | None,
        typer.Option("--from", metavar="TABLE", help="Draft it from a row for each subject."),
    ] = None,
    treatment: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="What each subject was given.")
    ] = None,
    outcome: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The column of outcomes.")
    ] = None,
    covariates: Annotated[
        str | None,
        typer.Option(metavar="COLUMN,...", help="Known before treatment. [default: a guess]"),
    ] = None,
    *,
    options: table_options.TrialOptions,
) -> None:
    """Write a starter experiment file, or draft one from a table."""
    if table is None:
        from importlib.resources import files

        if treatment or outcome or covariates:
            raise UserError("these options describe a table; name it with --from")
        _create(path, files("stream_alloc.experiment").joinpath("starter.toml").read_bytes())
        typer.echo(f"Wrote {path}. Edit it, then run: stream-alloc check {shlex.quote(str(path))}")
        return
    from stream_alloc.backtest.drafting.draft import draft_experiment

    if treatment is None or outcome is None:
        raise UserError("--from needs --treatment COLUMN and --outcome COLUMN")
    layout = options.layout(treatment, outcome)
    chosen = None if covariates is None else [each.strip() for each in covariates.split(",")]
    draft = draft_experiment(table, layout, chosen, options.hints())
    _create(path, draft.text.encode())
    lines = [
        f"Wrote {path}. Its settings are guesses from your table, so read the comment on each.",
        *draft.summary,
        *(f"Warning: {warning}" for warning in draft.warnings),
        "Then run:",
        f"  stream-alloc check {shlex.quote(str(path))}",
        f"  stream-alloc replay {shlex.join([str(path), str(table), *draft.options])}",
    ]
    typer.echo("\n".join(map(printable, lines)))


def _create(path: Path, content: bytes) -> None:
    try:
        with path.open("xb") as file:
            file.write(content)
    except FileExistsError:
        raise UserError(f"{path} already exists; name another file") from None
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}") from None


def check(
    path: ExperimentFile,
    as_json: AsJson = False,
    broker: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Try each feed on its latest records.")
    ] = None,
) -> None:
    """Validate an experiment file and list its bins."""
    import json

    from stream_alloc.cli.design_warnings import design_notes, design_warnings
    from stream_alloc.engine.editions import advise_on_edition, policy_of
    from stream_alloc.experiment import Experiment
    from stream_alloc.experiment.covariates import MAX_BINS
    from stream_alloc.policy import Bins
    from stream_alloc.presentation.definition import describe
    from stream_alloc.presentation.words import plural

    experiment = Experiment.load(path)
    bins = Bins(experiment)
    policy_of(experiment)  # this refuses what only the policy can judge, such as a custom welfare
    advise_on_edition(experiment)
    is_listable = len(bins) <= MAX_BINS
    warnings = design_warnings(experiment)
    notes = design_notes(experiment)
    samples = []
    if experiment.feeds:
        from stream_alloc.cli.feed_samples import sample_feeds  # Kafka's client is slow to load

        samples = sample_feeds(experiment, broker)
    if as_json:
        report = {
            "name": experiment.name,
            "treatments": experiment.treatments,
            "deadline_batches": experiment.deadline_batches,
            "bin_count": len(bins),
            "bins": list(map(bins.label, range(len(bins)))) if is_listable else None,
            "parts": {each.covariate: each.parts for each in bins.factors},
            "warnings": warnings,
            "notes": notes,
            "feeds": [sample._asdict() for sample in samples],
            "definition": experiment.model_dump(mode="json"),
        }
        typer.echo(json.dumps(report, indent=2))
        return
    lines = [
        f"{experiment.name} is valid.",
        *(f"{heading + ':':<13}{text}" for heading, text in describe(experiment)),
        f"Bins:        {len(bins):,} (a bin is a group of similar subjects, in which treatments "
        "are compared)",
    ]
    if is_listable:
        lines += [f"  {bins.label(bin)}" for bin in range(min(len(bins), _LISTED_BINS))]
        if len(bins) > _LISTED_BINS:
            lines.append(f"  and {len(bins) - _LISTED_BINS:,} more; --json lists them all")
    else:
        lines += [
            f"  {each.covariate} divides subjects into {plural(len(each.parts), 'part')}"
            for each in bins.factors
        ]
    lines += [printable(line) for sample in samples for line in sample.lines()]
    lines += [f"Warning: {warning}" for warning in warnings]
    typer.echo("\n".join([*lines, *(f"Note: {note}" for note in notes)]))
