"""E-processes: tests that may be read after every batch, for ever, and keep their error rate.

Each step is a bet that a treatment's count X exceeds its share: it multiplies the stake by
exp(λX) / E exp(λX), which averages at most 1 while nothing is wrong. Step n adds a fresh stake of
1 / (n (n + 1)), so that a fault is caught soon even after a long good run. The stakes sum to 1, and
by Ville's inequality the wealth ever reaches W with a chance of at most 1 / W.
"""

from math import log

import numpy as np
from numpy.typing import NDArray

CountArray = NDArray[np.int64]
FloatArray = NDArray[np.float64]

# The λ that are tried: the log of the factor by which a treatment's odds are too high.
_TILTS = np.array([0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2])[:, np.newaxis]


def excess_of_draws(counts: CountArray, probabilities: FloatArray, slack: float = 0) -> FloatArray:
    """Give the log payoffs of the bets, if each subject drew a treatment with these probabilities.

    A count may be up to `slack` higher for another reason.
    """
    payoffs: FloatArray = _payoffs(counts, probabilities, _TILTS) - _TILTS * slack
    return payoffs


def excess_of_missing(missing: CountArray, subjects: CountArray) -> FloatArray:
    """Give the log payoffs of the bets, if the missing outcomes fell on these subjects at random.

    Drawing without replacement is no more spread than with it (Hoeffding, 1963), so the binomial
    bounds the expectation. That holds also for the outcomes that came; the larger payoff is valid.
    """
    shares = subjects / subjects.sum()
    return np.maximum(
        _payoffs(missing, shares, _TILTS), _payoffs(subjects - missing, shares, -_TILTS)
    )


def _payoffs(counts: CountArray, shares: FloatArray, tilts: FloatArray) -> FloatArray:
    shares = shares.clip(0, 1)  # they come from statuses, which anyone may have written
    payoffs: FloatArray = tilts * counts - counts.sum() * np.log1p(shares * np.expm1(tilts))
    return payoffs


class EProcess:
    """Adds up the evidence against each treatment, and names a suspect once it is strong.

    While nothing is wrong, the chance that it ever names one is at most `error`.
    """

    def __init__(self, treatments: int, error: float) -> None:
        self.suspect: int | None = None
        self._error = error
        self._log_wealth: FloatArray = np.full((len(_TILTS), treatments), -np.inf)
        self._steps = 0

    def add(self, payoffs: FloatArray) -> None:
        if self.suspect is not None:
            return
        self._steps += 1
        if added := payoffs.shape[1] - self._log_wealth.shape[1]:  # by an amendment
            self._log_wealth = np.pad(
                self._log_wealth, [(0, 0), (0, added)], constant_values=-np.inf
            )
        stake = -log(self._steps * (self._steps + 1))
        self._log_wealth = np.logaddexp(self._log_wealth, stake) + payoffs
        wealth = np.logaddexp.reduce(self._log_wealth, axis=0)
        if wealth.max() >= log(payoffs.size / self._error):
            self.suspect = int(wealth.argmax())
