"""Works out which treatments are withdrawn, from the control events that took effect."""

from collections.abc import Sequence
from typing import TypeVar

Treatment = TypeVar("Treatment", bound=int | str)  # its number inside the stages, and else its name


def withdrawn_after(
    withdrawn: Sequence[Treatment], action: str, treatment: Treatment | None
) -> list[Treatment]:
    """Return the treatments that are withdrawn after one more control event, oldest first."""
    if treatment is None or action not in ("withdraw", "reinstate"):
        return list(withdrawn)
    found = [each for each in withdrawn if each != treatment]
    if action == "withdraw":
        found.append(treatment)
    return found
