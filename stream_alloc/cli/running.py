"""`run`, `worker` and `create-topics`."""

import secrets
import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from stream_alloc.cli.options import (
    LOCAL_BROKER,
    BrokerAddress,
    ExperimentFile,
    Partitions,
    Replication,
    StateFolder,
    optional_secret,
    required_secret,
)


def run(
    experiment_file: ExperimentFile,
    events: Annotated[
        Path | None, typer.Argument(metavar="[EVENTS]", help="JSON Lines. [default: stdin]")
    ] = None,
    state: StateFolder = None,
) -> None:
    """Run an experiment with no broker: JSON Lines in, JSON Lines out."""
    from stream_alloc import Engine, Experiment
    from stream_alloc.files.lines import read_lines
    from stream_alloc.log.journal import Journal, encode_lines

    experiment = Experiment.load(experiment_file)
    if state is not None:
        with closing(Journal(state, experiment, optional_secret())) as journal:
            journal.redeliver(_print)
            for lines in read_lines(events):
                journal.handle(lines, _print)
        return
    engine = Engine(experiment, optional_secret() or secrets.token_hex(32))
    for lines in read_lines(events):
        _print(encode_lines([event for line in lines for event in engine.handle(line)]))


def _print(lines: bytes) -> None:
    sys.stdout.buffer.write(lines)
    sys.stdout.buffer.flush()


def worker(
    experiment_file: ExperimentFile,
    store: Annotated[
        str,
        typer.Option(
            metavar="URL", help="redis://HOST, redis+sentinel://HOSTS/NAME or rocksdb://DIR."
        ),
    ],
    broker: BrokerAddress = LOCAL_BROKER,
    partitions: Partitions = None,
    replication: Replication = None,
    session_timeout: Annotated[
        float, typer.Option(min=1, help="Seconds before a silent worker loses its partitions.")
    ] = 10,
    stall_timeout: Annotated[
        float, typer.Option(min=5, help="Seconds without progress before the worker exits.")
    ] = 120,
    web_host: Annotated[str, typer.Option(help="Where to serve health and metrics.")] = "127.0.0.1",
    web_port: Annotated[int, typer.Option(help="Their port. 0 picks a free one.")] = 0,
    adopt_partitions: Annotated[
        bool,
        typer.Option(
            "--adopt-partitions", help="Edition 1: read partitions that were added to the inputs."
        ),
    ] = False,
) -> None:
    """Run the streaming worker. Start several to share the partitions."""
    import uvloop

    from stream_alloc import Experiment
    from stream_alloc.worker.app import Options, run_worker
    from stream_alloc.worker.health import Stalled

    experiment = Experiment.load(experiment_file)
    options = Options(
        partitions,
        replication,
        session_timeout,
        stall_timeout,
        web_host,
        web_port,
        adopt_partitions,
    )
    try:
        uvloop.run(run_worker(experiment, required_secret(), broker, store, options))
    except Stalled as error:
        raise SystemExit(f"error: {error}") from None


def create_topics(
    experiment_file: ExperimentFile,
    broker: BrokerAddress = LOCAL_BROKER,
    partitions: Partitions = None,
    replication: Replication = None,
) -> None:
    """Create the topics and the log, as a worker would at its first start."""
    import asyncio

    from stream_alloc import Experiment
    from stream_alloc.kafka.broker import Broker
    from stream_alloc.kafka.retry import user_errors
    from stream_alloc.log.kafka_log import open_log

    experiment = Experiment.load(experiment_file)
    cluster = Broker(broker, experiment.name)
    with user_errors(cluster):
        asyncio.run(open_log(cluster, experiment, required_secret(), partitions, replication))
    typer.echo(f"The topics {cluster.topic('*')} are ready.")
