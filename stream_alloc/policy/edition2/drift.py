"""What `thompson` is told of each treatment, so that the common level does not mislead it."""

from stream_alloc.policy.edition2.comparison import PairTest
from stream_alloc.policy.edition2.ranking import AnchorGap
from stream_alloc.policy.edition2.state import Edition2BinState
from stream_alloc.policy.posterior import influence_variance
from stream_alloc.policy.verdict import ScoredSample


def allowing_for_drift(
    test: PairTest,
    state: Edition2BinState,
    lifetime: dict[int, ScoredSample],
    standings: dict[int, AnchorGap],
) -> dict[int, ScoredSample]:
    """Each treatment's outcomes, placed by its like-for-like difference from the anchor.

    The difference of lifetime totals is more precise, but drift biases it. It is trusted as far as
    the two agree (Green and Strawderman, 1991), so it moves the estimate by under a standard error.
    """
    anchor, *others = standings
    if anchor not in lifetime:
        return {}

    def variance_of(sample: ScoredSample) -> float:
        return influence_variance(test.welfare, sample.summary) / sample.summary.size

    samples, anchor_variance = {anchor: lifetime[anchor]}, variance_of(lifetime[anchor])
    for treatment in others:
        if treatment not in lifetime:
            continue
        sample = lifetime[treatment]
        _, summary, score, _ = sample
        difference, outcomes = standings[treatment]
        bias = score - lifetime[anchor].score - difference
        # The variance of that bias if nothing drifts (Hausman, 1978).
        usual = test.variance(state, treatment, anchor) - anchor_variance - variance_of(sample)
        usual = max(0.0, usual)
        doubt = 1 - usual / (bias * bias) if bias * bias > usual else 0.0
        size = summary.size - doubt * max(0.0, summary.size - outcomes)
        samples[treatment] = ScoredSample(
            treatment, summary._replace(size=size), score, -doubt * bias
        )
    return samples
