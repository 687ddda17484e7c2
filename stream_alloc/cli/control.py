"""The commands that send one event, and say what became of it."""

import json
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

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
    from stream_alloc.experiment import Experiment
    from stream_alloc.record.base import ExperimentRecord

WAIT_SECONDS = 10

Treatment = Annotated[str, typer.Argument(metavar="TREATMENT", help="The treatment's name.")]
Subject = Annotated[str, typer.Argument(metavar="SUBJECT", help="The subject's id.")]
EventId = Annotated[
    str | None, typer.Option("--id", help="With the same id, a retry is safe. [default: a new one]")
]
Reason = Annotated[str | None, typer.Option(help="Why you are doing this. It is kept in the log.")]
Sender = Annotated[
    str | None, typer.Option(metavar="NAME", help="Who you are. It is kept with the time.")
]
Wait = Annotated[
    float, typer.Option(min=0, metavar="SECONDS", help="How long to wait for a worker's answer.")
]

_FOLLOW_UP = (
    "Outcomes count until their deadline, so keep closing batches at the usual pace. Closing them "
    "faster would lose the outcomes that are still to come."
)
_EFFECTS = {
    "boundary": "The batch is closed, and batch {batch} is open.",
    "withdraw": "“{treatment}” was withdrawn in batch {batch}.",
    "reinstate": "“{treatment}” was reinstated in batch {batch}.",
    "restart": "A new season began in batch {batch}. Subjects who were enrolled before it keep "
    "their treatments, and never count again. A new experiment would count them.",
    "amend": "The amendment came into force in batch {batch}.",
    "finish": f"Enrolment has finished. {_FOLLOW_UP}",
    "ship": f"It is shipped, and enrolment has finished. {_FOLLOW_UP}",
    "pause": "Enrolment was paused in batch {batch}. Outcomes still count.",
    "resume": "Enrolment was resumed in batch {batch}.",
    "correction": "The correction is recorded.",
    "exclude": "The exclusion is recorded.",
    "include": "The inclusion is recorded.",
}


def close_batch(
    experiment_file: ExperimentFile,
    broker: BrokerAddress = LOCAL_BROKER,
    state: StateFolder = None,
    id: EventId = None,
    wait: Wait = WAIT_SECONDS,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask first at a terminal.")] = False,
) -> None:
    """Send a boundary, which closes the open batch."""
    if not yes and sys.stdin.isatty():
        _ask_if_following_up(_open(experiment_file, broker, state))
    _command(experiment_file, broker, state, wait, new_event("boundary", id))


def withdraw(
    experiment_file: ExperimentFile,
    treatment: Treatment,
    broker: BrokerAddress = LOCAL_BROKER,
    state: StateFolder = None,
    id: EventId = None,
    reason: Reason = None,
    by: Sender = None,
    wait: Wait = WAIT_SECONDS,
) -> None:
    """Stop giving out a treatment, at once and in every bin."""
    event = new_event("withdraw", id, treatment=treatment, reason=reason, by=by)
    _command(experiment_file, broker, state, wait, event)


def reinstate(
    experiment_file: ExperimentFile,
    treatment: Treatment,
    broker: BrokerAddress = LOCAL_BROKER,
    state: StateFolder = None,
    id: EventId = None,
    reason: Reason = None,
    by: Sender = None,
    wait: Wait = WAIT_SECONDS,
) -> None:
    """Bring back a withdrawn treatment."""
    event = new_event("reinstate", id, treatment=treatment, reason=reason, by=by)
    _command(experiment_file, broker, state, wait, event)


def pause(
    experiment_file: ExperimentFile,
    broker: BrokerAddress = LOCAL_BROKER,
    state: StateFolder = None,
    id: EventId = None,
    reason: Reason = None,
    by: Sender = None,
    wait: Wait = WAIT_SECONDS,
) -> None:
    """Turn new subjects away until `resume`. Returning subjects and outcomes go on."""
    _command(experiment_file, broker, state, wait, new_event("pause", id, reason=reason, by=by))


