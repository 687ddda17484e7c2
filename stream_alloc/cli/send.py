"""The `send` command, which sends a file of events or a table."""

from collections import Counter
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stream_alloc.cli import event_files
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
    from stream_alloc.client.changed_cells import ChangedCell
    from stream_alloc.record.base import ExperimentRecord

_NAMED_CELLS = 10


@event_files.with_table_options
def send(
    experiment_file: ExperimentFile,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="JSON Lines or a table, or - for stdin.")
    ],
    broker: BrokerAddress = LOCAL_BROKER,
    state: StateFolder = None,
    compare: Annotated[bool, typer.Option(help="Look for outcomes that have been changed.")] = True,
    correct: Annotated[
        bool, typer.Option("--correct", help="Send a correction for each changed outcome.")
    ] = False,
    reason: Annotated[str | None, typer.Option(help="Why they were changed.")] = None,
    *,
    options: event_files.TableOptions,
) -> None:
    """Publish a file of events or a table of subjects, in order. Sending it again is safe."""
    from stream_alloc import Experiment
    from stream_alloc.client.changed_cells import ChangedCells
    from stream_alloc.client.routing import Router
    from stream_alloc.engine.editions import intake_of, possible_intakes
    from stream_alloc.experiment.capabilities import capabilities_of
    from stream_alloc.files.lines import read_lines
    from stream_alloc.kafka.topics import INPUTS

    experiment, changed, rejected = Experiment.load(experiment_file), None, Counter[str]()
    record = record_address(experiment, broker, state).open()
    experiment = record.in_force()
    reading = record.reading()
    intakes = [intake_of(experiment, reading)] if reading else possible_intakes(experiment)[::-1]
    router = Router(intakes, options.kind, _warn)
    table = None
    if options.is_table(file, corrects=correct):
        if correct:
            event_files.check_edition_2(experiment, "--correct")
        table = options.read(experiment, file, record)
    if table and table.has_outcomes and (compare or correct):
        if (past := record.past_reports()) is not None:
            changed = ChangedCells(intakes[0], table, past, partial(_arrival_times, record))
        elif correct:
            raise UserError("--correct must read the outcomes sent before, and this user may not")
        else:
            _warn("Changed cells were not looked for: this user may not read past outcomes.")
    # So that a role that only reports outcomes can send a table of them.
    topics = INPUTS if table is None or table.has_arrivals else ["outcomes"]
    rows = changed.events(correct=correct, reason=reason) if changed else table
    inputs = router.route_rows(rows) if rows else map(router.route, read_lines(file))
    sent = record.send_many(topics, inputs, lambda each: rejected.update([each["reason"]]))
    typer.echo(
        f"Sent {sent['arrivals']:,} arrivals, {sent['outcomes']:,} outcomes "
        f"and {sent['control']:,} control events."
    )
    event_files.print_notes(table)
    if changed and changed.found:
        can_correct = capabilities_of(experiment).takes_corrections
        _report_changes(changed.found, correct, can_correct=can_correct)
    if sent["waiting"]:
        _warn(
            f"{sent['waiting']:,} of the outcomes are for subjects who had not been enrolled, and "
            "count only if those subjects arrive soon. Check the ids, or enrol the subjects. "
            "To study a finished trial, use `stream-alloc replay`."
        )
    if rejected:
        _warn(f"Rejected: {', '.join(f'{n:,} as {why}' for why, n in rejected.most_common())}.")
    elif router.invalid:
        _warn(f"{router.invalid:,} of them are invalid, and will be on the rejected topic.")
    if router.untyped:
        raise UserError(f"{router.untyped:,} events name no type and were not sent: give --type")


def _arrival_times(record: "ExperimentRecord", subjects: Collection[str]) -> dict[str, int | None]:
    """Find in the log when these subjects arrived, which is where their windows begin."""
    from stream_alloc.engine.items import EnrolWithTerms
    from stream_alloc.engine.state import State
    from stream_alloc.log.replay import ReplayedItem

    items = (each.item for each in record.follow(State)() if isinstance(each, ReplayedItem))
    enrolments = (item for item in items if isinstance(item, EnrolWithTerms) and not item.is_repeat)
    return {
        each.subject: each.details.moment
        for each in enrolments
        if each.details and each.subject in subjects
    }


def _report_changes(cells: list["ChangedCell"], corrects: bool, *, can_correct: bool) -> None:
    from stream_alloc.presentation.words import plural

    for row, subject, name, *values in cells[:_NAMED_CELLS]:
        before, after = ("null" if each is None else f"{each:.15g}" for each in values)
        what = f"the {name or 'outcome'} of {subject!r}"
        _warn(f"row {row:,}: {what} has changed from {before} to {after}")
    count = f"{plural(len(cells), 'outcome')} changed since the last sending."
    if corrects:
        corrected = {(cell.subject, cell.name) for cell in cells}
        typer.echo(f"{count} Sent {plural(len(corrected), 'correction')}.")
    elif can_correct:
        _warn(f"{count} The earlier values stand: to replace them, send again with --correct.")
    else:
        _warn(f"{count} The earlier values stand: only edition 2 takes corrections.")


def _warn(message: str) -> None:
    typer.echo(printable(message), err=True)
