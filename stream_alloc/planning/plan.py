"""What to expect of an experiment before it starts, and of other ways to run it."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Literal

from stream_alloc.backtest.trial import check_delay
from stream_alloc.engine.editions import policy_of
from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment, ExperimentError
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.planning.assumptions import AssumedWorld, PowerAssumptions, best_mean
from stream_alloc.planning.delays import Noise, regret_bound, with_noise
from stream_alloc.planning.forecast import Forecast, RunOptions, Shares, forecast, open_ended, vary
from stream_alloc.planning.power import ENOUGH, FinalAnswer, final_answer
from stream_alloc.policy import Bins, welfare_of
from stream_alloc.policy.rules import is_full
from stream_alloc.presentation.starvation import pooling_note, starvation_warning
from stream_alloc.simulation.delays import waits_for_deadline
from stream_alloc.simulation.omissions import omissions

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
    mean_delay: float | None = None
    change_at: int | None = None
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

    `policies` and `bin_counts` each include the design as it stands. So does `with_change`, unless
    no change was asked about.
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
    change_at: int | None
    with_change: list[Forecast]


class Planner:
    """Makes a plan. Creating one checks the question, and settles what the plan assumes."""

    def __init__(self, experiment: Experiment, question: Question, run_options: RunOptions) -> None:
        bins = Bins(experiment)
        self.shares = bins.shares()
        self._question, self._run_options, self._notes = question, run_options, list(question.notes)
        self.premise = _premise(experiment, question)
        self._gap = AssumedWorld(experiment, self.premise, 1.0).gap
        if not _planned_size(experiment, question):
            self.premise = replace(self.premise, subjects=self._size_needed(experiment))
        # Without `expected_subjects` the paper's rule keeps its doubling trick.
        expected = self.premise.subjects if experiment.expected_subjects else None
        self.design = vary(experiment, expected_subjects=expected)
        for on_thin_bins in (starvation_warning, pooling_note):
            if note := on_thin_bins(experiment, self.premise.subjects):
                self._notes.append(note.removesuffix("."))
        self._notes += _left_out(experiment, question)
        self._changing = self._for_a_change()
        self._policies = self._other_policies()
        count = len(bins)
        is_pooled = experiment.allocation.method == "pooled"  # and so loses little to more bins
        usual = () if is_pooled else (1, max(1, count // 2), 2 * count, 4 * count)
        self._bin_counts = set(question.bins or usual)
        self._bin_counts.discard(count)

    @property
    def forecasts(self) -> int:
        """How many forecasts `plan` will make."""
        others = self._policies, self._bin_counts, self._question.noises, self._changing
        return 1 + sum(map(len, others))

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
        changed = replace(premise, change_at=self._question.change_at)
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
            change_at=changed.change_at,
            with_change=[run(each, shares, changed) for each in self._changing],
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
        if self._question.mean_delay is not None:
            others += self._with_and_without("early")
        return others + [each for each in self._changing[1:] if each not in others]

    def _for_a_change(self) -> list[Experiment]:
        """The designs to compare in a world whose best treatment changes."""
        change_at, batches = self._question.change_at, self.premise.batches
        if change_at is None:
            return []
        if change_at > batches:
            raise UserError(f"--change-at {change_at} is after the last batch, which is {batches}")
        return [self.design, *self._with_and_without("forget")]

    def _with_and_without(self, key: str) -> list[Experiment]:
        """The design under `pooled` with this key off and on, apart from the design itself."""
        own = self.design.allocation
        newly_pooled = {"method": "pooled", "learner": 2, "holdout": own.holdout}
        pooled = dict(own) if own.method == "pooled" else newly_pooled
        try:
            designs = [vary(self.design, allocation=pooled | {key: each}) for each in (False, True)]
            policy_of(designs[-1])  # it refuses a model that would be too large
        except (ValueError, ExperimentError):
            self._notes.append(f"`{key}` is left out, because this experiment cannot use “pooled”")
            return []
        return [each for each in designs if each != self.design]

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


def _planned_size(experiment: Experiment, question: Question) -> int | None:
    stop = experiment.stopping.subjects if experiment.stopping else None
    return question.subjects or min(
        filter(None, [experiment.expected_subjects, stop]), default=None
    )


def _left_out(experiment: Experiment, question: Question) -> Iterator[str]:
    """Say which of the experiment's keys the plan does not act on."""
    yield from omissions(experiment)
    if experiment.stopping and experiment.stopping.drop_losers:
        yield "The plan leaves out `drop_losers`, which may end a treatment sooner. Try `simulate`"
    if question.subjects and is_full(experiment, question.subjects - 1):
        yield "The plan leaves out `stopping.subjects`, which would end enrolment before --subjects"
    if waits_for_deadline(experiment) and question.delay not in (None, experiment.deadline_batches):
        yield (
            "The plan leaves out --delay. A subject may report several outcomes, so every batch "
            "waits for its deadline"
        )
    if experiment.allocation.early and question.mean_delay is None:
        yield "To see what `early` gains, say how soon outcomes come with --mean-delay"
    if experiment.allocation.forget:
        yield "Under `forget` no bin drops a treatment, so none ever reaches a decision"


def _premise(experiment: Experiment, question: Question) -> PowerAssumptions:
    """Check the question, and fill in what it leaves out."""
    for name, value in (("difference", question.difference), ("sd", question.sd)):
        if value is not None and not 0 < value < math.inf:
            raise UserError(f"--{name} must be a positive number, not {value:g}")
    check_delay(experiment, question.delay)
    delay = question.delay
    if delay is None or waits_for_deadline(experiment):
        delay = experiment.deadline_batches
    if question.mean_delay is not None and not 0 <= question.mean_delay <= delay:
        raise UserError(
            f"--mean-delay must be from 0 to {delay} batches, when the last outcome is known, "
            f"not {question.mean_delay:g}"
        )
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
    subjects = _planned_size(experiment, question)
    usual_size = math.ceil(subjects / _DEFAULT_BATCHES) if subjects else _DEFAULT_BATCH_SIZE
    return PowerAssumptions(
        difference=question.difference,
        baseline=baseline,
        sd=question.sd,
        subjects=subjects or 1,
        batch_size=question.batch_size or experiment.batches.largest or usual_size,
        delay=delay,
        mean_delay=question.mean_delay,
    )


def _verdict(design: Experiment, own: Forecast, final: FinalAnswer | None) -> Adequacy:
    # An adaptive allocation leaves the first split, so it has less power than the formula says.
    power = final.power if final and not design.allocation.is_adaptive else 0.0
    if max(power, own.chance_of_decision) >= ENOUGH:
        return "large_enough"
    return "too_small" if max(power, own.chance_of_elimination) < _HOPELESS else "doubtful"
