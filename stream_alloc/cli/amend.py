"""The `amend` command, which changes a running experiment."""

import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stream_alloc.cli.control import WAIT_SECONDS, EventId, Reason, Wait, new_event, send_and_report
from stream_alloc.cli.options import (
    LOCAL_BROKER,
    BrokerAddress,
    ExperimentFile,
    StateFolder,
    record_address,
)
from stream_alloc.cli.terminal import printable
from stream_alloc.errors import UserError

if TYPE_CHECKING:
    from stream_alloc.engine.amendments import Change
    from stream_alloc.experiment import Experiment

_EFFECTS = {"at_once": "", "new_season": " (needs a new season)", "refused": " (can never change)"}
# Said whether or not the control has gone, since that is an interim result.
_NEEDS_HOLDOUT = (
    "Note: where the control is eliminated, a new treatment cannot be compared with it unless "
    "allocation.holdout is set."
)


def amend(
    experiment_file: ExperimentFile,
    new_file: Annotated[
        Path | None,
        typer.Argument(metavar="[NEW]", help="The new definition. [default: EXPERIMENT]"),
    ] = None,
    broker: BrokerAddress = LOCAL_BROKER,
    state: StateFolder = None,
    restart: Annotated[
        bool, typer.Option("--restart", help="Also begin a new season, and learn afresh.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show it, and send nothing.")] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask first at a terminal.")] = False,
    id: EventId = None,
    reason: Reason = None,
    wait: Wait = WAIT_SECONDS,
) -> None:
    """Show how a file differs from the running experiment, and put it in force."""
    from stream_alloc import Experiment
    from stream_alloc.engine import amendments
    from stream_alloc.experiment.capabilities import capabilities_of

    given = Experiment.load(experiment_file)
    proposed = Experiment.load(new_file) if new_file else given
    present = record_address(given, broker, state).open().definition() or (
        given if new_file else None
    )
    if present is None and state:
        raise UserError(f"{state} holds no state: until an experiment begins, just edit its file")
    if present is None:
        raise UserError(
            f"{given.name} has not begun, or this user may not read its log. If it is running, "
            "name the file that it began with and then the new one"
        )
    if not capabilities_of(present).takes_amendments:
        raise UserError("this experiment is edition 1, and only edition 2 can be amended")
    found = amendments.changes(present, proposed)
    if not found:
        hint = " To begin a new season, use `stream-alloc restart`." if restart else ""
        typer.echo(f"This definition is already in force, so nothing was sent.{hint}")
        return
    _show(found, restart)
    if refusal := amendments.refusal(found, restart=restart, remedy="give --restart"):
        raise UserError(f"nothing was sent: {printable(refusal)}")
    if any(change.key == "enrolment.traffic" for change in found):
        _check_neighbours(proposed, experiment_file.parent, broker, state)
    if len(proposed.treatments) > len(present.treatments) and not proposed.allocation.holdout:
        typer.echo(_NEEDS_HOLDOUT)
    if dry_run:
        typer.echo("Nothing was sent.")
        return
    if not yes and sys.stdin.isatty():
        typer.confirm("Send it?", abort=True)
    table = proposed.model_dump(mode="json", exclude_none=True)
    event = new_event("amend", id, experiment=table, restart=restart, reason=reason)
    send_and_report(event, record_address(present, broker, state).open(), wait)


def _check_neighbours(
    proposed: "Experiment", folder: Path, broker: str, state: Path | None
) -> None:
    """Compare a ramp with the experiments whose files are in the same folder."""
    from stream_alloc.record.layers import check_ramp
    from stream_alloc.record.watching import ExperimentFiles

    neighbours = ExperimentFiles([folder]).experiments.values()
    check_ramp(
        proposed,
        [each.experiment for each in neighbours],
        partial(record_address, broker=broker, state=state, is_shared=True),
    )


def _show(found: list["Change"], restart: bool) -> None:
    for change in found:
        typer.echo(printable(f"{change}{_EFFECTS[change.effect]}"))
    effects = {change.effect for change in found}
    if "refused" in effects:
        return
    if "new_season" in effects:
        typer.echo("This needs a new season: learning starts afresh. Nobody's treatment changes.")
    elif restart:
        typer.echo("This needs no new season, but --restart begins one: learning starts afresh.")
    else:
        typer.echo("This needs no new season: what has been learnt is kept.")
