"""The `plan` command, which says how many subjects an experiment needs."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from stream_alloc.cli import study_options, table_options
from stream_alloc.cli.options import AsJson, ExperimentFile
from stream_alloc.errors import UserError

_MOST_COUNTS = 20


def plan(
    experiment_file: ExperimentFile,
    difference: Annotated[
        float, typer.Option(help="The smallest difference in mean outcome that matters.")
    ],
    baseline: Annotated[
        float | None, typer.Option(help="The usual mean outcome. [default: mid-range]")
    ] = None,
    sd: Annotated[
        float | None, typer.Option(help="The outcome's standard deviation. [default: the largest]")
    ] = None,
    subjects: Annotated[
        int | None,
        typer.Option(min=1, max=10**12, help="How many subjects. [default: expected_subjects]"),
    ] = None,
    batch_size: study_options.BatchSize = None,
    delay: study_options.Delay = None,
    mean_delay: Annotated[
        float | None,
        typer.Option(
            help="Try `early`: outcomes come gradually, after so many batches on average."
        ),
    ] = None,
    change_at: Annotated[
        int | None,
        typer.Option(min=2, metavar="BATCH", help="Try `forget`: the best treatment changes then."),
    ] = None,
    bins: Annotated[
        str | None, typer.Option(metavar="N,...", help="Other numbers of bins to compare.")
    ] = None,
    noise: Annotated[
        Path | None,
        typer.Option(
            metavar="TABLE", help="Find the best delay: columns delay, and noise_range or sd."
        ),
    ] = None,
    encoding: table_options.Encoding = None,
    sheet: table_options.Sheet = None,
    decimal: table_options.DecimalMark = None,
    runs: study_options.Runs = 200,
    seed: study_options.Seed = 0,
    processes: study_options.Processes = None,
    report: study_options.Report = None,
    as_json: AsJson = False,
) -> None:
    """Say how many subjects you need and what they will cost, and compare other designs."""
    from stream_alloc import Experiment
    from stream_alloc.cli.progress import progress_bar
    from stream_alloc.cli.terminal import print_findings
    from stream_alloc.files.tables import Hints
    from stream_alloc.planning.delays import read_noise
    from stream_alloc.planning.forecast import RunOptions
    from stream_alloc.planning.plan import Planner, Question
    from stream_alloc.reports import of_plan

    experiment = Experiment.load(experiment_file)
    noises, notes = read_noise(noise, Hints(encoding, sheet, decimal)) if noise else ([], [])
    question = Question(
        difference=difference,
        baseline=baseline,
        sd=sd,
        subjects=subjects,
        batch_size=batch_size,
        delay=delay,
        mean_delay=mean_delay,
        change_at=change_at,
        bins=_counts(bins),
        noises=noises,
        notes=notes,
    )
    planner = Planner(experiment, question, RunOptions(runs, seed, processes))
    with progress_bar("Designs", planner.forecasts, hidden=as_json) as advance:
        result = planner.plan(advance)
    findings = of_plan.findings(experiment, result)
    if report:
        from stream_alloc.reports.page import write_report

        pictures = of_plan.pictures(planner, result, processes)
        write_report(report, "Plan", experiment, findings, pictures)
    if as_json:
        typer.echo(json.dumps({"summary": findings.headline, **asdict(result)}, indent=2))
    else:
        print_findings(findings)


def _counts(text: str | None) -> list[int]:
    from stream_alloc.experiment.covariates import MAX_SPARSE_BINS

    try:
        counts = [int(word) for word in text.split(",")] if text else []
    except ValueError:
        counts = [0]
    if len(counts) > _MOST_COUNTS or not all(1 <= count <= MAX_SPARSE_BINS for count in counts):
        raise UserError(
            f"--bins takes up to {_MOST_COUNTS} numbers from 1 to {MAX_SPARSE_BINS:,}, as in 1,4,16"
        )
    return counts
