"""The `serve` command."""

import os
from pathlib import Path
from typing import Annotated

import typer

from stream_alloc.cli.options import StateFolder, record_address
from stream_alloc.errors import UserError


def serve(
    experiment_files: Annotated[
        list[Path], typer.Argument(metavar="EXPERIMENT...", help="One experiment file, or several.")
    ],
    state: StateFolder = None,
    broker: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Kafka, to be the workers' gateway.")
    ] = None,
    web_host: Annotated[
        str, typer.Option(help="Where to listen. Any address but loopback needs tokens.")
    ] = "127.0.0.1",
    web_port: Annotated[
        int, typer.Option(min=0, max=65535, help="The port. 0 picks a free one.")
    ] = 8080,
    tls_cert: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A certificate in PEM, to serve HTTPS.")
    ] = None,
    tls_key: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The certificate's key. [default: in the same file]"),
    ] = None,
    blind: Annotated[bool, typer.Option("--blind", help="Show results to nobody.")] = False,
    answer_timeout: Annotated[
        float,
        typer.Option(min=0.1, max=3600, metavar="SECONDS", help="A gateway's wait before a 503."),
    ] = 5,
) -> None:
    """Enrol over HTTP: with --state as the whole system, or with --broker as a gateway.

    A role's token is STREAM_ALLOC_ENROLMENT_TOKEN, ..._OUTCOMES_TOKEN, ..._OPERATOR_TOKEN or
    ..._MONITOR_TOKEN.
    """
    import uvloop

    from stream_alloc import Experiment
    from stream_alloc.http.access import Access
    from stream_alloc.http.assembly import run_server
    from stream_alloc.http.limits import Limits
    from stream_alloc.http.server import ListenAddress, tls_context
    from stream_alloc.worker.logs import log_as_json

    if (state is None) == (broker is None):
        raise UserError("give either --state DIR, or --broker HOST:PORT to be the workers' gateway")
    access = Access(web_host, os.environ)
    address = ListenAddress(web_host, web_port, tls_context(tls_cert, tls_key))
    experiments = list(map(Experiment.load, experiment_files))
    names = [each.name for each in experiments]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise UserError(f"two of the files are of the experiment {repeated[0]!r}")
    is_shared = len(experiments) > 1
    records = [
        record_address(each, broker or "", state, is_shared=is_shared) for each in experiments
    ]
    log_as_json()
    limits = Limits(answer_seconds=answer_timeout)
    uvloop.run(run_server(records, access, address, limits, blind=blind))
