"""The options of the commands that simulate or report."""

from pathlib import Path
from typing import Annotated

import typer


def _check_report(path: Path | None) -> Path | None:
    if path is not None:
        from stream_alloc.files.writing import check_destination

        check_destination(path, (".html", ".htm"))
    return path


Report = Annotated[
    Path | None,
    typer.Option(metavar="FILE.html", callback=_check_report, help="Also write a page to share."),
]
Runs = Annotated[int, typer.Option(min=1, max=100_000, help="How many times to run it.")]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same figures.")]
Processes = Annotated[
    int | None,
    typer.Option(min=1, max=1024, help="How many processes to use. [default: one a core]"),
]
BatchSize = Annotated[
    int | None,
    typer.Option(min=1, max=10**12, help="Subjects in a batch. [default: 1% of them all]"),
]
Delay = Annotated[
    int | None, typer.Option(min=0, help="Batches until an outcome comes. [default: the deadline]")
]
