"""The decisions made in a bin at a boundary."""

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

from stream_alloc.experiment import Experiment
from stream_alloc.policy.betting import Sample, lower_limit, pair_evidence, upper_limit
from stream_alloc.policy.bins import Bins
from stream_alloc.policy.moments import Moments
from stream_alloc.policy.portable import log, logbar
from stream_alloc.policy.verdict import Verdict


class Estimate(NamedTuple):
    """What is known of one treatment, in the outcome's own units."""

    mean: float | None
    variance: float | None
    welfare: float | None
    interval: tuple[float | None, float | None] | None


class Policy:
    """Pure functions of a bin's statistics. `moments` and `assigned` are indexed by treatment."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._bins = Bins(experiment)
        low, high = experiment.outcome.range
        self._width = high - low
        self._sign, self._worst = (1, low) if experiment.outcome.better == "higher" else (-1, high)

    def eliminate(
        self,
        bin: int,
        moments: Sequence[Moments],
        assigned: Sequence[int],
        remaining: Sequence[int],
    ) -> list[Verdict]:
        """The treatments to drop from `remaining`. At least one stays."""
        samples = {each: self._sample(moments[each]) for each in remaining if moments[each].count}
        if len(samples) < 2:
            return []
        best = max(samples, key=lambda each: samples[each].mean)
        rule = self._experiment.elimination
        verdicts = []
        for rival, sample in samples.items():
            gap = samples[best].mean - sample.mean
            if gap <= 0:
                continue
            if rule.rule == "paper":
                least = min(moments[each].count for each in remaining)
                if not least:
                    return []
                expected = self._experiment.expected_subjects
                horizon = (
                    expected * self._bins.share(bin)
                    if expected
                    else 1 << (sum(assigned) - 1).bit_length()
                )
                spread = sqrt(2 / least * logbar(horizon / least))
                beaten = gap >= 16 * (rule.gamma or 1) * rule.noise_range * spread
            else:
                beaten = self._beats(samples[best], sample)
            if beaten:
                verdicts.append(Verdict(rival, best, {"rule": rule.rule, "gap": gap * self._width}))
        return verdicts

    def weights(self, moments: Sequence[Moments], remaining: Sequence[int]) -> list[int] | None:
        """None, since treatments take turns."""
        return None

    def estimate(self, moments: Moments) -> Estimate:
        """The estimates for one treatment, with an always-valid interval for its welfare."""
        if not moments.count:
            return Estimate(None, None, None, None)
        own, sample = moments.summary(), self._sample(moments)
        level = log(2 / self._experiment.elimination.error)
        low, high = (
            self._sign * self._worst + self._width * limit(sample, level)
            for limit in (lower_limit, upper_limit)
        )
        return Estimate(own.mean, own.variance, self._sign * own.mean, (low, high))

    def recommend(
        self, moments: Sequence[Moments], assigned: Sequence[int], remaining: Sequence[int]
    ) -> int:
        """The treatment for a subject outside the experiment."""
        most = max(assigned[each] for each in remaining)
        return max(
            (each for each in remaining if 2 * assigned[each] + 1 >= most),
            key=lambda each: self._sample(moments[each]).mean if moments[each].count else -1,
        )

    def _sample(self, moments: Moments) -> Sample:
        unit = moments.summary(self._worst, self._sign * self._width)
        return Sample(unit.size, unit.mean, unit.variance, 0.0, 1.0)

    def _beats(self, leader: Sample, rival: Sample) -> bool:
        error, count = self._experiment.elimination.error, len(self._experiment.treatments)
        level = log(count / (0.1 * error))
        low, high = lower_limit(leader, level), upper_limit(rival, level)
        if low > high:
            return True
        evidence = pair_evidence(leader, rival, [(low, low), (low, high), (high, high)])
        return evidence >= log((count - 1) / (0.9 * error))
