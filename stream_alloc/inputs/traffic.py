"""Which subjects an experiment's `[enrolment]` lets in. It needs no secret and no state."""

import hashlib
from typing import NamedTuple

from stream_alloc.experiment import Experiment


class Traffic(NamedTuple):
    """The part of a layer that an experiment takes: from `low`, up to but without `high`."""

    layer: str
    low: float
    high: float

    def includes(self, subject: str) -> bool:
        return self.low <= place_in_layer(self.layer, subject) < self.high


def place_in_layer(layer: str, subject: str) -> float:
    """Spread subjects evenly from 0 up to 1, independently in each layer. It can never change.

    >>> round(place_in_layer("checkout page", "s-17"), 6)
    0.053091
    """
    text = f"{layer}\0{subject}".encode(errors="surrogatepass")
    bits = int.from_bytes(hashlib.blake2b(text, digest_size=8).digest())
    return (bits >> 11) / 2**53  # as many bits as a float holds exactly


def traffic_of(experiment: Experiment) -> Traffic | None:
    """Find an experiment's traffic, or return None if it takes everyone."""
    limits = experiment.enrolment
    if limits is None or limits.traffic == (0, 1):
        return None
    return Traffic(limits.layer or experiment.name, *limits.traffic)


def is_in_traffic(experiment: Experiment, subject: str) -> bool:
    """Say whether a subject may enrol. Its id must be spelt as the experiment reads it."""
    traffic = traffic_of(experiment)
    return traffic is None or traffic.includes(subject)
