"""An experiment's performance in a scenario, beside that of the baselines."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import NamedTuple

import numpy as np

from stream_alloc.experiment import Experiment
from stream_alloc.simulation.omissions import omissions
from stream_alloc.simulation.run import Run
from stream_alloc.simulation.runner import Measure, run_many
from stream_alloc.simulation.scenario import Scenario
from stream_alloc.simulation.strategies import BASELINES, Design, StrategyFactory
from stream_alloc.simulation.synthetic import SyntheticWorld
from stream_alloc.simulation.world import Floats, World


class _RunTotals(NamedTuple):
    """What is kept of a run: its totals, without its tables by bin, which can be large."""

    subjects: int
    regret: float
    individual_regret: float
    suboptimal_subjects: float
    suboptimal_assignments: Floats
    out_of_sample_regret: float
    best_eliminated: float  # as a share of the bins that had a subject
    decided: float

    @classmethod
    def of(cls, run: Run) -> "_RunTotals":
        is_occupied = run.assigned.any(axis=1)
        return cls(
            run.subjects,
            run.regret,
            run.individual_regret,
            run.suboptimal_subjects,
            run.suboptimal_assignments,
            run.out_of_sample_regret,
            float(np.mean(run.best_eliminated, where=is_occupied)),
            float(np.mean(run.decided, where=is_occupied)),
        )


@dataclass(frozen=True)
class Performance:
    """How well one policy did, as means over runs. Regrets are in the welfare's own units."""

    regret: Measure  # against each bin's best treatment
    individual_regret: Measure  # against each subject's own best
    suboptimal_subjects: Measure  # who did not get their own best
    suboptimal_assignments: dict[str, Measure]  # by treatment, where it was not its bin's best
    out_of_sample_regret: Measure  # of one more subject, who gets their bin's recommendation
    best_eliminated: Measure  # the share of bins that eliminated a best treatment
    decided: Measure  # the share of bins with one treatment left

    @classmethod
    def of(cls, treatments: Sequence[str], runs: Sequence[_RunTotals]) -> "Performance":
        return cls(
            regret=Measure.of(run.regret for run in runs),
            individual_regret=Measure.of(run.individual_regret for run in runs),
            suboptimal_subjects=Measure.of(run.suboptimal_subjects for run in runs),
            suboptimal_assignments={
                name: Measure.of(run.suboptimal_assignments[index] for run in runs)
                for index, name in enumerate(treatments)
            },
            out_of_sample_regret=Measure.of(run.out_of_sample_regret for run in runs),
            best_eliminated=Measure.of(run.best_eliminated for run in runs),
            decided=Measure.of(run.decided for run in runs),
        )


@dataclass(frozen=True)
class Simulation:
    """The result of `simulate`: how the design did, and how any baselines did beside it.

    `policies` holds "design", and any of "even_split", "ucb1" and "beta_thompson". `notes` name
    the experiment's keys that a simulation leaves out.
    """

    experiment: str
    runs: int
    seed: int
    subjects: Measure
    policies: dict[str, Performance]
    notes: list[str] = field(default_factory=list)


def simulate(
    experiment: Experiment,
    scenario: Scenario | str | PathLike[str],
    *,
    runs: int = 400,
    seed: int = 0,
    baselines: bool = True,
    processes: int | None = None,
    on_run: Callable[[], object] | None = None,
) -> Simulation:
    """Run an experiment many times in a made-up world, and measure what it costs and decides.

    Regret is the welfare lost by not giving everyone the best treatment from the start.

    Parameters
    ----------
    experiment
        The design to try.
    scenario
        The world, or the path of a scenario file.
    runs
        How many times to run each policy.
    seed
        The same seed gives the same result, whatever `processes` is.
    baselines
        Whether also to run an even split, UCB1 and Beta-Thompson.
    processes
        How many to use. The default is one for each core.
    on_run
        Called after each run of each policy.

    Examples
    --------
    >>> trial = {"name": "trial", "treatments": ["a", "b"], "outcome": {"deadline": 0}}
    >>> means = {"a": {"mean": 0.8}, "b": {"mean": 0.3}}
    >>> world = Scenario.model_validate({"subjects": 1000, "batch_size": 20, "treatments": means})
    >>> policies = simulate(Experiment.model_validate(trial), world, runs=20, processes=1).policies
    >>> round(policies["even_split"].regret.mean), policies["design"].regret.mean < 25
    (250, True)
    """
    if not isinstance(scenario, Scenario):
        scenario = Scenario.load(scenario)
    world = SyntheticWorld(experiment, scenario)
    rivals = strategies(baselines)
    return compare(experiment, world, rivals, runs, seed, processes, lambda _: on_run and on_run())


def strategies(baselines: bool) -> dict[str, StrategyFactory]:
    return {"design": Design, **(BASELINES if baselines else {})}


def compare(
    experiment: Experiment,
    world: World,
    rivals: dict[str, StrategyFactory],
    runs: int,
    seed: int,
    processes: int | None = None,
    on_run: Callable[[float], object] = lambda regret: None,
) -> Simulation:
    """Run each strategy on the same batches of any world.

    After each run, `on_run` gets the first strategy's mean regret so far.
    """
    policies: dict[str, Performance] = {}
    total, count = 0.0, 0

    def note(run: _RunTotals) -> None:
        nonlocal total, count
        if not policies:
            total, count = total + run.regret, count + 1
        on_run(total / count)

    for name, strategy in rivals.items():
        results = run_many(
            experiment,
            world,
            strategy,
            runs=runs,
            seed=seed,
            processes=processes,
            on_run=note,
            keep=_RunTotals.of,
        )
        policies[name] = Performance.of(experiment.treatments, results)
    subjects = Measure.of(run.subjects for run in results)
    return Simulation(experiment.name, runs, seed, subjects, policies, list(omissions(experiment)))