def resume(
    experiment_file: ExperimentFile,
    broker: BrokerAddress = LOCAL_BROKER,
    state: StateFolder = None,
    id: EventId = None,
    reason: Reason = None,
    by: Sender = None,
    wait: Wait = WAIT_SECONDS,
) -> None:
    """Enrol new subjects again after a pause."""
    _command(experiment_file, broker, state, wait, new_event("resume", id, reason=reason, by=by))


def restart(
    experiment_file: ExperimentFile,
    broker: BrokerAddress = LOCAL_BROKER,
    state: StateFolder = None,
    id: EventId = None,
    reason: Reason = None,
    by: Sender = None,
    wait: Wait = WAIT_SECONDS,
) -> None:
    """Begin learning afresh. Those enrolled keep their treatments, and never count again."""
    _command(experiment_file, broker, state, wait, new_event("restart", id, reason=reason, by=by))


def finish(
    experiment_file: ExperimentFile,
    broker: BrokerAddress = LOCAL_BROKER,
    state: StateFolder = None,
    roll_out: Annotated[
        bool,
        typer.Option("--roll-out", help="Give new subjects their bin's leader. See also `ship`."),
    ] = False,
    id: EventId = None,
    reason: Reason = None,
    by: Sender = None,
    wait: Wait = WAIT_SECONDS,
) -> None:
    """End enrolment for good, and close the open batch."""
    event = new_event("finish", id, roll_out=roll_out, reason=reason, by=by)
    _command(experiment_file, broker, state, wait, event)
    if roll_out:
        typer.echo(
            "New subjects get whichever treatment leads in their own bin, which in a small bin "
            "may be luck. To give what the results advise, use `stream-alloc ship`."
        )


def correct(
    experiment_file: ExperimentFile,
    subject: Subject,
    value: Annotated[
        str, typer.Argument(metavar="VALUE", help="The whole outcome, or null if it is unknown.")
    ],
    name: Annotated[
        str | None, typer.Option(help="The outcome to correct. [default: the primary one]")
    ] = None,
    broker: BrokerAddress = LOCAL_BROKER,
    state: StateFolder = None,
    id: EventId = None,
    reason: Reason = None,
    by: Sender = None,
    wait: Wait = WAIT_SECONDS,
) -> None:
    """Replace a subject's outcome. The record keeps the original."""
    from stream_alloc.engine.outcome_names import OutcomeNames
    from stream_alloc.files.numbers import parse_number

    number = None if "," in value else parse_number(value.strip())
    if number is None and value.lower() != "null":
        raise UserError(f"VALUE must be a number such as 1234.5, or null, and not {value!r}")
    event = new_event("correction", id, subject=subject, name=name, reason=reason, by=by)
    event["value"] = number
    record = _open(experiment_file, broker, state)
    if name is not None and not OutcomeNames(record.in_force()).are_named:
        raise UserError("--name cannot be used, since the experiment names no outcome")
    check_event(event, record)
    send_and_report(event, record, wait)
    with suppress(UserError):  # the outcomes role may not look a subject up
        found = record.assignment(subject)
        if found and found.get("give_reason") == "excluded":
            note = (
                f"“{subject}” is still excluded, so this counts only after `stream-alloc include`."
            )
            typer.echo(printable(note))


def exclude(
    experiment_file: ExperimentFile,
    subject: Subject,
    broker: BrokerAddress = LOCAL_BROKER,
    state: StateFolder = None,
    reason: Reason = None,
    by: Sender = None,
    wait: Wait = WAIT_SECONDS,
) -> None:
    """Take a subject out of the statistics, until `include`."""
    event = new_event("exclude", None, subject=subject, reason=reason or None, by=by)
    del event["id"]
    _command(experiment_file, broker, state, wait, event)


def include(
    experiment_file: ExperimentFile,
    subject: Subject,
    broker: BrokerAddress = LOCAL_BROKER,
    state: StateFolder = None,
    id: EventId = None,
    reason: Reason = None,
    by: Sender = None,
    wait: Wait = WAIT_SECONDS,
) -> None:
    """Undo a subject's exclusion. The record keeps both steps."""
    event = new_event("include", id, subject=subject, reason=reason, by=by)
    _command(experiment_file, broker, state, wait, event)


