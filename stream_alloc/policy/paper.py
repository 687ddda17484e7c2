"""The elimination rule of Kock and Thyrsgaard, "Optimal sequential treatment allocation"."""

from collections.abc import Mapping
from math import sqrt

from stream_alloc.experiment import Experiment
from stream_alloc.policy.bins import Bins
from stream_alloc.policy.portable import logbar
from stream_alloc.policy.verdict import Figure, ScoredSample, Verdict, verdict
from stream_alloc.policy.welfare import WelfareFunction


class PaperRule:
    """Eliminates a treatment that trails the best by 16 γ sqrt(2 ā² / B · logbar(T / B))."""

    def __init__(self, experiment: Experiment, welfare: WelfareFunction) -> None:
        self._welfare = welfare
        self._bins = Bins(experiment)
        self._treatments = len(experiment.treatments)
        self._expected = experiment.expected_subjects
        self._noise_range = experiment.elimination.noise_range
        continuous = any(
            each.parts is None and each.use != "balance" for each in experiment.covariates
        )
        steepness = max(1.0, experiment.bins.steepness) if continuous else 1.0
        self._gamma = experiment.elimination.gamma or welfare.lipschitz * steepness

    def verdicts(
        self, bin: int, samples: Mapping[int, ScoredSample], subjects: int
    ) -> list[Verdict]:
        """Decide which treatments go, given a sample of each one that remains.

        `subjects` is how many have been assigned in the bin.
        """
        outcomes = min(sample.summary.size for sample in samples.values())
        horizon = self.horizon(bin, subjects)
        threshold = self.threshold(outcomes, horizon)
        best = max(samples.values(), key=lambda sample: sample.score)
        figures: dict[str, Figure] = {
            "rule": "paper",
            "threshold": self._welfare.scale * threshold,
            "outcomes": outcomes,
            "horizon": horizon,
            "gamma": self._gamma,
        }
        return [
            verdict(rival, best, self._welfare, figures)
            for rival in samples.values()
            if best.score - rival.score >= threshold > 0
        ]

    def stuck_bins(self) -> int:
        """Count the bins that expect too few subjects for any outcomes at all to eliminate."""
        if self._expected is None:
            return 0
        stuck = 0
        for share, count in self._bins.shares().items():
            horizon = self._expected * share
            outcomes = int(horizon / self._treatments)
            if not outcomes or self.threshold(outcomes, horizon) > self._welfare.widest_gap:
                stuck += count
        return stuck

    def horizon(self, bin: int, subjects: int) -> float:
        """The number of subjects that the bin plans for, which is the paper's T.

        With no expected number of subjects, it doubles whenever it is passed.
        """
        if self._expected is None:
            return float(1 << max(0, subjects - 1).bit_length())
        return self._expected * self._bins.share(bin)

    def threshold(self, outcomes: float, horizon: float) -> float:
        """The gap in score that eliminates, when the paper's B is `outcomes`."""
        spread = sqrt(2 / outcomes * logbar(horizon / outcomes))
        return 16 * self._gamma * self._noise_range * spread
