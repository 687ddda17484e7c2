"""Durations such as "500ms" and "30d"."""

import re
from fractions import Fraction

from stream_alloc.experiment.reading import shorten

_MILLISECONDS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000, "w": 604_800_000}
_DURATION = re.compile(r"\s*([0-9]{1,12}(?:\.[0-9]{1,12})?)\s*(ms|s|m|h|d|w)\s*")


def seconds(duration: str) -> Fraction:
    """Read a duration as a number of seconds.

    The result is exact, so that "0.3s" is three batches of "100ms" and not four.
    """
    match = _DURATION.fullmatch(duration)
    if match is None:
        raise ValueError(
            f"{shorten(duration)} is not a duration: write a number and one of "
            'ms, s, m (minutes), h, d or w, such as "30d"'
        )
    return Fraction(match[1]) * _MILLISECONDS[match[2]] / 1000
