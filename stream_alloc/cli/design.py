"""The commands that write and check an experiment file."""

from pathlib import Path
from typing import Annotated

import typer

from stream_alloc.cli.options import AsJson, ExperimentFile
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


def check(path: ExperimentFile, as_json: AsJson = False) -> None:
    """Validate an experiment file and list its bins."""
    import json

    from stream_alloc.engine.editions import advise_on_edition, policy_of
    from stream_alloc.experiment import Experiment
    from stream_alloc.policy import Bins
    from stream_alloc.policy.paper import PaperRule

    experiment = Experiment.load(path)
    bins, policy = Bins(experiment), policy_of(experiment)
    advise_on_edition(experiment)
    labels = [bins.label(bin) for bin in range(len(bins))]
    warnings = []
    if experiment.elimination.rule == "paper":
        rule = PaperRule(experiment, policy.welfare)
        stuck = sum(not rule.can_eliminate(bin) for bin in range(len(bins)))
        if stuck:
            warnings.append(
                f'rule "paper" can never eliminate in {stuck:,} of {len(bins):,} bins with '
                f"{experiment.expected_subjects:,} subjects: its threshold is wider than any "
                'possible gap, so this is an even split. Try rule "anytime".'
            )
    if as_json:
        report = {
            "name": experiment.name,
            "treatments": experiment.treatments,
            "deadline_batches": experiment.deadline_batches,
            "bins": labels,
            "warnings": warnings,
            "definition": experiment.model_dump(mode="json"),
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
        *(f"Warning: {warning}" for warning in warnings),
    ]
    typer.echo("\n".join(lines))
