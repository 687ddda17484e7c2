"""Arguments and options that several commands share."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stream_alloc.errors import UserError

if TYPE_CHECKING:
    from stream_alloc.experiment import Experiment
    from stream_alloc.record.address import RecordAddress

LOCAL_BROKER = "127.0.0.1:9092"

ExperimentFile = Annotated[Path, typer.Argument(metavar="EXPERIMENT", help="The experiment file.")]
BrokerAddress = Annotated[
    str, typer.Option("--broker", metavar="HOST:PORT", help="The address of Kafka.")
]
StateFolder = Annotated[
    Path | None, typer.Option("--state", metavar="DIR", help="A state folder, in place of Kafka.")
]
OnlyStateFolder = Annotated[Path, typer.Option("--state", metavar="DIR", help="The state folder.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Partitions = Annotated[
    int | None, typer.Option(min=1, max=1024, help="Partitions of each new topic. [default: 4]")
]
Replication = Annotated[
    int | None, typer.Option(min=1, help="Copies of each new topic. [default: the cluster's]")
]


def optional_secret(name: str = "") -> str | None:
    """Read an experiment's secret from the environment, since anyone can read a command line."""
    return os.environ.get(_own_variable(name)) or os.environ.get("STREAM_ALLOC_SECRET") or None


def required_secret(name: str = "") -> str:
    if secret := optional_secret(name):
        return secret
    raise UserError(
        f"set STREAM_ALLOC_SECRET to the experiment's secret, or {_own_variable(name)} for this "
        "one alone. For a new experiment, make one with `openssl rand -hex 32` and keep it safe"
    )


def _own_variable(name: str) -> str:
    return "STREAM_ALLOC_SECRET_" + name.upper().replace("-", "_")


def record_address(
    experiment: "Experiment", broker: str, state: Path | None, *, is_shared: bool = False
) -> "RecordAddress":
    """Say where the experiment's record is, from --broker and --state."""
    from stream_alloc.log.folders import folder_of
    from stream_alloc.record.address import RecordAddress

    folder = folder_of(state, experiment.name, is_shared=is_shared) if state else None
    return RecordAddress(experiment, broker, folder, optional_secret(experiment.name))
