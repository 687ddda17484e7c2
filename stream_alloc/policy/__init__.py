"""The mathematics: bins, moments, welfare, elimination and allocation."""

from stream_alloc.policy.axes import CovariateError
from stream_alloc.policy.bins import Bins
from stream_alloc.policy.moments import Moments
from stream_alloc.policy.policy import Estimate, Policy
from stream_alloc.policy.verdict import Verdict

# Any change to a number that this package computes needs a new version.
METHOD_VERSION = 1

__all__ = ["METHOD_VERSION", "Bins", "CovariateError", "Estimate", "Moments", "Policy", "Verdict"]
