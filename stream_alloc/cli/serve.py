"""The `serve` command."""

import os
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from stream_alloc.cli.options import StateFolder, record_address
from stream_alloc.errors import UserError


def serve(
    experiment_files: Annotated[
        list[Path],
        typer.Argument(metavar="EXPERIMENT...", help="Experiment files, or a folder of them."),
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

    from stream_alloc.http.access import Access
    from stream_alloc.http.assembly import Assembly, run_server
    from stream_alloc.http.limits import Limits
    from stream_alloc.http.server import ListenAddress, tls_context
    from stream_alloc.record.watching import ExperimentFiles
    from stream_alloc.worker.logs import log_as_json

    if (state is None) == (broker is None):
        raise UserError("give either --state DIR, or --broker HOST:PORT to be the workers' gateway")
    access = Access(web_host, os.environ)
    address = ListenAddress(web_host, web_port, tls_context(tls_cert, tls_key))
    if len({path.resolve() for path in experiment_files}) < len(experiment_files):
        raise UserError("two of the files are the same")
    files = ExperimentFiles(experiment_files)
    if not files.folders and not files.experiments:
        raise UserError("; ".join(files.faults.values()))
    is_shared = not files.is_one_file
    locate = partial(record_address, broker=broker or "", state=state, is_shared=is_shared)
    log_as_json()
    limits = Limits(answer_seconds=answer_timeout)
    assembly = Assembly(files, locate, access, limits, blind=blind)
    uvloop.run(run_server(assembly, access, address, limits))
