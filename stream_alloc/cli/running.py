"""The `worker` and `create-topics` commands."""

from pathlib import Path
from typing import Annotated

import typer

from stream_alloc.cli.options import (
    LOCAL_BROKER,
    BrokerAddress,
    ExperimentFile,
    Partitions,
    Replication,
    required_secret,
)
from stream_alloc.errors import UserError


def worker(
    experiment_file: Annotated[
        Path, typer.Argument(metavar="EXPERIMENT", help="The experiment file, or a folder of them.")
    ],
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
    web_port: Annotated[int, typer.Option(help="The port for those. 0 picks a free one.")] = 0,
    adopt_partitions: Annotated[
        bool,
        typer.Option(
            "--adopt-partitions", help="Edition 1: read partitions that were added to the inputs."
        ),
    ] = False,
    snapshots: Annotated[
        str | None,
        typer.Option(metavar="DIR", help="RocksDB: a shared folder that makes rebuilds quick."),
    ] = None,
    copy_traceparent: Annotated[
        bool,
        typer.Option("--copy-traceparent", help="Give assignments their arrivals' trace headers."),
    ] = False,
) -> None:
    """Run the streaming worker. Start several to share the partitions.

    Given a folder, it runs a process for each experiment file there, and for those added later.
    """
    import uvloop

    from stream_alloc.stores import ROCKSDB
    from stream_alloc.worker.options import Options

    if snapshots and not store.startswith(ROCKSDB):
        raise UserError("--snapshots is only for a rocksdb:// store")
    options = Options(
        partitions,
        replication,
        session_timeout,
        stall_timeout,
        web_host,
        web_port,
        adopt_partitions,
        snapshots,
        copy_traceparent,
    )
    if experiment_file.is_dir():
        from stream_alloc.record.watching import ExperimentFiles
        from stream_alloc.worker.folder import run_folder
        from stream_alloc.worker.processes import SharedSettings

        settings = SharedSettings(broker, store, options, required_secret)
        uvloop.run(run_folder(ExperimentFiles([experiment_file]), settings))
        return

    from stream_alloc import Experiment
    from stream_alloc.worker.app import run_worker
    from stream_alloc.worker.health import Stalled

    experiment = Experiment.load(experiment_file)
    try:
        uvloop.run(run_worker(experiment, required_secret(experiment.name), broker, store, options))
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
    from stream_alloc.kafka.topics import create_results_topic
    from stream_alloc.log.kafka_log import open_log

    experiment = Experiment.load(experiment_file)
    cluster = Broker.of(broker, experiment)
    secret = required_secret(experiment.name)

    async def create() -> None:
        await open_log(cluster, experiment, secret, partitions, replication)
        async with cluster.admin() as admin:
            await create_results_topic(admin, cluster)

    with user_errors(cluster):
        asyncio.run(create())
    typer.echo(f"The topics {cluster.topic('*')} are ready.")
