"""The `delete` command, which removes a finished experiment from Kafka and from a store."""

from typing import Annotated

import typer

from stream_alloc.cli.options import LOCAL_BROKER, BrokerAddress, ExperimentFile
from stream_alloc.errors import UserError


def delete(
    experiment_file: ExperimentFile,
    broker: BrokerAddress = LOCAL_BROKER,
    store: Annotated[
        str | None, typer.Option(metavar="URL", help="The workers' store, to remove its keys too.")
    ] = None,
    snapshots: Annotated[
        str | None, typer.Option(metavar="DIR", help="The workers' snapshots, to remove them too.")
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask for the name.")] = False,
) -> None:
    """Remove a finished experiment's topics, groups and stored keys, for good.

    It lists them, and asks for the experiment's name. Stop its workers, gateways and monitor first.
    """
    import asyncio

    from stream_alloc import Experiment
    from stream_alloc.kafka.broker import Broker
    from stream_alloc.kafka.retry import user_errors
    from stream_alloc.log.deletion import delete_from_kafka, find_deletable
    from stream_alloc.stores.removal import Stored, find_snapshots, find_stored

    experiment = Experiment.load(experiment_file)
    cluster = Broker.of(broker, experiment)
    with user_errors(cluster):
        on_kafka = asyncio.run(find_deletable(cluster))
    stored = find_stored(store, experiment, on_kafka.log) if store else Stored([])
    copies = find_snapshots(snapshots, experiment) if snapshots else Stored([])
    lines = [f"topic  {cluster.topic(each)}" for each in on_kafka.topics]
    lines += [f"group  {cluster.topic(each)}" for each in on_kafka.groups]
    lines += [f"store  {each}" for each in (*stored.names, *copies.names)]
    if not lines:
        raise UserError(f"nothing of {cluster.name} was found, or this user may not see it")
    typer.echo("\n  ".join(["This deletes every assignment and outcome, for good:", *lines]))
    if not yes and _typed_name(experiment.name) != experiment.name:
        raise UserError("nothing was deleted, since that is not the experiment's name")
    with user_errors(cluster):
        asyncio.run(delete_from_kafka(cluster, on_kafka))
    stored.remove()
    copies.remove()
    typer.echo(f"{experiment.name} is deleted.")
    if not store:
        typer.echo("Its workers' stores remain. To empty one, run this again with --store URL.")


def _typed_name(name: str) -> str:
    try:
        return str(typer.prompt(f"To go on, type {name}")).strip()
    except typer.Abort:  # the input has ended, as in a script
        typer.echo()
        return ""
