"""The report of a plan."""

from collections.abc import Iterator
from dataclasses import replace
from math import hypot

from stream_alloc.experiment import Experiment
from stream_alloc.planning.assumptions import AssumedWorld, best_mean
from stream_alloc.planning.forecast import Forecast, sample_shares, single_bin
from stream_alloc.planning.plan import ENOUGH, Plan, Planner
from stream_alloc.policy import Bins
from stream_alloc.presentation.numbers import number, percent, whole, with_error
from stream_alloc.presentation.words import plural
from stream_alloc.reports.content import KeyFigure, Listing, Pictures, ReportText, Tile
from stream_alloc.reports.maps import with_map
from stream_alloc.reports.tracing import Tracer
from stream_alloc.simulation.performance import strategies

_HEADLINES = {
    "large_enough": "This experiment is large enough to find a difference of {}",
    "doubtful": "This experiment may be too small to find a difference of {}",
    "too_small": "This experiment is too small to decide anything about a difference of {}",
}
_NOTABLE = 0.2  # of an even split's regret
_HEADINGS = ("Chance of a decision", "Subjects until then", "Batches until then", "Regret")


def findings(experiment: Experiment, plan: Plan) -> ReportText:
    premise, design = plan.premise, plan.design
    median = design.subjects_until_decision.median
    return ReportText(
        headline=_headline(plan).format(number(premise.difference, 6)),
        basis=(
            f"{plural(plan.runs, 'run')} (seed {plan.seed}) of "
            f"{plural(premise.subjects, 'subject')} in {plural(design.bins, 'bin')}, "
            f"in batches of {premise.batch_size:,}. Outcomes come "
            f"{plural(premise.delay, 'batch')} late."
        ),
        figures=[
            KeyFigure(
                percent(design.chance_of_decision), "chance that a bin ends with one treatment"
            ),
            KeyFigure(_wait(design, median), "subjects until a decision, typically"),
            KeyFigure(
                number(design.regret.mean),
                f"regret; an even split has {number(plan.even_split_regret)}",
            ),
        ],
        summary=[*_expectations(plan), *_alternatives(plan), *_best_delay(plan)],
        cautions=[*_assumptions(experiment, plan), *(f"{note}." for note in plan.notes)],
        listings=list(_listings(plan)),
    )


def pictures(planner: Planner, plan: Plan, processes: int | None) -> Pictures:
    [share] = sample_shares(planner.shares, 1)
    experiment = single_bin(planner.design, share)
    world = AssumedWorld(experiment, plan.premise, share)
    traced = Tracer(experiment, world, plan.runs, plan.seed).pictures(strategies(True), processes)
    if world.share_followed < 1:
        alone = f"One typical bin, with {percent(share)} of the subjects. "
        traced = replace(traced, captions={k: alone + text for k, text in traced.captions.items()})
    others = (f"Other {number}" for number in range(1, len(experiment.treatments)))
    traced = replace(traced, treatments=["The better treatment", *others])
    # A bin needs about as many subjects of its own as the typical one, whatever its share.
    premise, median = plan.premise, plan.design.subjects_until_decision.median
    waiting = premise.delay * premise.batch_size
    bins = Bins(planner.design)

    def tile(bin: int, label: str) -> Tile:
        its_share = bins.share(bin)
        enough = bool(
            median and (premise.subjects - waiting) * its_share >= (median - waiting) * share
        )
        text = f"About {whole(premise.subjects * its_share)} subjects: "
        text += "likely to decide" if enough else "unlikely to decide"
        return Tile(label, 0 if enough else None, enough, text)

    caption = (
        "Blue bins expect enough subjects for roughly an even chance of a decision, or better."
    )
    return with_map(traced, planner.design, tile, caption)


def _headline(plan: Plan) -> str:
    saved = 1 - plan.design.regret.mean / plan.even_split_regret
    if plan.verdict != "large_enough" and plan.design.allocation == "pooled" and saved > _NOTABLE:
        return (
            f"“pooled” would save {percent(saved)} of what an even split loses to a difference of "
            "{}, though a bin may never confirm it"
        )
    if plan.verdict != "large_enough" and plan.design.allocation == "thompson":
        turns = (each for each in plan.policies if each.allocation == "turns")
        if any(each.chance_of_decision >= ENOUGH for each in turns):
            return "“thompson” may never confirm a difference of {}, though “turns” would"
    return _HEADLINES[plan.verdict]


def _expectations(plan: Plan) -> Iterator[str]:
    design, subjects = plan.design, plan.design.subjects_until_decision
    dropped = ""
    if design.chance_of_elimination > design.chance_of_decision:
        dropped = f", and that it has dropped any, {percent(design.chance_of_elimination)}"
    yield (
        f"By {plan.premise.subjects:,} subjects, the chance that a bin is down to one treatment is "
        f"{percent(design.chance_of_decision)}{dropped}. The expected regret is "
        f"{with_error(design.regret)}, against {number(plan.even_split_regret)} for an even split."
    )
    if subjects.mean is not None:
        yield (
            f"A decision is expected after {whole(subjects.mean)} subjects in all, or "
            f"{whole(design.batches_until_decision.mean)} batches. Half the time it comes by "
            f"{whole(subjects.median)}, and 9 times in 10 by {whole(subjects.nine_in_ten)}."
        )
    if plan.premise.delay >= plan.premise.batches:
        yield "The last subject arrives before the first outcome, so no subject gains anything."


