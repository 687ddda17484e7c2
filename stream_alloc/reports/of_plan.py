"""Builds the report of `plan`: whether an experiment is large enough, and what it will cost."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from math import hypot

from stream_alloc.experiment import Experiment
from stream_alloc.planning.assumptions import AssumedWorld, best_mean
from stream_alloc.planning.forecast import Forecast, sample_shares, single_bin
from stream_alloc.planning.plan import Plan, Planner
from stream_alloc.planning.power import ENOUGH
from stream_alloc.policy import Bins
from stream_alloc.presentation.numbers import number, percent, whole, with_error
from stream_alloc.presentation.words import plural
from stream_alloc.reports import terms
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
_HEADINGS = ("Chance of a decision", "Subjects needed", "Batches needed", "Regret")
_MEANINGS = {  # of each rule and allocation
    "anytime": "is valid at any sample size",
    "asymptotic": "is an approximation for large samples",
    "paper": "is the original, very cautious one",
    "turns": "keeps the treatments’ counts in step",
    "random": "draws each treatment independently",
    "thompson": "favours the treatments that are doing well",
    "pooled": "favours what has worked for similar subjects",
    "early": "also steers by outcomes before their deadline",
    "forget": "also follows a best treatment that changes",
}


def findings(experiment: Experiment, plan: Plan) -> ReportText:
    """Write the text and tables of a plan."""
    premise, design = plan.premise, plan.design
    return ReportText(
        headline=_headline(plan).format(number(premise.difference, 6)),
        basis=(
            f"These figures come from {plural(plan.runs, 'simulated run')} (seed {plan.seed}) of "
            f"{plural(premise.subjects, 'subject')} in {plural(design.bins, 'bin')}. "
            f"{terms.explain_bins(experiment)} Subjects arrive in batches of "
            f"{premise.batch_size:,}. {terms.explain_delay(premise.delay)}"
        ),
        figures=[
            *_chief_figures(experiment, plan),
            KeyFigure(
                number(design.regret.mean),
                "total cost of giving worse treatments (regret), against "
                f"{number(plan.even_split_regret)} for an even split",
            ),
        ],
        summary=[
            *_power(experiment, plan),
            *_expectations(experiment, plan),
            *_alternatives(plan),
            *_best_delay(plan),
            *_change(plan),
        ],
        cautions=[*_assumptions(experiment, plan), *(f"{note}." for note in plan.notes)],
        listings=list(_listings(plan)),
    )


def pictures(planner: Planner, plan: Plan, processes: int | None) -> Pictures:
    """Repeat some runs of one typical bin, to draw the charts and the map."""
    [share] = sample_shares(planner.shares, 1)
    experiment = single_bin(planner.design, share)
    world = AssumedWorld(experiment, plan.premise, share)
    traced = Tracer(experiment, world, plan.runs, plan.seed).pictures(strategies(True), processes)
    if world.share_followed < 1:
        alone = f"Only one typical bin is shown, which has {percent(share)} of the subjects. "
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
        "A bin is blue if it should get enough subjects to have about an even chance, or better, "
        "of deciding on one treatment."
    )
    return with_map(traced, planner.design, tile, caption)


def _headline(plan: Plan) -> str:
    saved = 1 - plan.design.regret.mean / plan.even_split_regret
    if plan.verdict != "large_enough" and plan.design.allocation == "pooled" and saved > _NOTABLE:
        return (
            f"The method “pooled” would avoid {percent(saved)} of what an even split loses to a "
            "difference of {}, but may never prove which treatment is best"
        )
    if plan.verdict != "large_enough" and plan.design.allocation == "thompson":
        chances = [each.chance_of_decision for each in plan.policies if each.allocation == "turns"]
        if max([*chances, plan.final_answer.power if plan.final_answer else 0]) >= ENOUGH:
            return "The method “thompson” may never prove a difference of {}, but “turns” would"
    return _HEADLINES[plan.verdict]


def _chief_figures(experiment: Experiment, plan: Plan) -> Iterator[KeyFigure]:
    design, final = plan.design, plan.final_answer
    if final and not experiment.allocation.is_adaptive:
        yield KeyFigure(percent(final.power), "chance that the final results show the best (power)")
        yield KeyFigure(whole(final.subjects_needed), f"subjects give a power of {percent(ENOUGH)}")
        return
    yield KeyFigure(
        percent(design.chance_of_decision), "chance that a bin decides on one treatment"
    )
    median = design.subjects_until_decision.median
    yield KeyFigure(_wait(design, median), "subjects are typically needed for that")


def _power(experiment: Experiment, plan: Plan) -> Iterator[str]:
    if not (final := plan.final_answer):
        return
    # The formula is an approximation, which is never certain, whatever it rounds to.
    chance = percent(min(final.power, 0.999))
    text = (
        f"With {plural(plan.premise.subjects, 'subject')}, the chance that the final results show "
        f"which treatment is best overall is {chance}. This is called the power."
    )
    if final.subjects_needed:
        text += f" A power of {percent(ENOUGH)} needs {plural(final.subjects_needed, 'subject')}."
    if experiment.allocation.is_adaptive:
        text += (
            f" These figures are for a fixed split. The method “{experiment.allocation.method}” "
            "gives fewer subjects to a treatment that is behind, so expect less power."
        )
    yield text


def _expectations(experiment: Experiment, plan: Plan) -> Iterator[str]:
    design, subjects = plan.design, plan.design.subjects_until_decision
    chances = (
        "While the experiment runs, each bin drops any treatment that is clearly worse. A bin "
        "reaches a decision when it has dropped every treatment but one. The chance of that within "
        f"your {plan.premise.subjects:,} subjects is {percent(design.chance_of_decision)}."
    )
    if design.chance_of_elimination > design.chance_of_decision:
        chance = percent(design.chance_of_elimination)
        chances += f" The chance that it drops at least one treatment is {chance}."
    yield chances
    if subjects.mean is not None:
        yield (
            f"On average, a bin decides once the whole experiment has had {whole(subjects.mean)} "
            f"subjects, or {whole(design.batches_until_decision.mean)} batches. Half the time it "
            f"decides by {whole(subjects.median)} subjects, and 9 times in 10 by "
            f"{whole(subjects.nine_in_ten)}."
        )
    yield (
        f"{terms.explain_regret(experiment)} This design’s expected regret is "
        f"{with_error(design.regret)}. An ordinary A/B test, which splits subjects evenly to the "
        f"end, would have {number(plan.even_split_regret)}."
    )
    if plan.premise.delay >= plan.premise.batches:
        yield (
            "The last subject arrives before the first outcome is known, so no subject in this "
            "experiment benefits from what it learns."
        )


def _alternatives(plan: Plan) -> Iterator[str]:
    """Point out other settings that would decide sooner or cost less."""
    design = plan.design
    quickest = max(plan.policies, key=lambda each: each.chance_of_decision)
    if quickest.chance_of_decision > design.chance_of_decision + 0.1:
        chance = percent(quickest.chance_of_decision)
        yield f"{_policy(quickest)} would raise the chance of a decision to {chance}."
    elif design.subjects_until_decision.mean is None:
        for each in plan.policies:
            if (each.rule, each.allocation) == ("anytime", "turns") and each is not design:
                needed = _wait(each, each.subjects_until_decision.median)
                yield f"{_policy(each)} would typically bring a decision after {needed} subjects."
    kindest = min(plan.policies, key=lambda each: each.regret.mean)
    if kindest.regret.mean < 0.9 * design.regret.mean and not _is_level(kindest, design):
        # Of those that are about as kind, the one that also decides.
        close = [each for each in plan.policies if each != design and _is_level(each, kindest)]
        kindest = max(close, key=lambda each: (each.chance_of_decision, each.rule == "anytime"))
        text = f"{_policy(kindest)} would cut the regret to {number(kindest.regret.mean)}"
        if kindest.chance_of_decision < design.chance_of_decision - 0.1:
            chance = percent(kindest.chance_of_decision)
            text += f", but the chance of a decision would fall to {chance}"
        yield f"{text}."
    fewest = plan.bin_counts[0]
    if fewest.bins == 1 < design.bins and fewest.regret.mean < design.regret.mean:
        cost = (design.regret.mean - fewest.regret.mean) / plan.premise.subjects
        yield (
            "If all subjects were in one bin, the chance of a decision would be "
            f"{percent(fewest.chance_of_decision)} and the regret would be lower. Your "
            f"{design.bins:,} bins are worth having only if giving each bin its own best treatment "
            f"gains more than {number(cost, 2)} for the average subject."
        )


def _best_delay(plan: Plan) -> Iterator[str]:
    for best in (each for each in plan.delays if each.delay == plan.best_delay):
        level = [
            str(each.delay)
            for each in plan.delays
            if each is not best and _is_level(each.forecast, best.forecast)
        ]
        text = (
            f"It is best to measure the outcome after {plural(best.delay, 'batch')}, which gives a "
            f"regret of {number(best.forecast.regret.mean)}."
        )
        if level:
            text += f" A delay of {' or '.join(level)} is too close for these runs to tell apart."
        if plan.best_delay_by_bound is not None:
            text += (
                " The formula for the worst case (“Bound” in the table) favours a delay of "
                f"{plan.best_delay_by_bound}."
            )
        yield text


def _change(plan: Plan) -> Iterator[str]:
    if not plan.with_change:
        return
    own, kindest = plan.with_change[0], min(plan.with_change, key=lambda each: each.regret.mean)
    text = (
        f"If another treatment became the best at batch {plan.change_at:,}, this design’s regret "
        f"would be {with_error(own.regret)}."
    )
    if not _is_level(own, kindest):
        text += f" Under “{_settings(kindest)}” it would be {with_error(kindest.regret)}."
    yield text


def _assumptions(experiment: Experiment, plan: Plan) -> Iterator[str]:
    premise = plan.premise
    best = best_mean(experiment, premise.baseline, premise.difference)
    contrast = (
        f"a mean outcome of {number(best, 10)} and all the others have "
        f"{number(premise.baseline, 10)}"
    )
    if experiment.welfare.kind == "variance":
        contrast = f"a variance that is {number(premise.difference, 6)} below the others’"
    yield (
        f"The plan assumes that no outcome goes missing, and that in every bin one treatment has "
        f"{contrast}."
    )
    if premise.mean_delay is not None:
        yield (
            "The plan assumes that outcomes come equally soon under every treatment, which is the "
            "best case for `early`. Use `simulate` to give each treatment its own delays."
        )
    if premise.sd is None:
        yield (
            "The plan assumes that every outcome is at one end of its range or the other, as with "
            "yes or no. If your outcomes vary less, give their standard deviation with --sd: you "
            "may need far fewer subjects."
        )
    if plan.design.bins > 1:
        yield (
            "The plan takes each bin’s share of the subjects from `bins.shares`, or else assumes "
            "that subjects are spread evenly over each covariate’s range or levels. A bin with "
            "fewer subjects takes longer to decide."
        )
    if plan.design.bins > 1 and plan.design.allocation == "pooled":
        yield (
            "This is the best case for the method “pooled”, because the plan assumes that the same "
            "treatment is best in every bin. Use `simulate` to see what your covariates cost and "
            "gain when that is not so."
        )


def _listings(plan: Plan) -> Iterator[Listing]:
    def row(each: Forecast, name: str, *details: str) -> list[str]:
        return [
            f"{name} (this design)" if each is plan.design else name,
            *details,
            percent(each.chance_of_decision),
            _wait(each, each.subjects_until_decision.median),
            whole(each.batches_until_decision.median),
            with_error(each.regret),
        ]

    rules = _explained(each.rule for each in plan.policies)
    allocations = _explained(
        key for each in plan.policies for key in (each.allocation, *each.options)
    )
    yield Listing(
        "Other settings that you could choose",
        ("Rule, allocation", *_HEADINGS),
        [row(each, _settings(each)) for each in plan.policies],
        f"The rule decides when to drop a treatment: {rules}. The allocation shares subjects among "
        f"the remaining treatments: {allocations}. The subjects and batches needed are medians, "
        "and can be more than you plan to have. Regret is counted only up to your planned end.",
    )
    if plan.with_change:
        own, *others = plan.with_change
        yield Listing(
            f"If the best treatment changes at batch {plan.change_at:,}",
            ("Rule, allocation", "Regret"),
            [
                [f"{_settings(own)} (this design)", with_error(own.regret)],
                *([_settings(each), with_error(each.regret)] for each in others),
            ],
            "From that batch on, the best treatment and one of the others swap their outcomes.",
        )
    if len(plan.bin_counts) > 1:
        yield Listing(
            "With other numbers of bins",
            ("Bins", *_HEADINGS),
            [row(each, f"{each.bins:,}") for each in plan.bin_counts],
            "This table shows only what more bins cost, because the plan assumes that the same "
            "treatment is best in all of them. Bins help when their best treatments differ.",
        )
    if plan.delays:
        note = "The delay is in batches, and SD is the outcome’s standard deviation at that delay."
        if plan.best_delay_by_bound is not None:
            note += (
                " “Bound” comes from a formula for the worst-case regret. It can only rank the "
                "delays, so it is shown as a multiple of its smallest value."
            )
        yield Listing(
            "With the outcome measured sooner or later",
            ("Delay", "Noise range", "SD", "Bound", *_HEADINGS),
            [
                row(e.forecast, str(e.delay), *map(number, (e.noise_range, e.sd, e.relative_bound)))
                for e in plan.delays
            ],
            note,
        )


def _explained(settings: Iterable[str]) -> str:
    return "; ".join(f"“{name}” {_MEANINGS[name]}" for name in dict.fromkeys(settings))


def _wait(forecast: Forecast, subjects: float | None) -> str:
    if subjects is None:
        return (
            "over a billion" if forecast.allocation in ("turns", "random") else "more than planned"
        )
    return whole(subjects)


def _settings(forecast: Forecast) -> str:
    return ", ".join([forecast.rule, forecast.allocation, *forecast.options])


def _policy(forecast: Forecast) -> str:
    return f"Switching to the settings “{_settings(forecast)}” in the table below"


def _is_level(one: Forecast, other: Forecast) -> bool:
    """Tell whether two designs' regrets are too close for the runs to tell apart."""
    error = hypot(one.regret.standard_error or 0, other.regret.standard_error or 0)
    return abs(one.regret.mean - other.regret.mean) <= 2 * error
