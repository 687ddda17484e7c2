"""The `run` command, which applies a file of events with no broker."""

import os
import secrets
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stream_alloc.cli import event_files
from stream_alloc.cli.options import ExperimentFile, StateFolder, optional_secret
from stream_alloc.errors import UserError

if TYPE_CHECKING:
    from stream_alloc.files.table_events import TableEvents

_ROWS_A_WRITE = 2000
_NO_LEARNER = (
    "No model will be fitted, so the split stays even. Add learner = 2 under [allocation], or give "
    "--state."
)


@event_files.with_table_options
def run(
    experiment_file: ExperimentFile,
    events: Annotated[
        Path | None,
        typer.Argument(metavar="[EVENTS]", help="JSON Lines or a table. [default: stdin]"),
    ] = None,
    state: StateFolder = None,
    *,
    options: event_files.TableOptions,
) -> None:
    """Run an experiment with no broker: JSON Lines or a table in, JSON Lines out."""
    from stream_alloc import Experiment
    from stream_alloc.client.routing import implied_topic
    from stream_alloc.log.folders import folder_of
    from stream_alloc.log.journal import encode_lines
    from stream_alloc.record.folder import FolderRecord
    from stream_alloc.record.memory import MemoryRecord

    experiment, file, table = Experiment.load(experiment_file), events or Path("-"), None
    record, secret = None, optional_secret(experiment.name)
    if state is not None:
        record = FolderRecord(folder_of(state, experiment.name), experiment, secret)
    if options.is_table(file):
        table = options.read(record.in_force() if record else experiment, file, record)
    if record:
        with record.writing() as writer:
            writer.redeliver(_print)
            for bodies in _chunks(file, table):
                writer.handle(
                    bodies, _print, [implied_topic(body, options.kind) for body in bodies]
                )
    else:
        # Releases fitted no model here, and the same events must still give the same treatments.
        if experiment.allocation.method == "pooled" and not experiment.allocation.learner:
            typer.echo(_NO_LEARNER, err=True)
        memory = MemoryRecord(experiment, secret or secrets.token_hex(32), fits_models=False)
        for bodies in _chunks(file, table):
            caused = (memory.apply(body, implied_topic(body, options.kind)) for body in bodies)
            _print(encode_lines([event for outputs in caused for event in outputs]))
    event_files.print_notes(table)


def _chunks(file: Path, table: "TableEvents | None") -> Iterator[list[bytes]]:
    from itertools import islice

    from stream_alloc.files.lines import read_lines

    if table is None:
        return read_lines(file)
    bodies = (body for _, body in table)
    return iter(lambda: list(islice(bodies, _ROWS_A_WRITE)), [])


def _print(lines: bytes) -> None:
    try:
        sys.stdout.buffer.write(lines)
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        raise  # the reader has had enough, as with `| head`, and Typer exits quietly
    except OSError as error:
        # Python flushes what is left as it exits, and would fail again.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        raise UserError(f"cannot write to standard output: {error.strerror}") from None
