"""Reads a command line as `stream-alloc` would, without running it."""

import typer

from stream_alloc.cli import app


def parse(words):
    """The command's parameters by name. Raises if the command or an option is wrong."""
    name, *rest = words
    group = typer.main.get_command(app)
    if name in ("--help", "--version"):
        return {}
    command = group.commands[name]
    return {} if "--help" in rest else command.make_context(name, rest).params
