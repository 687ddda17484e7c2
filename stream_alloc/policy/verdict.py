"""The decision to eliminate a treatment."""

from typing import NamedTuple


class Verdict(NamedTuple):
    """`treatment` lost to `beaten_by`, and `evidence` holds the figures behind the decision."""

    treatment: int
    beaten_by: int
    evidence: dict[str, float | int | str | None]