def _alternatives(plan: Plan) -> Iterator[str]:
    design = plan.design
    quickest = max(plan.policies, key=lambda each: each.chance_of_decision)
    if quickest.chance_of_decision > design.chance_of_decision + 0.1:
        chance = percent(quickest.chance_of_decision)
        yield f"{_policy(quickest)} would raise the chance of a decision to {chance}."
    elif design.subjects_until_decision.mean is None:
        for each in plan.policies:
            if (each.rule, each.allocation) == ("anytime", "turns") and each is not design:
                needed = _wait(each, each.subjects_until_decision.median)
                yield f"{_policy(each)} would typically decide after {needed} subjects."
    kindest = min(plan.policies, key=lambda each: each.regret.mean)
    if kindest.regret.mean < 0.9 * design.regret.mean and not _is_level(kindest, design):
        # Of those that are about as kind, the one that also decides.
        close = [each for each in plan.policies if each != design and _is_level(each, kindest)]
        kindest = max(close, key=lambda each: (each.chance_of_decision, each.rule == "anytime"))
        yield f"{_policy(kindest)} would cut the regret to {number(kindest.regret.mean)}" + (
            f", but the chance of a decision to {percent(kindest.chance_of_decision)}."
            if kindest.chance_of_decision < design.chance_of_decision - 0.1
            else "."
        )
    fewest = plan.bin_counts[0]
    if fewest.bins == 1 < design.bins and fewest.regret.mean < design.regret.mean:
        cost = (design.regret.mean - fewest.regret.mean) / plan.premise.subjects
        yield (
            f"With one bin, the chance of a decision is {percent(fewest.chance_of_decision)}. The "
            f"{design.bins:,} bins repay their slower learning only if fitting treatments to "
            f"them gains more than {number(cost, 2)} a subject."
        )


def _best_delay(plan: Plan) -> Iterator[str]:
    for best in (each for each in plan.delays if each.delay == plan.best_delay):
        level = [
            str(each.delay)
            for each in plan.delays
            if each is not best and _is_level(each.forecast, best.forecast)
        ]
        by_bound = plan.best_delay_by_bound
        yield (
            f"The best delay is {plural(best.delay, 'batch')}, with a regret of "
            f"{number(best.forecast.regret.mean)}."
            + (f" These runs cannot tell it from {' or '.join(level)}." if level else "")
            + ("" if by_bound is None else f" The paper’s bound is smallest at {by_bound}.")
        )


def _assumptions(experiment: Experiment, plan: Plan) -> Iterator[str]:
    premise = plan.premise
    best = best_mean(experiment, premise.baseline, premise.difference)
    contrast = (
        f"a mean outcome of {number(best, 10)}, and the others {number(premise.baseline, 10)}"
    )
    if experiment.welfare.kind == "variance":
        contrast = f"a variance that is {number(premise.difference, 6)} below the others’"
    yield f"The plan assumes no missing outcomes, and in every bin one treatment with {contrast}."
    if premise.sd is None:
        yield (
            "Every outcome is taken to be at one end of its range, as with yes or no. If yours "
            "vary less, give --sd: you may need far fewer subjects."
        )
    if plan.design.bins > 1:
        yield "A bin’s share of subjects is as stated, or follows its width. Rare bins take longer."
    if plan.design.bins > 1 and plan.design.allocation == "pooled":
        yield (
            "For “pooled” this is the best case: the same treatment is best everywhere, and the "
            "covariates cost nothing. To see what they cost and gain, use simulate."
        )


def _listings(plan: Plan) -> Iterator[Listing]:
    def row(each: Forecast, *names: str) -> list[str]:
        return [
            names[0] + " (this design)" * (each is plan.design),
            *names[1:],
            percent(each.chance_of_decision),
            _wait(each, each.subjects_until_decision.median),
            whole(each.batches_until_decision.median),
            with_error(each.regret),
        ]

    yield Listing(
        "Rules and allocations",
        ("Rule, allocation", *_HEADINGS),
        [row(each, f"{each.rule}, {each.allocation}") for each in plan.policies],
        "Waits are medians, and may lie past the planned end. Regret stops at the planned end.",
    )
    if len(plan.bin_counts) > 1:
        yield Listing(
            "Numbers of bins",
            ("Bins", *_HEADINGS),
            [row(each, f"{each.bins:,}") for each in plan.bin_counts],
            "This is only the cost of more bins. They gain where their best treatments differ.",
        )
    if plan.delays:
        yield Listing(
            "Delays",
            ("Delay", "Noise range", "SD", "Bound", *_HEADINGS),
            [
                row(e.forecast, str(e.delay), *map(number, (e.noise_range, e.sd, e.relative_bound)))
                for e in plan.delays
            ],
            "The paper’s bound has an unknown constant, so it is shown relative to its smallest."
            if plan.best_delay_by_bound is not None
            else "",
        )


def _wait(forecast: Forecast, subjects: float | None) -> str:
    if subjects is None:
        return "over a billion" if forecast.allocation in ("turns", "random") else "past the end"
    return whole(subjects)


def _policy(forecast: Forecast) -> str:
    return f"The rule “{forecast.rule}” with the allocation “{forecast.allocation}”"


def _is_level(one: Forecast, other: Forecast) -> bool:
    error = hypot(one.regret.standard_error or 0, other.regret.standard_error or 0)
    return abs(one.regret.mean - other.regret.mean) <= 2 * error
