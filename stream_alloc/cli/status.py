"""The `status` command, which shows each bin's counts and estimates."""

import json
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stream_alloc.cli.options import (
    LOCAL_BROKER,
    AsJson,
    BrokerAddress,
    ExperimentFile,
    StateFolder,
    record_address,
)
from stream_alloc.cli.study_options import Report
from stream_alloc.cli.terminal import PIPE_WIDTH, printable

if TYPE_CHECKING:
    from stream_alloc.events import Status
    from stream_alloc.experiment import Experiment
    from stream_alloc.record.base import ExperimentRecord, PastStatuses

_MOST_BINS, _LARGEST_BINS = 100, 10


def status(
    experiment_file: ExperimentFile,
    broker: BrokerAddress = LOCAL_BROKER,
    state: StateFolder = None,
    now: Annotated[
        bool, typer.Option("--now", help="Replay Kafka's log to include the open batch.")
    ] = False,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """Show each bin's treatments, counts and estimates."""
    from stream_alloc import Experiment
    from stream_alloc.presentation.cells import total
    from stream_alloc.presentation.feed_warnings import feed_warnings

    record = record_address(Experiment.load(experiment_file), broker, state).open()
    experiment, statuses, unknown_subjects, has_open_batch = record.overview(now=now)
    warnings = feed_warnings(statuses, unknown_subjects)
    if has_open_batch and not any(total(each, "assigned") for each in statuses):
        warnings = _why_nobody_counts(record) or warnings
    if report:
        _write_report(report, experiment, statuses, list(warnings.values()), record.past_statuses())
    if as_json:
        typer.echo(json.dumps(statuses, indent=2))
    elif statuses:
        _print_bins(statuses, experiment)
    elif has_open_batch:
        typer.echo("No subject has been enrolled yet.")
    else:
        typer.echo("There is no status yet. One is published when a batch with a subject closes.")
    for warning in warnings.values():
        typer.echo(printable(f"Warning: {warning}"), err=as_json)


def _why_nobody_counts(record: "ExperimentRecord") -> dict[str, str]:
    """Find the outcomes that an empty season was sent. Only the log tells of them."""
    from stream_alloc.reporter.reporter import Reporter

    with closing(Reporter(record)) as reporter:
        return {each["kind"]: each["message"] for each in reporter.results()["cautions"]}


def _write_report(
    path: Path,
    experiment: "Experiment",
    statuses: list["Status"],
    warnings: list[str],
    past: "PastStatuses",
) -> None:
    from stream_alloc.reports import of_status
    from stream_alloc.reports.page import write_report

    findings = of_status.findings(
        experiment, statuses, is_partial=past.is_partial, warnings=warnings
    )
    # Just after a restart there are bins, but nothing to draw.
    is_begun = any(cell["assigned"] for each in statuses for cell in each["treatments"].values())
    pictures = of_status.pictures(experiment, statuses, past.statuses) if is_begun else None
    write_report(path, "Status", experiment, findings, pictures)


def _print_bins(statuses: list["Status"], experiment: "Experiment") -> None:
    from stream_alloc.presentation.cells import counts_to_show, largest, name_of
    from stream_alloc.presentation.scale import Scale

    counts = counts_to_show(statuses)
    is_cut = len(statuses) > _MOST_BINS
    for each in largest(statuses, _LARGEST_BINS) if is_cut else statuses:
        _print_bin(each, experiment, counts)
    if is_cut:
        _print_totals(statuses, experiment, counts)
    typer.echo("Each table is for one bin, which is a group of similar subjects.")
    typer.echo(printable(f"The estimate is: {Scale(experiment).label}."))
    typer.echo(
        "An interval is the range in which the true value is likely to lie. A pending outcome is "
        f"not counted yet. One that is {name_of('missing', experiment)} did not come by its "
        "deadline."
    )
    if (season := statuses[0]["season"]) > 1:
        typer.echo(
            f"This is season {season}. The outcomes of subjects who were enrolled before the "
            "restart are left out, and stream-alloc results says if many still come."
        )
    if any(each.get("finished") for each in statuses):
        typer.echo("Enrolment has finished.")


def _print_totals(statuses: list["Status"], experiment: "Experiment", counts: list[str]) -> None:
    from stream_alloc.presentation.cells import cells_of, count_in, name_of
    from stream_alloc.presentation.numbers import whole

    names, rows = experiment.treatments, []
    by_treatment = zip(*(cells_of(each, names) for each in statuses), strict=True)
    for name, cells in zip(names, by_treatment, strict=True):
        totals = [sum(count_in(cell, count) for cell in cells) for count in [*counts, "active"]]
        recommended = sum(each["recommended"] == name for each in statuses)
        rows.append([name, *map(whole, [*totals, recommended])])
    title = f"All {len(statuses):,} bins with subjects"
    headings = [name_of(count, experiment) for count in counts]
    _print_table(
        title, ["treatment"], [*headings, "bins still giving it", "bins recommending it"], rows
    )
    typer.echo(
        f"The {_LARGEST_BINS} largest bins are above, and --json has them all. "
        "stream-alloc results compares the treatments over all bins."
    )


def _print_bin(status: "Status", experiment: "Experiment", counts: list[str]) -> None:
    from stream_alloc.presentation.cells import count_in, name_of
    from stream_alloc.presentation.numbers import whole
    from stream_alloc.presentation.scale import Scale
    from stream_alloc.presentation.words import state_in_words

    scale, cells, rows = Scale(experiment), status["treatments"], []
    for name, each in cells.items():
        numbers = (whole(count_in(each, count)) for count in counts)
        estimates = scale.show(each["welfare"]), scale.show_interval(each["interval"])
        rows.append([name, state_in_words(each), *numbers, *estimates])
    has_estimates = any(each["welfare"] is not None for each in cells.values())
    verdict = f"{status['recommended']} is recommended" if has_estimates else "no estimates yet"
    title = f"{status['bin']}, after batch {status['batch']}: {verdict}"
    headings = [name_of(count, experiment) for count in counts]
    _print_table(title, ["treatment", "state"], [*headings, "estimate", "interval"], rows)
    lines = [
        f" Difference of {name} from {status.get('control')}: {scale.show_difference(each)}"
        for name, each in cells.items()
        if each.get("difference") is not None
    ]
    if lines:
        typer.echo("\n".join(map(printable, lines)) + "\n")


def _print_table(title: str, words: list[str], figures: list[str], rows: list[list[str]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    columns = [Column(name, justify="right") for name in figures]
    table = Table(*words, *columns, box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0))
    for column in table.columns:
        column.overflow = "fold"
    for row in rows:
        table.add_row(*map(Text, row))
    console = Console()
    if not console.is_terminal:
        console.width = PIPE_WIDTH
    console.print(Text(title, "bold"), table)
