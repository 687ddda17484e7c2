"""The `replay` command, which tries a design on the table of a finished trial."""

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated

import typer

from stream_alloc.cli import study_options, table_options
from stream_alloc.cli.options import AsJson, ExperimentFile


@table_options.with_options(table_options.TrialOptions)
def replay(
    experiment_file: ExperimentFile,
    table: Annotated[Path, typer.Argument(help="A row for each subject of the finished trial.")],
    treatment: Annotated[str, typer.Option(metavar="COLUMN", help="What each subject was given.")],
    outcome: Annotated[str, typer.Option(metavar="COLUMN", help="The column of outcomes.")],
    batch_size: study_options.BatchSize = None,
    cohort: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Each of its values is a batch.")
    ] = None,
    probability: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Each subject's chance of their treatment."),
    ] = None,
    split: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=SHARE,...", help="The trial's intended split. [default: even]"),
    ] = None,
    delay: study_options.Delay = None,
    delay_column: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The time until each outcome was known.")
    ] = None,
    batch_length: Annotated[
        float, typer.Option(help="How long a batch lasts, in the units of --delay-column.")
    ] = 1.0,
    skip_invalid: Annotated[
        bool, typer.Option("--skip-invalid", help="Go on even if over 5% of rows are invalid.")
    ] = False,
    runs: Annotated[
        int | None,
        typer.Option(
            min=1, max=100_000, help="How many times to run it. [default: 5 to 200, by its size]"
        ),
    ] = None,
    seed: study_options.Seed = 0,
    processes: study_options.Processes = None,
    report: study_options.Report = None,
    as_json: AsJson = False,
    *,
    options: table_options.TrialOptions,
) -> None:
    """Show what a finished trial found, and what your design would have done in it."""
    from stream_alloc import Experiment
    from stream_alloc.backtest.backtest import backtest, default_runs, total_runs
    from stream_alloc.backtest.trial import read_trial
    from stream_alloc.cli.progress import progress_bar
    from stream_alloc.cli.terminal import print_findings
    from stream_alloc.presentation.numbers import number
    from stream_alloc.reports import of_backtest
    from stream_alloc.reports.backtest_verdict import verdict

    experiment = Experiment.load(experiment_file)
    layout = replace(
        options.layout(treatment, outcome),
        batch_size=batch_size,
        cohort=cohort,
        delay=delay,
        delay_column=delay_column,
        batch_length=batch_length,
        skip_invalid=skip_invalid,
        probability=probability,
        split=table_options.named_numbers("--split", split, "NAME=SHARE, as in old=9,new=1"),
    )
    trial = read_trial(experiment, table, layout, options.hints())
    runs = runs or default_runs(experiment, trial)
    with progress_bar("Runs", total_runs(runs), hidden=as_json) as advance:

        def show(gain: float) -> None:
            advance(f"Gain so far: {number(gain)}")

        result = backtest(experiment, trial, runs=runs, seed=seed, processes=processes, on_run=show)
    findings = of_backtest.findings(experiment, layout, result)
    if report:
        from stream_alloc.reports.page import write_report

        pictures = of_backtest.pictures(experiment, trial, result, processes)
        write_report(report, "Replay", experiment, findings, pictures)
    if as_json:
        fields = asdict(result)
        trial_first = {
            "trial": {"summary": f"{findings.headline}. {findings.basis}", **fields.pop("trial")},
            "summary": verdict(experiment, layout, result).headline,
        }
        typer.echo(json.dumps(trial_first | fields, indent=2))
    else:
        print_findings(of_backtest.findings(experiment, layout, result, brief=True))
