"""The `demo` command, which shows a whole experiment without any set-up."""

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
            "This is a made-up trial of two blood pressure drugs against usual care. Patients "
            f"arrive in {BATCHES} batches of {BATCH_SIZE}. Each result comes back 1 to 3 batches "
            "later, and a few never do.\n\nUnlike an ordinary A/B test, this trial learns as it "
            "goes. It groups the patients by age and sex, and within each group it drops a "
            "treatment as soon as that treatment is clearly worse. This is how each group ended:\n"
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
        f"\nBecause worse treatments were dropped early, the {result.subjects:,} patients' blood "
        f"pressure was {result.gain:.1f} mmHg lower on average than if they had been split evenly "
        "to the end. Knowing every patient's best treatment from the start would have made it "
        f"{result.possible_gain:.1f} mmHg lower, so the trial got "
        f"{result.gain / result.possible_gain:.0%} of the possible benefit.\n\n"
        "The trial's own answer follows. It calls the patients subjects.\n"
    )
    answer = of_results.findings(EXPERIMENT, results)
    print_findings(replace(answer, summary=[], listings=[], cautions=[]))
    console.print("To design your own experiment, run: stream-alloc init")


def _table(result: "Demo") -> "Table":
    from rich import box
    from rich.table import Table

    went = {(event["bin"], event["treatment"]): event["batch"] for event in result.eliminations}
    headings = ["Group", *result.status[0]["treatments"]]
    table = Table(
        *headings, box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0), show_edge=False, pad_edge=False
    )
    for status in result.status:
        cells = []
        for treatment in status["treatments"]:
            if (status["bin"], treatment) in went:
                cells.append(f"dropped, batch {went[status['bin'], treatment]}")
            else:
                cells.append("BEST HERE" if treatment == status["recommended"] else "not ruled out")
        table.add_row(status["bin"], *cells)
    return table
