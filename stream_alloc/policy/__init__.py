"""The mathematics: bins, moments, welfare, elimination and allocation.

Edition 1 replays through this package, so what it uses must go on giving the same bits.
"""

from stream_alloc.policy.axes import CovariateError
from stream_alloc.policy.bin_state import BaseBinState, BinState, Stratum
from stream_alloc.policy.bins import Bins
from stream_alloc.policy.moments import Moments
from stream_alloc.policy.policy import Estimate, Policy, welfare_of
from stream_alloc.policy.verdict import Verdict

__all__ = [
    "BaseBinState",
    "BinState",
    "Bins",
    "CovariateError",
    "Estimate",
    "Moments",
    "Policy",
    "Stratum",
    "Verdict",
    "welfare_of",
]
