"""Builds the report of `simulate`: what a design costs in a made-up scenario."""

from statistics import fmean

from stream_alloc.experiment import Experiment
from stream_alloc.presentation.numbers import number, percent, whole, with_error
from stream_alloc.presentation.words import plural
from stream_alloc.reports import terms
from stream_alloc.reports.content import (
    POLICY_NAMES,
    KeyFigure,
    Listing,
    Pictures,
    ReportText,
    Tile,
)
from stream_alloc.reports.maps import Lead, or_map_of_parts, with_map
from stream_alloc.reports.tracing import Tracer
from stream_alloc.simulation.performance import Simulation, strategies
from stream_alloc.simulation.world import World

_MEASURES = {
    "regret": "Regret against the best treatment for each bin",
    "individual_regret": "Regret against the best treatment for each subject",
    "suboptimal_subjects": "Subjects who did not get their own best treatment",
    "out_of_sample_regret": "Regret of one new subject who gets the final recommendation",
    "decided": "Share of bins that end with one treatment",
    "best_eliminated": "Share of bins that wrongly drop their best treatment",
}
ABOUT_THE_FIGURES = "Each figure is the mean over the runs, ± its standard error."
ABOUT_THE_RIVALS = (
    "An even split is an ordinary A/B test. UCB1 and Beta-Thompson are textbook methods that "
    "favour the treatment with the best mean so far, and never drop a treatment for good."
)


def basis(experiment: Experiment, result: Simulation) -> str:
    """Say what was simulated."""
    return (
        f"These figures come from {plural(result.runs, 'simulated run')} (seed {result.seed}) of "
        f"a made-up scenario with {whole(result.subjects.mean)} subjects. "
        f"{terms.explain_bins(experiment)}"
    )


def findings(experiment: Experiment, result: Simulation) -> ReportText:
    """Write the text and the table of a simulation's page."""
    design, even = result.policies["design"], result.policies.get("even_split")
    decided = percent(design.decided.mean)
    headline = f"This design settles on one treatment in {decided} of the groups of subjects"
    summary = [
        f"About {whole(design.suboptimal_subjects.mean)} of {whole(result.subjects.mean)} subjects "
        f"do not get the treatment that is best for them. By the end, {decided} of bins have only "
        f"one treatment left, and {percent(design.best_eliminated.mean)} of bins have wrongly "
        "dropped their best treatment.",
        terms.explain_regret(experiment),
    ]
    if even and even.regret.mean:
        saved = 1 - design.regret.mean / even.regret.mean
        headline = "This design does little or no better than splitting subjects evenly"
        if saved >= 0.05:
            headline = (
                f"This design avoids {percent(saved)} of what an even split loses by giving worse "
                "treatments"
            )
        summary.append(
            f"This design has a regret of {number(design.regret.mean)}. Splitting subjects evenly "
            f"has a regret of {number(even.regret.mean)}, and gives "
            f"{whole(even.suboptimal_subjects.mean)} subjects a worse treatment than their best."
        )
    elif even:
        headline = "The treatments are equally good in this scenario, so no design can gain"
    rows = [
        [meaning, *(with_error(getattr(each, measure)) for each in result.policies.values())]
        for measure, meaning in _MEASURES.items()
    ]
    return ReportText(
        headline=headline,
        basis=basis(experiment, result),
        figures=[
            KeyFigure(
                number(design.regret.mean), "regret: the total cost of giving worse treatments"
            ),
            KeyFigure(whole(design.suboptimal_subjects.mean), "subjects get a worse treatment"),
            KeyFigure(percent(design.decided.mean), "of bins end with one treatment"),
        ],
        summary=summary,
        cautions=[
            "These figures are only as realistic as the scenario that you wrote. Also try a less "
            "hopeful one, for example with smaller differences between the treatments.",
            *(f"{note}." for note in result.notes),
        ],
        listings=[
            Listing(
                "The figures in full",
                ["", *(POLICY_NAMES[name] for name in result.policies)],
                rows,
                f"{ABOUT_THE_FIGURES} {ABOUT_THE_RIVALS}" if even else ABOUT_THE_FIGURES,
            )
        ],
    )


def pictures(
    experiment: Experiment, world: World, result: Simulation, processes: int | None
) -> Pictures:
    """Repeat some of the runs, to draw the charts and the map."""
    tracer = Tracer(experiment, world, result.runs, result.seed)
    traced = tracer.pictures(strategies(len(result.policies) > 1), processes)
    caption = (
        "Each bin has the colour of the treatment that is truly best there at the end. A strong "
        f"colour means that at least half of {plural(tracer.runs, 'run')} ended with only that "
        "treatment left."
    )
    truth, names = world.truths[-1], experiment.treatments
    gaps = truth.gaps

    def tile(bin: int, label: str) -> Tile:
        # Where bins are few enough to draw, the world has all of them, in their own order.
        if not truth.shares[bin] or not gaps[bin].any():
            text = "The treatments are equally good" if truth.shares[bin] else "No subjects"
            return Tile(label, None, False, text)
        best = int(gaps[bin].argmin())
        found = fmean(run.decided[bin] and run.recommended[bin] == best for run in tracer.design)
        text = f"“{names[best]}” is best, and is the only one left in {percent(found)} of runs"
        return Tile(label, best, found >= 0.5, text)

    bests = zip(world.bins, gaps.argmin(axis=1).tolist(), truth.shares.tolist(), strict=True)
    leads = (Lead(*best) for best, gap in zip(bests, gaps.max(axis=1), strict=True) if gap)
    traced = with_map(traced, experiment, tile, caption)
    return or_map_of_parts(traced, experiment, leads, "is truly best")
