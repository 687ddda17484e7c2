"""The `schema` command, which prints the events' formal descriptions."""

import json
from pathlib import Path
from typing import Annotated

import typer

from stream_alloc.errors import UserError


def schema(
    name: Annotated[
        str | None,
        typer.Argument(
            metavar="[NAME]", help="An event's type, experiment or asyncapi. [default: all]"
        ),
    ] = None,
    folder: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write each one to DIR/NAME.json.")
    ] = None,
) -> None:
    """Print JSON Schema for the events and the experiment file, and an AsyncAPI document."""
    from stream_alloc.schemas import all_documents

    documents = all_documents()
    if name is not None:
        if name not in documents:
            raise UserError(f"there is no schema {name!r}; choose from {', '.join(documents)}")
        documents = {name: documents[name]}
    if folder is None:
        typer.echo(json.dumps(documents if name is None else documents[name], indent=2))
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for each, document in documents.items():
            path = folder / f"{each}.json"
            path.write_text(json.dumps(document, indent=2) + "\n")
            typer.echo(f"Wrote {path}")
    except OSError as error:
        raise UserError(f"{error.filename or folder}: {error.strerror}") from None
