"""What each edition can do, by name, so that no caller has to compare edition numbers."""

from dataclasses import dataclass

from stream_alloc.experiment.model import Experiment


@dataclass(frozen=True)
class Capabilities:
    """The features that an experiment has because of its edition."""

    takes_amendments: bool
    takes_corrections: bool  # also exclusions, and several outcomes for one subject
    takes_terms: bool  # an arrival's `allowed` and `forced`
    opens_wrappers: bool
    has_optional_covariates: bool  # `allow_missing`, `allow_other` and `use`
    can_pool_bins: bool
    has_asymptotic_rule: bool
    # Its statuses name the control, give differences from it, and count excluded subjects.
    has_detailed_statuses: bool
    # The simulator draws a thin bin's subjects one at a time. Edition 1's draws are frozen.
    simulates_subjects_singly: bool


CAPABILITIES = {
    1: Capabilities(
        takes_amendments=False,
        takes_corrections=False,
        takes_terms=False,
        opens_wrappers=False,
        has_optional_covariates=False,
        can_pool_bins=False,
        has_asymptotic_rule=False,
        has_detailed_statuses=False,
        simulates_subjects_singly=False,
    ),
    2: Capabilities(
        takes_amendments=True,
        takes_corrections=True,
        takes_terms=True,
        opens_wrappers=True,
        has_optional_covariates=True,
        can_pool_bins=True,
        has_asymptotic_rule=True,
        has_detailed_statuses=True,
        simulates_subjects_singly=True,
    ),
}


def capabilities_of(experiment: Experiment) -> Capabilities:
    return CAPABILITIES[experiment.edition]
