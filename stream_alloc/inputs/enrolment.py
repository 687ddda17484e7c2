"""Says how new subjects are received, from the control events that took effect."""

from typing import Literal

# In a `roll_out`, new subjects are given a treatment, but are not randomised.
EnrolmentState = Literal["open", "paused", "finished", "roll_out"]


def enrolment_state(*, is_paused: bool, is_finished: bool, rolls_out: bool) -> EnrolmentState:
    if is_finished and not rolls_out:
        return "finished"
    if is_paused:
        return "paused"
    return "roll_out" if is_finished else "open"
