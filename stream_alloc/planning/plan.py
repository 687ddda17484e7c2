"""What to expect of an experiment before it starts, and of other ways to run it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Literal

from stream_alloc.backtest.trial import check_delay
from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.planning.assumptions import AssumedWorld, PowerAssumptions, best_mean
from stream_alloc.planning.delays import Noise, regret_bound, with_noise
from stream_alloc.planning.forecast import Forecast, RunOptions, Shares, forecast, open_ended, vary
from stream_alloc.planning.power import ENOUGH, FinalAnswer, final_answer
from stream_alloc.policy import Bins, welfare_of
from stream_alloc.presentation.starvation import pooling_note, starvation_warning

_DEFAULT_BATCHES = _DEFAULT_BATCH_SIZE = 100
_HOPELESS = 0.2

# The rules and allocations that a design is compared with, by the rules that its edition has.
_EXACT_POLICIES = list(product(("anytime", "paper"), ("turns", "thompson")))
_POLICIES = [*product(("anytime", "asymptotic"), ("turns", "thompson")), ("paper", "turns")]

Adequacy = Literal["large_enough", "doubtful", "too_small"]


@dataclass(frozen=True)
class Question:
    """What a user asks `plan`. The rest comes from the experiment, or is the cautious choice."""

    difference: float
    baseline: float | None = None
    sd: float | None = None
    subjects: int | None = None
    batch_size: int | None = None
    delay: int | None = None
    bins: Sequence[int] = ()
    noises: Sequence[Noise] = ()
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class DelayForecast:
    """What to expect if the outcome is measured at one of the delays on offer."""

    delay: int
    noise_range: float | None
    sd: float | None
    relative_bound: float | None  # the paper's, over the smallest in the table
    forecast: Forecast


@dataclass(frozen=True)
class Plan:
    """The result of `plan`: a forecast for the design, and for other ways to run it.

    `policies` and `bin_counts` each include the design as it stands.
    """

    experiment: str
    runs: int
    seed: int
    premise: PowerAssumptions
    welfare_gap: float
    verdict: Adequacy
    final_answer: FinalAnswer | None
    design: Forecast
    even_split_regret: float
    policies: list[Forecast]
    bin_counts: list[Forecast]
    delays: list[DelayForecast]
    best_delay: int | None
    best_delay_by_bound: int | None
    notes: list[str]


class Planner:
    """Makes a plan. Creating one checks the question, and settles what the plan assumes."""

    def __init__(self, experiment: Experiment, question: Question, run_options: RunOptions) -> None:
        bins = Bins(experiment)
        self.shares = bins.shares()
        self._question, self._run_options, self._notes = question, run_options, list(question.notes)
        self.premise = _premise(experiment, question)
        self._gap = AssumedWorld(experiment, self.premise, 1.0).gap
        if not (question.subjects or experiment.expected_subjects):
            self.premise = replace(self.premise, subjects=self._size_needed(experiment))
        # Without `expected_subjects` the paper's rule keeps its doubling trick.
        expected = self.premise.subjects if experiment.expected_subjects else None
        self.design = vary(experiment, expected_subjects=expected)
        for on_thin_bins in (starvation_warning, pooling_note):
            if note := on_thin_bins(experiment, self.premise.subjects):
                self._notes.append(note.removesuffix("."))
        self._policies = self._other_policies()
        count = len(bins)
        is_pooled = experiment.allocation.method == "pooled"  # and so loses little to more bins
        usual = () if is_pooled else (1, max(1, count // 2), 2 * count, 4 * count)
        self._bin_counts = set(question.bins or usual)
        self._bin_counts.discard(count)

    @property
    def forecasts(self) -> int:
        """How many forecasts `plan` will make."""
        return 1 + len(self._policies) + len(self._bin_counts) + len(self._question.noises)

    def plan(self, on_forecast: Callable[[], object] = lambda: None) -> Plan:
        def run(design: Experiment, shares: Shares, premise: PowerAssumptions) -> Forecast:
            result = forecast(design, shares, premise, self._run_options)
            on_forecast()
            return result

        design, shares, premise = self.design, self.shares, self.premise
        own, final = run(design, shares, premise), final_answer(design, premise)
        binned = [run(design, {1 / count: count}, premise) for count in self._bin_counts]
        delays = self._delays(run)
        bounded = [each for each in delays if each.relative_bound == 1]
        best = min(delays, key=lambda each: each.forecast.regret.mean, default=None)
        return Plan(
            experiment=design.name,
            runs=self._run_options.runs,
            seed=self._run_options.seed,
            premise=premise,
            welfare_gap=self._gap,
            verdict=_verdict(design, own, final),
            final_answer=final,
            design=own,
            even_split_regret=premise.subjects * self._gap * (1 - 1 / len(design.treatments)),
            policies=[own, *(run(other, shares, premise) for other in self._policies)],
            bin_counts=sorted([own, *binned], key=lambda each: each.bins),
            delays=delays,
            best_delay=best.delay if best else None,
            best_delay_by_bound=bounded[0].delay if bounded else None,
            notes=self._notes,
        )

    def _delays(
        self, run: Callable[[Experiment, Shares, PowerAssumptions], Forecast]
    ) -> list[DelayForecast]:
        rows = []
        for noise in self._question.noises:
            design, premise = with_noise(self.design, self.premise, noise)
            bound = None
            if noise.noise_range and math.isfinite(welfare_of(design).lipschitz):
                bound = regret_bound(design, self.shares, premise, self._gap, noise.noise_range)
            rows.append(DelayForecast(*noise, bound, run(design, self.shares, premise)))
        least = min((row.relative_bound for row in rows if row.relative_bound), default=1.0)
        return [
            replace(row, relative_bound=row.relative_bound / least) if row.relative_bound else row
            for row in rows
        ]

    def _other_policies(self) -> list[Experiment]:
        design, others = self.design, []
        policies = _POLICIES if capabilities_of(design).has_asymptotic_rule else _EXACT_POLICIES
        for rule, method in policies:
            if (rule, method) == (design.elimination.rule, design.allocation.method):
                continue
            if rule != "asymptotic" and not design.outcome.is_bounded:
                continue
            try:
                others.append(_with_policy(design, rule, method))
            except ValueError:
                self._notes.append(
                    f"The rule “{rule}” with the allocation “{method}” is left out, because it "
                    "cannot be used with this experiment"
                )
        return others

    def _size_needed(self, experiment: Experiment) -> int:
        """The number of subjects at which taking turns decides 9 times in 10."""
        rule = "asymptotic" if experiment.elimination.rule == "asymptotic" else "anytime"
        design = _with_policy(experiment, rule, "turns")
        needed = open_ended(design, self.shares, self.premise, self._run_options).nine_in_ten
        if needed is None:
            raise UserError("a billion subjects would not find that difference; give --subjects")
        self._notes.append(
            "No size was given, so the plan uses the number of subjects at which the rule "
            f"“{rule}” with the allocation “turns” reaches a decision 9 times in 10. To choose a "
            "size, give --subjects or set `expected_subjects`"
        )
        return int(needed)


def _with_policy(design: Experiment, rule: str, method: str) -> Experiment:
    elimination, allocation = design.elimination, design.allocation
    margin = None if rule == "paper" else elimination.margin
    other_rule = {"rule": rule, "error": elimination.error, "margin": margin}
    other_method = {"method": method, "holdout": allocation.holdout}
    return vary(
        design,
        elimination=elimination if rule == elimination.rule else other_rule,
        allocation=allocation if method == allocation.method else other_method,
    )


def _premise(experiment: Experiment, question: Question) -> PowerAssumptions:
    """Check the question, and fill in what it leaves out."""
    for name, value in (("difference", question.difference), ("sd", question.sd)):
        if value is not None and not 0 < value < math.inf:
            raise UserError(f"--{name} must be a positive number, not {value:g}")
    check_delay(experiment, question.delay)
    if not experiment.outcome.is_bounded and question.sd is None:
        raise UserError("the outcome has no `range`, so give its standard deviation with --sd")
    (low, high), baseline = experiment.outcome.range, question.baseline
    if baseline is None:  # either side of the middle, where an outcome can vary most
        baseline = (low + high - best_mean(experiment, 0, question.difference)) / 2
    largest = math.sqrt(max(0.0, (baseline - low) * (high - baseline)))
    if question.sd and largest and question.sd > 1.05 * largest:
        raise UserError(
            f"--sd {question.sd:g} is impossible: from {low:g} to {high:g} with a mean of "
            f"{baseline:g}, it is at most {largest:.3g}"
        )
    subjects = question.subjects or experiment.expected_subjects
    usual_size = math.ceil(subjects / _DEFAULT_BATCHES) if subjects else _DEFAULT_BATCH_SIZE
    return PowerAssumptions(
        difference=question.difference,
        baseline=baseline,
        sd=question.sd,
        subjects=subjects or 1,
        batch_size=question.batch_size or experiment.batches.largest or usual_size,
        delay=experiment.deadline_batches if question.delay is None else question.delay,
    )


def _verdict(design: Experiment, own: Forecast, final: FinalAnswer | None) -> Adequacy:
    # An adaptive allocation leaves the first split, so it has less power than the formula says.
    power = final.power if final and not design.allocation.is_adaptive else 0.0
    if max(power, own.chance_of_decision) >= ENOUGH:
        return "large_enough"
    return "too_small" if max(power, own.chance_of_elimination) < _HOPELESS else "doubtful"
