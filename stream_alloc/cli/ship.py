"""The `ship` command, which acts on an experiment's answer."""

from contextlib import closing
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stream_alloc.cli.control import (
    WAIT_SECONDS,
    EventId,
    Reason,
    Wait,
    check_event,
    new_event,
    send_and_report,
)
from stream_alloc.cli.options import (
    LOCAL_BROKER,
    BrokerAddress,
    ExperimentFile,
    StateFolder,
    record_address,
)
from stream_alloc.cli.terminal import printable
from stream_alloc.errors import KafkaUnavailable, UserError

if TYPE_CHECKING:
    from stream_alloc.record.base import ExperimentRecord


def ship(
    experiment_file: ExperimentFile,
    treatment: Annotated[
        str | None,
        typer.Argument(metavar="[TREATMENT]", help="What to give. [default: the results' advice]"),
    ] = None,
    broker: BrokerAddress = LOCAL_BROKER,
    state: StateFolder = None,
    everyone: Annotated[
        bool, typer.Option("--everyone", help="Tell returning subjects to switch too.")
    ] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask first.")] = False,
    id: EventId = None,
    reason: Reason = None,
    wait: Wait = WAIT_SECONDS,
) -> None:
    """End enrolment, and give new subjects the treatment that the results advise."""
    from stream_alloc import Experiment
    from stream_alloc.experiment.capabilities import capabilities_of

    experiment = Experiment.load(experiment_file)
    if not capabilities_of(experiment).takes_amendments:
        raise UserError("`ship` needs `edition = 2`, and this experiment is edition 1")
    record = record_address(experiment, broker, state).open()
    event = new_event("ship", id, treatment=treatment, everyone=everyone, reason=reason)
    if treatment is not None:
        check_event(event, record)
    results = _results(record, are_needed=treatment is None)
    if results:
        _show_evidence(results)
    if treatment is None:
        if not (results and results.get("ship")):
            raise UserError(
                "nothing was sent, since the results advise nothing. To ship a treatment all "
                "the same, name it: `stream-alloc ship FILE TREATMENT`"
            )
        event |= results["ship"]
    _show_plan(event, results)
    if not yes and not _is_confirmed():
        raise UserError("nothing was sent. To ship without being asked, give --yes")
    send_and_report(event, record, wait)


def _results(record: "ExperimentRecord", *, are_needed: bool) -> Any:
    """Read the results. An operator may have no right to, and can still name a treatment."""
    from stream_alloc.reporter.reporter import Reporter

    try:
        with closing(Reporter(record)) as reporter:
            return reporter.results()
    except UserError as error:
        if are_needed or isinstance(error, KafkaUnavailable):
            raise
        _say(f"The results could not be read, so no caution is shown: {error}.")
        return None


def _show_evidence(results: Any) -> None:
    if "advice" in results:
        _say(results["advice"]["reason"])
    for caution in results.get("cautions", ()):
        _say(f"Caution: {caution['message']}")
    typer.echo()


def _show_plan(event: dict[str, Any], results: Any) -> None:
    from stream_alloc.presentation.shipping import in_a_line, who_gets_what

    allotments = who_gets_what(event)
    _say("Enrolment would end for good. New subjects would get:")
    for who, treatment in allotments:
        _say(f"  {who}: {treatment}")
    if event["everyone"]:
        _say("Returning subjects would be told to switch to the same, through `give`.")
    else:
        _say("Returning subjects would keep their treatments. With --everyone they switch too.")
    if not results:
        return
    if results.get("ship") and _folded(who_gets_what(results["ship"])) != _folded(allotments):
        _say(f"This is not what the results advise, which is {in_a_line(results['ship'])}.")
    for note in _obstacles(results["interventions"], [each.treatment for each in allotments]):
        _say(note)


def _obstacles(interventions: list[Any], shipped: list[str]) -> list[str]:
    """Name each withdrawal and pause that is in force, and would overrule the ship."""
    from stream_alloc.inputs.withdrawals import withdrawn_after

    withdrawn: list[str] = []
    is_paused = False
    for each in interventions:
        withdrawn = withdrawn_after(withdrawn, each["action"], each["treatment"])
        if each["action"] in ("pause", "resume"):
            is_paused = each["action"] == "pause"
    notes = [
        f"“{name}” is withdrawn, so nobody would get it until `stream-alloc reinstate`."
        for name in withdrawn
        if name.strip().casefold() in [each.strip().casefold() for each in shipped]
    ]
    if is_paused:
        notes.append("Enrolment is paused, so new subjects would wait for `stream-alloc resume`.")
    return notes


def _folded(allotments: list[Any]) -> list[tuple[str, str]]:
    return [(who, treatment.strip().casefold()) for who, treatment in allotments]


def _is_confirmed() -> bool:
    try:
        return typer.confirm("Ship it?")
    except typer.Abort:  # the input has ended, as in a script
        typer.echo()
        return False


def _say(text: str) -> None:
    typer.echo(printable(text))
