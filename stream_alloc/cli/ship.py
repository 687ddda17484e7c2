"""The `ship` command, which acts on an experiment's answer."""

from collections.abc import Iterator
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
    from stream_alloc.analysis.shapes import Results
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
        if not (results and results["ship"]):
            raise UserError(
                "nothing was sent, since the results advise nothing. To ship a treatment all "
                "the same, name it: `stream-alloc ship FILE TREATMENT`"
            )
        event |= results["ship"]
    _show_plan(event, results)
    if not yes and not _is_confirmed():
        raise UserError("nothing was sent. To ship without being asked, give --yes")
    send_and_report(event, record, wait)


def _results(record: "ExperimentRecord", *, are_needed: bool) -> "Results | None":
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


def _show_evidence(results: "Results") -> None:
    _say(results["advice"]["reason"])
    for caution in results["cautions"]:
        _say(f"Caution: {caution['message']}")
    typer.echo()


def _show_plan(event: dict[str, Any], results: "Results | None") -> None:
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
    if results["ship"] and _folded(who_gets_what(results["ship"])) != _folded(allotments):
        _say(f"This is not what the results advise, which is {in_a_line(results['ship'])}.")
    for note in _obstacles(results, [each.treatment for each in allotments]):
        _say(note)


def _obstacles(results: "Results", shipped: list[str]) -> Iterator[str]:
    """Name each withdrawal and pause that is in force, and would overrule the ship."""
    folded = [name.strip().casefold() for name in shipped]
    for name in (each["treatment"] for each in results["withdrawn"]):
        if name.strip().casefold() in folded:
            yield f"“{name}” is withdrawn, so nobody would get it until `stream-alloc reinstate`."
    actions = [each["action"] for each in results["interventions"]]
    if [each for each in actions if each in ("pause", "resume")][-1:] == ["pause"]:
        yield "Enrolment is paused, so new subjects would wait for `stream-alloc resume`."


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
