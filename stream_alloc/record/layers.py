"""Keeps two running experiments from enrolling the same subjects of a layer."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

from stream_alloc.errors import Refusal
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.enrolment import EnrolmentLimits
from stream_alloc.record.address import RecordAddress


class LayerClaim(NamedTuple):
    """What an experiment takes of its layer. One that has finished enrolling takes nothing."""

    experiment: Experiment  # the definition in force, or the file's until it has begun
    has_begun: bool
    is_finished: bool = False


def read_claim(address: RecordAddress) -> LayerClaim:
    """Ask the record, since a file may have been edited, or may be older than an amendment."""
    address = replace(address, secret=None)
    in_force = address.open().definition()
    if in_force is None:
        return LayerClaim(address.experiment, has_begun=False)
    statuses = replace(address, experiment=in_force).open().overview().statuses
    return LayerClaim(in_force, True, any(each.get("finished") for each in statuses))


def layer_of(experiment: Experiment) -> str:
    return _limits(experiment).layer or experiment.name


def overlap(one: Experiment, other: Experiment) -> str | None:
    """Say how two experiments could enrol the same subject of a layer, if they could."""
    (low, high), (other_low, other_high) = _limits(one).traffic, _limits(other).traffic
    if layer_of(one) != layer_of(other) or max(low, other_low) >= min(high, other_high):
        return None
    return (
        f"in the layer {layer_of(one)!r}, the traffic [{low:g}, {high:g}] of {one.name} overlaps "
        f"the traffic [{other_low:g}, {other_high:g}] of {other.name}"
    )


def check_start(
    starting: Experiment,
    others: Iterable[tuple[Experiment, bool]],
    claim_of: Callable[[Experiment], LayerClaim],
) -> None:
    """Refuse an experiment that overlaps another. `others` tells of each whether it is running.

    One that has begun comes before one that has not. Between equals neither starts, since two
    machines might choose differently.
    """
    for other, is_running in others:
        if other.name == starting.name or layer_of(other) != layer_of(starting):
            continue
        own, theirs = claim_of(starting), claim_of(other)
        comes_first = own.has_begun and not theirs.has_begun and not is_running
        if own.is_finished or theirs.is_finished or comes_first:
            continue
        if found := overlap(own.experiment, theirs.experiment):
            raise Refusal(f"{found}: give it another range, or finish {other.name}")


def check_ramp(
    proposed: Experiment,
    others: Iterable[Experiment],
    locate: Callable[[Experiment], RecordAddress],
) -> None:
    """Refuse an amendment that would reach into the range of another experiment that runs."""
    for other in others:
        if other.name != proposed.name and layer_of(other) == layer_of(proposed):
            claim = read_claim(locate(other))
            is_enrolling = claim.has_begun and not claim.is_finished
            if is_enrolling and (found := overlap(proposed, claim.experiment)):
                raise Refusal(f"nothing was sent: {found}")


def _limits(experiment: Experiment) -> EnrolmentLimits:
    return experiment.enrolment or EnrolmentLimits()
