"""A progress bar on standard error, which leaves standard output to the result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress


@contextmanager
def progress_bar(
    description: str, total: int, *, hidden: bool = False
) -> Iterator[Callable[..., None]]:
    """Show a progress bar while the block runs, and yield a function that advances it by one.

    The function may be given an estimate so far, which then stands in place of the description.
    """
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=console, disable=hidden) as progress:
        task = progress.add_task(description, total=total)
        yield lambda estimate=None: progress.update(task, advance=1, description=estimate)
