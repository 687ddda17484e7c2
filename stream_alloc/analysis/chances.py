"""Each treatment's chance of being the best, from the differences and a flat prior."""

from collections.abc import Collection, Mapping

import numpy as np
from scipy.special import ndtr, ndtri

from stream_alloc.analysis.intervals import Uncertainty
from stream_alloc.experiment import Experiment

_QUANTILES = ndtri((np.arange(400) + 0.5) / 400)
_LEAST_OWN_SHARE = 0.01  # of a difference's variance, for each side


def chances_of_best(
    experiment: Experiment,
    differences: Mapping[str, Uncertainty],
    withdrawn: Collection[str],
    against: str | None = None,
) -> dict[str, float]:
    """Find the chance of each treatment that is not withdrawn, once all of those are compared.

    The differences are from the control, unless they are `against` another. They share its error,
    so the treatments are taken as independent normals.
    """
    control = against or experiment.treatments[experiment.control_index]
    names = [name for name in experiment.treatments if name != control and name not in withdrawn]
    if not names or any(name not in differences for name in names):
        return {}
    is_lower_better = experiment.welfare.kind == "mean" and experiment.outcome.better == "lower"
    sign = -1 if is_lower_better else 1
    shared = min(_control_variance(differences[name]) for name in names)
    normals = {}  # each treatment's mean and variance
    for name in names:
        found = differences[name]
        normals[name] = sign * (found.value - found.overshoot), found.standard_error**2 - shared
    if control not in withdrawn:
        normals[control] = 0.0, shared
    means, variances = np.array(list(normals.values())).T
    deviations, chances = np.sqrt(variances), []
    for place in range(len(means)):
        values = means[place] + deviations[place] * _QUANTILES
        beaten = ndtr((values[:, None] - means) / deviations)
        chances.append(float(np.delete(beaten, place, axis=1).prod(axis=1).mean()))
    return {name: each / sum(chances) for name, each in zip(normals, chances, strict=True)}


def _control_variance(difference: Uncertainty) -> float:
    share = min(1 - _LEAST_OWN_SHARE, max(_LEAST_OWN_SHARE, difference.control_share))
    return share * difference.standard_error**2
