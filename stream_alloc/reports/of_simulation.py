"""The report of a simulation."""

from statistics import fmean

from stream_alloc.experiment import Experiment
from stream_alloc.presentation.numbers import number, percent, whole, with_error
from stream_alloc.presentation.words import plural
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
    "regret": "Regret against the bin’s best",
    "individual_regret": "Regret against each subject’s best",
    "suboptimal_subjects": "Subjects not given their best",
    "out_of_sample_regret": "Regret of one more subject, afterwards",
    "decided": "Share of bins decided",
    "best_eliminated": "Share of bins that lost their best",
}


def findings(result: Simulation) -> ReportText:
    design, even = result.policies["design"], result.policies.get("even_split")
    headline = f"This design ends with one treatment in {percent(design.decided.mean)} of bins"
    summary = [
        f"About {whole(design.suboptimal_subjects.mean)} of {whole(result.subjects.mean)} subjects "
        f"do not get the treatment that is best for them. A bin is down to one treatment by the "
        f"end {percent(design.decided.mean)} of the time, and loses its best treatment "
        f"{percent(design.best_eliminated.mean)} of the time."
    ]
    if even and even.regret.mean:
        saved = 1 - design.regret.mean / even.regret.mean
        headline = "This design does little or no better than an even split"
        if saved >= 0.05:
            headline = f"This design saves {percent(saved)} of the welfare that an even split loses"
        summary.append(
            f"An even split has a regret of {number(even.regret.mean)}, and gives "
            f"{whole(even.suboptimal_subjects.mean)} subjects a worse treatment."
        )
    elif even:
        headline = "The treatments are equally good in this scenario, so no design can gain"
    rows = [
        [meaning, *(with_error(getattr(each, measure)) for each in result.policies.values())]
        for measure, meaning in _MEASURES.items()
    ]
    return ReportText(
        headline=headline,
        basis=f"{plural(result.runs, 'run')} (seed {result.seed}) of a made-up scenario.",
        figures=[
            KeyFigure(number(design.regret.mean), "regret: the welfare lost while learning"),
            KeyFigure(whole(design.suboptimal_subjects.mean), "subjects get a worse treatment"),
            KeyFigure(percent(design.decided.mean), "of bins end with one treatment"),
        ],
        summary=summary,
        cautions=["These figures are only as good as the scenario. Try less hopeful ones too."],
        listings=[
            Listing(
                "The measures",
                ["", *(POLICY_NAMES[name] for name in result.policies)],
                rows,
                "Means over runs, ± their standard errors. UCB1 and Beta-Thompson are textbook "
                "methods that seek the best mean and never eliminate a treatment.",
            )
        ],
    )


def pictures(
    experiment: Experiment, world: World, result: Simulation, processes: int | None
) -> Pictures:
    tracer = Tracer(experiment, world, result.runs, result.seed)
    traced = tracer.pictures(strategies(len(result.policies) > 1), processes)
    caption = (
        "Each bin has the colour of the treatment that is truly best there at the end. It is "
        f"strong where most of {plural(tracer.runs, 'run')} ended with that one alone."
    )
    truth, names = world.truths[-1], experiment.treatments
    gaps = truth.gaps

    def tile(bin: int, label: str) -> Tile:
        """A world has every bin where they are few enough to draw."""
        if not truth.shares[bin] or not gaps[bin].any():
            return Tile(label, None, False, "All level" if truth.shares[bin] else "No subjects")
        best = int(gaps[bin].argmin())
        found = fmean(run.decided[bin] and run.recommended[bin] == best for run in tracer.design)
        text = f"“{names[best]}” is best; left alone in {percent(found)} of runs"
        return Tile(label, best, found >= 0.5, text)

    bests = zip(world.bins, gaps.argmin(axis=1).tolist(), truth.shares.tolist(), strict=True)
    leads = (Lead(*best) for best, gap in zip(bests, gaps.max(axis=1), strict=True) if gap)
    traced = with_map(traced, experiment, tile, caption)
    return or_map_of_parts(traced, experiment, leads, "is truly best")
