"""A group's difference: each bin's weighted means, averaged by the bins' shares of subjects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stream_alloc.analysis.evidence import Evidence
from stream_alloc.analysis.levels import Floats
from stream_alloc.analysis.rows import shifted
from stream_alloc.analysis.welfares import welfare_in
from stream_alloc.policy.welfare import WelfareFunction

# The share of a group's subjects that may be left out, in bins where the two never met.
_MOST_LEFT_OUT = 0.01
_FEWEST_OUTCOMES = 2
_FEWEST_EXPECTED = 2
# A test stops at about three standard errors or more.
_STOPPING_POINT = 3


class CannotTell(Exception):
    """The data give no number for a comparison. The message says why."""


class Starved(CannotTell):
    """There were subjects enough, but nearly all had the same treatment."""

    def __init__(self) -> None:
        super().__init__("some subjects had almost no chance of getting one of the two treatments")


class Side(NamedTuple):
    """One treatment's estimate. Each outcome adds a term to its error."""

    value: float
    variance: float
    cautious_variance: float  # no less, and what intervals start from
    third: float  # the sums of those terms' cubes and fourth powers
    fourth: float
    size: float  # Kish's effective number of outcomes
    size_by_fourth: float  # the same for the squared weights


class Difference(NamedTuple):
    """A treatment's estimate beside the control's, in one group."""

    treatment: Side
    control: Side
    outcomes: int
    between_bins: float  # the variance that comes from which subjects happened to arrive
    overshoot: float  # what stopping at a lead may have added to the estimate
    bias: float  # the part of that which can be estimated

    @property
    def value(self) -> float:
        return self.treatment.value - self.control.value

    def corrected(self, sign: int) -> "Difference":
        """Take off the bias that comes from giving more subjects to whichever was ahead.

        `sign` is 1 if a higher value won subjects, −1 if a lower one did, and otherwise 0.
        """
        treatment, control = self.treatment, self.control
        bias, variance = sign * self.bias, treatment.variance + control.variance
        share = treatment.variance / variance if variance else 0.5
        low, high = sorted((0.0, self.overshoot))
        return self._replace(
            treatment=treatment._replace(value=treatment.value - share * bias),
            control=control._replace(value=control.value + (1 - share) * bias),
            overshoot=sign * min(high, max(low, self.overshoot - self.bias)),
            bias=0.0,
        )


