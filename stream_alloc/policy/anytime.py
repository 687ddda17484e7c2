"""The elimination rule that is valid at every boundary."""

from collections.abc import Mapping

from stream_alloc.experiment import Experiment
from stream_alloc.policy.betting import pair_wealth
from stream_alloc.policy.portable import log
from stream_alloc.policy.verdict import Standing, Verdict, verdict
from stream_alloc.policy.welfare import Welfare


class AnytimeRule:
    """Eliminates a bin's best treatment with probability at most `error`, however long it runs."""

    def __init__(self, experiment: Experiment, welfare: Welfare) -> None:
        self._welfare = welfare
        error, count = experiment.elimination.error, len(experiment.treatments)
        self._level = log(welfare.claims * count / (0.1 * error))
        self._wealth_needed = (count - 1) / (0.9 * error)

    def verdicts(self, bin: int, standings: Mapping[int, Standing], subjects: int) -> list[Verdict]:
        best = max(standings.values(), key=lambda standing: standing.score)
        low, _ = self._welfare.limits(best.summary, self._level)
        backed, _ = self._welfare.sides(best.summary)
        verdicts = []
        for rival in standings.values():
            if rival.score >= best.score:
                continue
            _, high = self._welfare.limits(rival.summary, self._level)
            _, opposed = self._welfare.sides(rival.summary)
            if low > high or pair_wealth(backed, opposed, low, high) >= self._wealth_needed:
                verdicts.append(verdict(rival, best, self._welfare, {"rule": "anytime"}))
        return verdicts
