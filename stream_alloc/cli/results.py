"""The `results` command, which gives an experiment's answer."""

import json
from contextlib import closing
from typing import Annotated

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


def results(
    experiment_file: ExperimentFile,
    broker: BrokerAddress = LOCAL_BROKER,
    state: StateFolder = None,
    season: Annotated[
        int | None, typer.Option(min=1, help="An earlier season. [default: the present one]")
    ] = None,
    confidence: Annotated[
        float, typer.Option(help="The confidence level of every interval.")
    ] = 0.95,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """Say which treatment is best, for whom, by how much, and what could make that wrong."""
    from stream_alloc import Experiment
    from stream_alloc.cli.terminal import print_findings
    from stream_alloc.reporter.reporter import Reporter
    from stream_alloc.reports import of_results

    record = record_address(Experiment.load(experiment_file), broker, state).open()
    with closing(Reporter(record)) as reporter:
        found = reporter.results(season, confidence)
        experiment = reporter.definition_of(found["season"])
    if report:
        from stream_alloc.files.writing import replacing
        from stream_alloc.reports.results_page import results_page

        with replacing(report) as file:
            file.write(results_page(experiment, found))
    if as_json:
        typer.echo(json.dumps(found, indent=2))
    else:
        print_findings(of_results.findings(experiment, found))
