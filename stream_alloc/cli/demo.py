"""The `demo` command."""

from typing import TYPE_CHECKING, Annotated

import typer

from stream_alloc.cli.options import AsJson
from stream_alloc.cli.terminal import print_findings

if TYPE_CHECKING:
    from rich.table import Table

    from stream_alloc.simulation.demo import Demo


def demo(
    seed: Annotated[int, typer.Option(min=0, help="Another seed gives other subjects.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Run a whole made-up experiment on the embedded engine."""
    import json
    from dataclasses import replace

    from rich.console import Console

    from stream_alloc import Engine
    from stream_alloc.cli.progress import progress_bar
    from stream_alloc.reports import of_results
    from stream_alloc.simulation.demo import BATCH_SIZE, BATCHES, EXPERIMENT, run_demo

    console = Console(highlight=False, markup=False)
    if not as_json:
        console.print(
            f"A made-up blood pressure trial: {BATCHES} batches of {BATCH_SIZE} subjects, binned "
            "by age and sex. Outcomes come 1 to 3 batches late, and some never do.\n"
        )
    engine = Engine(EXPERIMENT, secret=f"the demo's secret, number {seed}")
    with progress_bar("Batches", BATCHES + EXPERIMENT.deadline_batches, hidden=as_json) as advance:
        result = run_demo(engine, seed, advance)
        results = engine.results()
    if as_json:
        fields = ("subjects", "gain", "possible_gain", "eliminations", "status")
        found = {name: getattr(result, name) for name in fields} | {"results": results}
        typer.echo(json.dumps(found, indent=2))
        return
    console.print(_table(result))
    console.print(
        f"\nWelfare gained over an even split: blood pressure {result.gain:.1f} mmHg lower per "
        f"subject, across {result.subjects:,} subjects. That is "
        f"{result.gain / result.possible_gain:.0%} of what knowing each subject's best treatment "
        "from the start would have gained.\nDesign your own with: stream-alloc init\n"
    )
    answer = of_results.findings(EXPERIMENT, results)
    cited = [each for each in answer.listings if each.title in " ".join(answer.summary)]
    print_findings(replace(answer, listings=cited, cautions=[]))


def _table(result: "Demo") -> "Table":
    from rich import box
    from rich.table import Table

    went = {(event["bin"], event["treatment"]): event["batch"] for event in result.eliminations}
    table = Table("Bin", *result.status[0]["treatments"], box=box.SIMPLE_HEAD, pad_edge=False)
    for status in result.status:
        cells = []
        for treatment in status["treatments"]:
            if (status["bin"], treatment) in went:
                cells.append(f"out in batch {went[status['bin'], treatment]}")
            else:
                cells.append("RECOMMENDED" if treatment == status["recommended"] else "still in")
        table.add_row(status["bin"], *cells)
    return table
