"""The control commands: each publishes one event."""

from pathlib import Path
from typing import Annotated

import typer

from stream_alloc.cli.options import LOCAL_BROKER, BrokerAddress, ExperimentFile
from stream_alloc.errors import UserError

Treatment = Annotated[str, typer.Argument(metavar="TREATMENT", help="The treatment's name.")]
EventId = Annotated[
    str | None, typer.Option("--id", help="Give one to make a retry safe. [default: a new one]")
]
Reason = Annotated[str | None, typer.Option(help="Why, for the record.")]


def close_batch(
    experiment_file: ExperimentFile, broker: BrokerAddress = LOCAL_BROKER, id: EventId = None
) -> None:
    """Send a boundary, which closes the open batch."""
    _send(experiment_file, broker, "boundary", id)


def withdraw(
    experiment_file: ExperimentFile,
    treatment: Treatment,
    broker: BrokerAddress = LOCAL_BROKER,
    id: EventId = None,
    reason: Reason = None,
) -> None:
    """Stop giving out a treatment, at once and in every bin."""
    _send(experiment_file, broker, "withdraw", id, treatment=treatment, reason=reason)


def reinstate(
    experiment_file: ExperimentFile,
    treatment: Treatment,
    broker: BrokerAddress = LOCAL_BROKER,
    id: EventId = None,
    reason: Reason = None,
) -> None:
    """Bring back a withdrawn treatment."""
    _send(experiment_file, broker, "reinstate", id, treatment=treatment, reason=reason)


def restart(
    experiment_file: ExperimentFile,
    broker: BrokerAddress = LOCAL_BROKER,
    id: EventId = None,
    reason: Reason = None,
) -> None:
    """Begin learning afresh. Subjects keep their assignments."""
    _send(experiment_file, broker, "restart", id, reason=reason)


def _send(path: Path, address: str, action: str, id: str | None, **fields: str | None) -> None:
    import json
    import uuid

    from stream_alloc import Experiment
    from stream_alloc.client.sending import InputRecord, send_events
    from stream_alloc.engine.editions import intake_of
    from stream_alloc.engine.intake import Invalid
    from stream_alloc.kafka.broker import Broker

    experiment = Experiment.load(path)
    event = {"type": action, "id": str(uuid.uuid4()) if id is None else id}
    body = json.dumps(event | {key: value for key, value in fields.items() if value is not None})
    if isinstance(read := intake_of(experiment).read(body.encode(), "control", None, 0), Invalid):
        raise UserError(read.rejection["message"])
    send_events(
        Broker(address, experiment.name),
        ["control"],
        [[InputRecord("control", None, body.encode())]],
    )
    typer.echo(f"Sent {body}")
