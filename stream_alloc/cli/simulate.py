"""The `simulate` command, which tries a design in a made-up world."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stream_alloc.cli.study_options import Report

if TYPE_CHECKING:
    from rich.table import Table

    from stream_alloc.simulation.performance import Performance, Simulation
    from stream_alloc.simulation.runner import Measure


def simulate(
    path: Annotated[Path, typer.Argument(metavar="EXPERIMENT", help="The experiment file.")],
    scenario: Annotated[Path, typer.Argument(help="The scenario file, which describes the world.")],
    runs: Annotated[int, typer.Option(min=1, max=100_000, help="Runs of each policy.")] = 400,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same figures.")] = 0,
    baselines: Annotated[
        bool, typer.Option(help="Also run an even split, UCB1 and Beta-Thompson.")
    ] = True,
    processes: Annotated[int | None, typer.Option(min=1, help="Default: one a core.")] = None,
    report: Report = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Try a design in a made-up world, before anyone is treated."""
    import json
    from dataclasses import asdict

    from rich.console import Console

    from stream_alloc.cli.progress import progress_bar
    from stream_alloc.experiment import Experiment
    from stream_alloc.presentation.numbers import number
    from stream_alloc.reports import of_simulation, terms
    from stream_alloc.simulation.performance import compare, strategies
    from stream_alloc.simulation.scenario import Scenario
    from stream_alloc.simulation.synthetic import SyntheticWorld

    experiment = Experiment.load(path)
    world = SyntheticWorld(experiment, Scenario.load(scenario))
    rivals = strategies(baselines)
    if report:
        from stream_alloc.reports.tracing import trace_size

        trace_size(world)  # refuses before the runs, not after them
    with progress_bar("Runs", runs * len(rivals), hidden=as_json) as advance:

        def show(regret: float) -> None:
            advance(f"Regret so far: {number(regret)}")

        result = compare(experiment, world, rivals, runs, seed, processes, show)
    if report:
        from stream_alloc.reports.page import write_report

        pictures = of_simulation.pictures(experiment, world, result, processes)
        findings = of_simulation.findings(experiment, result)
        write_report(report, "Simulation", experiment, findings, pictures)
    if as_json:
        typer.echo(json.dumps(asdict(result), indent=2))
        return
    console = Console(highlight=False, markup=False, emoji=False)
    console.print(f"{of_simulation.basis(experiment, result)}\n")
    console.print(f"{terms.explain_regret(experiment)}\n")
    console.print(_table(result))
    console.print(f"\n{of_simulation.ABOUT_THE_FIGURES}")
    if baselines:
        console.print(of_simulation.ABOUT_THE_RIVALS)
    for note in result.notes:
        console.print(f"\n{note}.")


def _table(result: "Simulation") -> "Table":
    from rich import box
    from rich.table import Table

    from stream_alloc.presentation.numbers import with_error
    from stream_alloc.reports.content import POLICY_NAMES

    table = Table("", box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for name in result.policies:
        table.add_column(POLICY_NAMES[name], justify="right", no_wrap=True)
    columns = [_measures(performance) for performance in result.policies.values()]
    for row in columns[0]:
        table.add_row(row, *(with_error(column[row]) for column in columns))
    return table


def _measures(performance: "Performance") -> dict[str, "Measure"]:
    return {
        "Regret against each bin's best": performance.regret,
        "Regret against each subject's best": performance.individual_regret,
        "Subjects not given their best": performance.suboptimal_subjects,
        **{
            f"Given {name} where it is not best": measure
            for name, measure in performance.suboptimal_assignments.items()
        },
        "Regret of one new subject afterwards": performance.out_of_sample_regret,
        "Share of bins with one treatment left": performance.decided,
        "Share of bins that dropped their best": performance.best_eliminated,
    }
