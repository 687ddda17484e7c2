"""The `stream-alloc` command. Each subcommand parses, calls and prints."""

import logging
import sys
from typing import Annotated, Any

import typer

from stream_alloc.cli import (
    amend,
    audit,
    backup,
    control,
    copy,
    delete,
    demo,
    design,
    export,
    monitor,
    plan,
    replay,
    results,
    run,
    running,
    schema,
    send,
    serve,
    ship,
    simulate,
    status,
    upgrade,
)
from stream_alloc.errors import KafkaUnavailable, UserError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    # Help holds square brackets, and a pretty traceback could show a secret.
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for command in (
    demo.demo,
    design.init,
    design.check,
    simulate.simulate,
    plan.plan,
    replay.replay,
    serve.serve,
    run.run,
    running.worker,
    running.create_topics,
    send.send,
    control.close_batch,
    control.withdraw,
    control.reinstate,
    control.pause,
    control.resume,
    control.restart,
    amend.amend,
    control.finish,
    ship.ship,
    control.correct,
    control.exclude,
    control.include,
    status.status,
    results.results,
    export.export,
    audit.audit,
    backup.backup,
    backup.restore,
    backup.salvage,
    copy.copy,
    upgrade.upgrade,
    delete.delete,
    monitor.monitor,
    schema.schema,
):
    # Or a negative outcome would be taken for an option.
    settings = {"ignore_unknown_options": True} if command is control.correct else None
    # Given outright, since the list of commands would cut a long one short.
    summary = (command.__doc__ or "").partition("\n")[0]
    app.command(context_settings=settings, short_help=summary)(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"stream-alloc {version('stream-alloc')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Assign treatments as subjects arrive, and stop giving out the worse ones.

    An option such as --web-port can also be set as STREAM_ALLOC_WEB_PORT, except for --id,
    --restart, --correct, --roll-out, --everyone, --yes, --to-state, --to-broker, --erase and
    --as-is.
    """


def _may_have_forgotten_state(group: Any, arguments: list[str]) -> bool:
    parameters = getattr(group.commands.get(arguments[0]), "params", ())
    takes_state = any("--state" in each.opts for each in parameters)
    return takes_state and not any(word.startswith("--broker") for word in arguments)


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    group: Any = typer.main.get_command(app)
    # A standing id would silence every later control event, and a typed --broker or --state
    # beats the other's variable.
    # What cannot be undone is never done because of a variable.
    typed_only = {"--id", "--restart", "--correct", "--roll-out", "--everyone", "--yes"}
    typed_only |= {"--to-state", "--to-broker", "--erase", "--as-is"}
    typed_only |= {"--state" for word in arguments if word.startswith("--broker")}
    typed_only |= {"--broker" for word in arguments if word.startswith("--state")}
    for subcommand in group.commands.values():
        for parameter in subcommand.params:
            flag = parameter.opts[0]
            # `amend` asks only at a terminal, and released scripts may answer it by the variable.
            is_exempt = (subcommand.name, flag) == ("amend", "--yes")
            if flag.startswith("--") and (flag not in typed_only or is_exempt):
                parameter.envvar = "STREAM_ALLOC_" + flag[2:].upper().replace("-", "_")
    logging.root.addHandler(notes := logging.StreamHandler())
    try:
        group(arguments, prog_name="stream-alloc")
    except UserError as error:
        typer.echo(f"error: {error}", err=True)
        if isinstance(error, KafkaUnavailable) and _may_have_forgotten_state(group, arguments):
            typer.echo("If the experiment is in a state folder, give --state DIR.", err=True)
        sys.exit(2)
    finally:
        logging.root.removeHandler(notes)
