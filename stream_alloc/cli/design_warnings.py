"""What `check` warns of in an experiment file that is valid."""

from collections.abc import Iterator

from stream_alloc.engine.editions import policy_of
from stream_alloc.experiment import Experiment, durations
from stream_alloc.experiment.model import further_outcomes
from stream_alloc.files.roles import Role, version_warning
from stream_alloc.policy import Bins
from stream_alloc.policy.paper import PaperRule
from stream_alloc.presentation.starvation import pooling_note, starvation_warning

_MANY_GROUPS = 50


def design_warnings(experiment: Experiment) -> list[str]:
    return [
        *filter(None, [starvation_warning(experiment)]),
        *_on_the_papers_rule(experiment),
        *_on_balance(experiment),
        *_on_versions(experiment),
        *_on_guardrails(experiment),
        *_on_windows(experiment),
    ]


def design_notes(experiment: Experiment) -> list[str]:
    allocation, notes = experiment.allocation, [pooling_note(experiment)]
    if allocation.method == "pooled" and not allocation.learner:
        notes.append(
            "Add learner = 2 under [allocation]. The first learner can overlook a group in which "
            "another treatment is best."
        )
    return list(filter(None, notes))


def _on_the_papers_rule(experiment: Experiment) -> Iterator[str]:
    if experiment.elimination.rule != "paper":
        return
    if stuck := PaperRule(experiment, policy_of(experiment).welfare).stuck_bins():
        yield (
            f'The rule "paper" can never eliminate a treatment in {stuck:,} of '
            f"{len(Bins(experiment)):,} bins. With only {experiment.expected_subjects:,} subjects, "
            "it asks for a larger gap between treatments than is possible, so those bins would "
            'never drop one. Try rule = "anytime" under [elimination].'
        )


def _on_balance(experiment: Experiment) -> Iterator[str]:
    """Warn of groups so small that taking turns within each is hardly better than tossing coins."""
    allocation, in_a_bin = experiment.allocation, len(Bins(experiment, "balance"))
    if in_a_bin == 1 or allocation.method != "turns":
        return
    groups, subjects = in_a_bin * len(Bins(experiment)), experiment.expected_subjects
    # A turn is forced only once a treatment is `max_imbalance` ahead within its group.
    needed = groups * len(experiment.treatments) * (allocation.max_imbalance or 1)
    if subjects is None:
        shortage = f"for fewer than {needed:,} subjects" if groups > _MANY_GROUPS else None
    else:
        shortage = f"for {subjects:,} subjects" if subjects < needed else None
    if shortage:
        yield (
            f"{groups:,} balance groups are too many {shortage}. Turns are taken within each "
            "combination of the covariates, so the treatments will be nearly as uneven as with "
            "coin tosses. Balance only on the covariates that matter most, or lower "
            "`max_imbalance` under [allocation]."
        )


def _on_versions(experiment: Experiment) -> Iterator[str]:
    for each in experiment.covariates:
        has_decimals = any(not float(cut).is_integer() for cut in each.cuts or ())
        if has_decimals and each.score is None and Role.VERSION.fits(each.name):
            yield f"{version_warning(each.name)}."


def _on_guardrails(experiment: Experiment) -> Iterator[str]:
    has_guardrail = any(each.guardrail for each in further_outcomes(experiment).values())
    if has_guardrail and not experiment.allocation.holdout:
        yield (
            "With holdout = 0 the control can be eliminated, and after that a guardrail has "
            "nothing to compare with. Remove `holdout` under [allocation], or make it 0.1."
        )


def _on_windows(experiment: Experiment) -> Iterator[str]:
    """Warn of a deadline that passes while a subject's window is still open."""
    every = experiment.batches.every
    for outcome in (experiment.outcome, *further_outcomes(experiment).values()):
        if not (every and outcome.window):
            continue
        end = outcome.window[1]
        if outcome.deadline_batches(every) * durations.seconds(every) < durations.seconds(end):
            yield (
                f"A window lasts until {end}, but its deadline passes sooner. So treatments would "
                f'be judged before all their outcomes can have come. Set deadline = "{end}".'
            )
