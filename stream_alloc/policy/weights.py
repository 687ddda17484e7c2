"""Chances as whole weights, so that a logged probability is exact."""

from functools import lru_cache
from math import ceil

TOTAL_WEIGHT = 1_000_000


@lru_cache(maxsize=256)
def floor_and_share(treatments: int, min_probability: float) -> tuple[int, float]:
    """The weight that each treatment keeps, and an even share of the rest."""
    wanted = ceil(min_probability * TOTAL_WEIGHT - 1e-6)
    floor = max(1, min(wanted, TOTAL_WEIGHT // treatments))
    return floor, (TOTAL_WEIGHT - floor * treatments) / treatments