class Sample:
    """A group's outcomes in post-strata: each cell that stands alone, and the rest as one."""

    # By post-stratum, and otherwise as in `Evidence`.
    _shares: Floats
    _sums: Floats
    _welfare_sums: Floats
    _levels: Floats
    _welfare_levels: Floats
    _unknown: Floats

    def __init__(self, evidence: Evidence, cells: Sequence[int]) -> None:
        """Gather these cells' sums. Raises `CannotTell` if they cannot give a difference."""
        self.origin, self._is_adaptive = evidence.origin, evidence.is_adaptive
        chosen = np.array(cells, int)
        is_apart = evidence.is_apart[chosen]
        everyone = evidence.subjects[chosen].sum()
        if not everyone:
            raise CannotTell(
                "no subject analysed so far could have been given either one at random"
            )
        self.left_out = float(evidence.subjects[chosen[is_apart]].sum() / everyone)
        if self.left_out > _MOST_LEFT_OUT:
            where = "" if is_apart.all() else " in some groups of subjects"
            raise CannotTell(f"the two treatments were never given out at the same time{where}")
        self._post_stratify(evidence, chosen[~is_apart & (evidence.subjects[chosen] > 0)])
        known = self._sums[:, :, 1, 0]
        if self._sums[:, :, 0, 0].min() < _FEWEST_OUTCOMES or known.min() <= 0:
            raise CannotTell("there are too few outcomes")
        if self._expected_squares.max() * _FEWEST_EXPECTED > 1:
            raise Starved
        self.outcomes = round(self._sums[:, :, 0, 0].sum())
        # By side: the share of subjects who have no outcome, or were excluded.
        self.unknown = self._shares @ (self._unknown / (self._unknown + known))
        self._known_shares = self._shares[:, None] * known / (self._unknown + known)
        # From here on, the weights of each post-stratum and side add up to 1.
        totals = (known[:, :, None] ** np.arange(5))[..., None]
        self._sums, self._welfare_sums = self._sums / totals, self._welfare_sums / totals
        # By post-stratum: what its sums are measured from, with its average level put back.
        self._origins = self.origin + (self._levels / known).mean(axis=1)
        self._welfare_origins = self.origin + (self._welfare_levels / known).mean(axis=1)

    def mean_difference(self) -> Difference:
        values = self._origins[:, None] + self._sums[:, :, 1, 1]
        return self._difference(self._sums, values, np.broadcast_to([0.0, 1.0], (*values.shape, 2)))

    def welfare_difference(self, welfare: WelfareFunction, moments: int) -> Difference:
        """Compare the welfares within each post-stratum, by the delta method."""
        means = self._welfare_sums[:, :, 1, 1]
        sums = shifted(self._welfare_sums, -means[:, :, None])
        values, influences = np.zeros(means.shape), np.zeros((*means.shape, moments + 1))
        for place in np.ndindex(means.shape):
            mean = self._welfare_origins[place[0]] + means[place]
            found = welfare_in(welfare, moments, float(mean), sums[place])
            if found is None:
                raise CannotTell(
                    "the welfare score that ranks the treatments cannot be computed from these "
                    "outcomes"
                )
            # Small samples' biases do not average out, so only as much is left as one sample has.
            values[place] = found.value - (1 - self._shares[place[0]]) * found.bias
            influences[place][1:] = found.slopes
        return self._difference(sums, values, influences)

    def means_if_unknown_were(self, value: float) -> Floats:
        """Work out each side's mean as if every missing outcome had this value."""
        means = self._origins[:, None] + self._sums[:, :, 1, 1]
        return np.asarray((self._known_shares * means).sum(axis=0) + self.unknown * value)

    def _post_stratify(self, evidence: Evidence, cells: np.ndarray) -> None:
        subjects, weight = evidence.subjects[cells], evidence.weight[cells]
        is_pooled, outcomes = evidence.is_pooled[cells], evidence.sums[cells, :, 0, 0]
        self._subjects = subjects.sum()
        shares = subjects / self._subjects
        scales = shares / np.where(weight > 0, weight, np.inf)
        scales[is_pooled] = shares[is_pooled].sum() / (weight[is_pooled].sum() or np.inf)
        self._expected_squares = scales * scales @ evidence.expected_squares[cells]
        is_merged = is_pooled | (outcomes.min(axis=1) < _FEWEST_OUTCOMES)
        is_short = outcomes[is_merged].sum(axis=0).min() < _FEWEST_OUTCOMES
        if is_merged.any() and is_short and not is_merged.all():
            is_merged[np.where(is_merged, np.inf, subjects).argmin()] = True

        def merged(values: Floats) -> Floats:
            rest = [values[is_merged].sum(axis=0, keepdims=True)] if is_merged.any() else []
            return np.concatenate([values[~is_merged], *rest])

        powers = scales[:, None] ** np.arange(5)
        self._sums = merged(evidence.sums[cells] * powers[:, None, :, None])
        self._welfare_sums = merged(evidence.welfare_sums[cells] * powers[:, None, :, None])
        self._levels = merged(evidence.levels[cells] * scales[:, None])
        self._welfare_levels = merged(evidence.welfare_levels[cells] * scales[:, None])
        self._unknown = merged(evidence.unknown[cells] * scales[:, None])
        self._shares = merged(shares)
        self._cut_short = merged(evidence.cut_short[cells] * shares) / self._shares
        self._bias = merged(evidence.bias[cells] * shares)

    def _difference(self, sums: Floats, values: Floats, influences: Floats) -> Difference:
        """Average the post-strata's values, with errors from each outcome's influence on its own.

        That influence is a polynomial in the outcome, and `influences` holds its coefficients.
        """
        shares = self._shares
        powers = np.zeros((*values.shape, sums.shape[-1], 5))
        powers[:, :, 0, 0] = 1
        for power in range(1, 5):
            for degree in range(1, influences.shape[-1]):
                lower = powers[:, :, :-degree, power - 1]
                powers[:, :, degree:, power] += influences[:, :, degree, None] * lower
        raw = sums @ powers
        central = shifted(raw, -raw[:, :, 1, 1, None])
        squares = sums[:, :, 2, 0]
        # What is left when equal outcomes cancel is rounding.
        is_varied = central[:, :, 2, 2] > 1e-13 * raw[:, :, 2, 2]
        variances = np.where(is_varied, central[:, :, 2, 2], 0.0) / np.maximum(1 - squares, 0.1)
        cautious = variances
        if self._is_adaptive:
            # A side that is starved for a poor run often has too small a spread as well, as a rate
            # with few events does. So its variance is at least that of both sides together.
            pooled = (variances / squares**2).sum(axis=1) / (1 / squares).sum(axis=1)
            cautious = np.maximum(variances, pooled[:, None] * squares)
        kish = shares**2 @ squares
        sides = np.array(
            [
                shares @ values,
                shares**2 @ variances,
                shares**2 @ cautious,
                shares**3 @ np.where(is_varied, central[:, :, 3, 3], 0.0),
                shares**4 @ np.where(is_varied, np.maximum(central[:, :, 4, 4], 0), 0.0),
                1 / kish,
                kish * kish / (shares**4 @ sums[:, :, 4, 0]),
            ]
        )
        gaps, noise = values[:, 0] - values[:, 1], cautious.sum(axis=1)
        spread = shares @ ((gaps - shares @ gaps) ** 2 - (1 - shares) * noise)
        # A mean that is stopped at z standard errors overshoots by about 2 / z of one.
        reach = np.maximum(np.abs(gaps), _STOPPING_POINT * np.sqrt(noise))
        overshoot = shares @ (self._cut_short * 2 * noise / np.where(reach > 0, reach, 1))
        treatment, control = (Side(*each) for each in sides.T.tolist())
        between = float(max(0.0, spread) / self._subjects)
        bias = float(self._bias @ np.sqrt(variances.sum(axis=1) / squares.sum(axis=1)))
        return Difference(treatment, control, self.outcomes, between, float(overshoot), bias)
