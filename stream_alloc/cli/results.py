"""`results`."""

import json
from typing import Annotated

import typer

from stream_alloc.cli.options import (
    LOCAL_BROKER,
    AsJson,
    BrokerAddress,
    ExperimentFile,
    StateFolder,
)
from stream_alloc.cli.study_options import Report


def results(
    experiment_file: ExperimentFile,
    broker: BrokerAddress = LOCAL_BROKER,
    state: StateFolder = None,
    season: Annotated[
        int | None, typer.Option(min=1, help="One before a restart. [default: the present one]")
    ] = None,
    confidence: Annotated[float, typer.Option(help="Of every interval.")] = 0.95,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """Say how much better or worse than the control each treatment is, and for whom."""
    from stream_alloc import Experiment
    from stream_alloc.analysis.results import check_confidence, results_of
    from stream_alloc.cli.sources import open_record
    from stream_alloc.cli.terminal import print_findings
    from stream_alloc.reports import of_results

    check_confidence(confidence)
    with open_record(Experiment.load(experiment_file), broker, state) as record:
        found = results_of(record, season, confidence)
        experiment = record.experiments[found["season"]]
    if report:
        from stream_alloc.reports.page import write_report

        forests = list(of_results.forests(experiment, found))
        findings = of_results.findings(experiment, found, by_group=False)
        write_report(report, "Results", experiment, findings, None, forests)
    if as_json:
        typer.echo(json.dumps(found, indent=2))
    else:
        print_findings(of_results.findings(experiment, found))
