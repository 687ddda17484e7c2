"""What `check` warns of in an experiment file that is valid."""

from collections.abc import Iterator

from stream_alloc.engine.editions import policy_of
from stream_alloc.experiment import Experiment
from stream_alloc.files.doubts import version_warning
from stream_alloc.files.roles import Role
from stream_alloc.policy import Bins
from stream_alloc.policy.paper import PaperRule
from stream_alloc.presentation.starvation import starvation_warning

_MANY_GROUPS = 50


def design_warnings(experiment: Experiment) -> list[str]:
    return [
        *filter(None, [starvation_warning(experiment)]),
        *_on_the_papers_rule(experiment),
        *_on_balance(experiment),
        *_on_versions(experiment),
    ]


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