def new_event(kind: str, id: str | None, **fields: object) -> dict[str, Any]:
    import uuid

    from stream_alloc.inputs.times import time_text

    given = {key: value for key, value in fields.items() if value is not None}
    if "by" in given:  # a state folder has no clock of its own
        given["time"] = time_text(round(time.time() * 1000))
    return {"type": kind, "id": str(uuid.uuid4()) if id is None else id, **given}


def send_and_report(event: dict[str, Any], record: "ExperimentRecord", wait: float) -> None:
    """Send an event, and print what became of it. A refusal is an error, and silence is not."""
    kind = event["type"]
    answer = record.send(event, wait)
    if answer is not None and answer["type"] == "rejection":
        raise UserError(f"the {kind} was refused: {printable(answer['message'])}")
    typer.echo(f"Sent {json.dumps({key: event[key] for key in event if key != 'experiment'})}")
    if answer is None:
        unheard = "No worker has answered. It will be applied, or refused, when one reads it."
        typer.echo(unheard, err=True)
    elif answer["state"] == "repeat":
        same = " with this id" if "id" in event else ""
        typer.echo(f"It had been sent before{same}, so this changes nothing.")
    elif answer["state"] == "waiting":
        typer.echo("No such subject has arrived. It is kept until the deadline, in case one does.")
    elif answer["state"] == "dropped":
        typer.echo("The subject is outside the experiment's traffic, so nothing is kept.")
    else:
        caveat = " Workers answer only if they reject one." if answer["state"] == "sent" else ""
        if answer.get("late"):
            caveat = " It came after the deadline, so it counts in the results but not in `status`."
        typer.echo(printable(_EFFECTS[kind].format(**event, batch=answer.get("batch"))) + caveat)


def check_event(event: dict[str, Any], record: "ExperimentRecord") -> None:
    """Raise `UserError` for an event that the experiment could not take."""
    # The log is read only if it must be, since a withdrawal is urgent.
    if _fault(event, record.experiment) and (fault := _fault(event, record.in_force())):
        raise UserError(fault)


def _command(
    path: Path, broker: str, state: Path | None, wait: float, event: dict[str, Any]
) -> None:
    record = _open(path, broker, state)
    check_event(event, record)
    send_and_report(event, record, wait)


def _open(path: Path, broker: str, state: Path | None) -> "ExperimentRecord":
    from stream_alloc import Experiment

    return record_address(Experiment.load(path), broker, state).open()


def _ask_if_following_up(record: "ExperimentRecord") -> None:
    """Ask first if enrolment has ended, since a boundary then only brings deadlines nearer."""
    from stream_alloc.presentation.words import plural

    try:
        statuses = record.overview().statuses
    except KafkaUnavailable:
        raise
    except UserError:  # an operator's role may not read the statuses
        return
    cells = [cell for status in statuses for cell in status["treatments"].values()]
    pending = sum(cell["pending"] for cell in cells)
    if pending and any(status.get("finished") for status in statuses):
        typer.echo(
            f"Enrolment has ended, and follow-up is open for {plural(pending, 'subject')}. "
            "Each batch that you close brings the deadline nearer. If you close one early, slow "
            "outcomes are lost, and a treatment that acts slowly looks worse than it is."
        )
        typer.confirm("Has this batch had its usual time?", abort=True)


def _fault(event: dict[str, Any], experiment: "Experiment") -> str | None:
    """Find a fault that the experiment would find, whichever format it began in."""
    from stream_alloc.engine.editions import possible_intakes
    from stream_alloc.engine.intake import Invalid
    from stream_alloc.inputs.kinds import TOPICS

    kind, intakes = event["type"], possible_intakes(experiment)
    if kind not in intakes[-1].grammar.kinds:
        return f"`{kind}` needs `edition = 2`, and this experiment is edition 1"
    found = [each.read(json.dumps(event).encode(), TOPICS[kind], None, 0) for each in intakes]
    faults = [each.rejection["message"] for each in found if isinstance(each, Invalid)]
    return faults[-1] if len(faults) == len(found) else None
