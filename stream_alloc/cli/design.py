"""The commands that write and check an experiment file."""

from pathlib import Path
from typing import Annotated

import typer

from stream_alloc.errors import UserError


def init(
    path: Annotated[Path, typer.Argument(help="The file to write.")] = Path("experiment.toml"),
) -> None:
    """Write a starter experiment file."""
    from importlib.resources import files

    starter = files("stream_alloc.experiment").joinpath("starter.toml").read_bytes()
    try:
        with path.open("xb") as file:
            file.write(starter)
    except FileExistsError:
        raise UserError(f"{path} already exists; name another file") from None
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}") from None
    typer.echo(f"Wrote {path}. Edit it, then run: stream-alloc check {path}")


def check(
    path: Annotated[Path, typer.Argument(metavar="EXPERIMENT", help="The experiment file.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Validate an experiment file and list its bins."""
    import json

    from stream_alloc.experiment import Experiment
    from stream_alloc.policy import Bins, Policy

    experiment = Experiment.load(path)
    Policy(experiment)  # refuses a welfare that it cannot bound
    bins = Bins(experiment)
    labels = [bins.label(bin) for bin in range(len(bins))]
    if as_json:
        report = {
            **experiment.model_dump(mode="json"),
            "deadline_batches": experiment.deadline_batches,
            "bins": labels,
        }
        typer.echo(json.dumps(report, indent=2))
        return
    outcome, elimination = experiment.outcome, experiment.elimination
    low, high = outcome.range
    error = f", error {elimination.error:g} per bin" if elimination.rule == "anytime" else ""
    missing = "ignored" if outcome.missing == "ignore" else f"counted as {outcome.missing:.15g}"
    lines = [
        f"{experiment.name} is valid.",
        f"Treatments:  {', '.join(experiment.treatments)}",
        f"Outcome:     {low:.15g} to {high:.15g}, {outcome.better} is better",
        f"Deadline:    batch b+{experiment.deadline_batches}; missing outcomes are {missing}",
        f"Welfare:     {experiment.welfare.kind}",
        f"Elimination: {elimination.rule}{error}",
        f"Allocation:  {experiment.allocation.method}",
        f"Bins:        {len(labels):,}",
        *(f"  {label}" for label in labels),
    ]
    typer.echo("\n".join(lines))
