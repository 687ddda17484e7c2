"""Each treatment's chance of being the best, from the differences with a flat prior."""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtr, ndtri

from stream_alloc.monitor.overall import Figure

_QUANTILES = ndtri((np.arange(400) + 0.5) / 400)
_LEAST_OWN_SHARE = 0.01  # of a difference's variance, for each side


def chances_of_best(
    figures: Mapping[str, Figure], control: str | None, sign: int
) -> dict[str, float]:
    """`control` is None if it is out of the running. `sign` is −1 where lower is better.

    The differences share the control's error, so the treatments are taken as independent normals.
    """
    shared = min(
        min(1 - _LEAST_OWN_SHARE, max(_LEAST_OWN_SHARE, each.control_variance / each.variance))
        * each.variance
        for each in figures.values()
    )
    normals = {name: (sign * each.centre, each.variance - shared) for name, each in figures.items()}
    if control is not None:
        normals[control] = 0.0, shared
    means, variances = np.array(list(normals.values())).T
    deviations, chances = np.sqrt(variances), []
    for place in range(len(means)):
        values = means[place] + deviations[place] * _QUANTILES
        beaten = ndtr((values[:, None] - means) / deviations)
        chances.append(float(np.delete(beaten, place, axis=1).prod(axis=1).mean()))
    return {name: each / sum(chances) for name, each in zip(normals, chances, strict=True)}
