"""Notices when the latest outcomes stop matching the subjects, as when their ids change form."""

from math import log

# The shares of outcomes that match nobody, in a sound feed and in a broken one.
_SOUND, _BROKEN = 0.05, 0.5
_FOR_UNMATCHED, _FOR_MATCHED = log(_BROKEN / _SOUND), log((1 - _BROKEN) / (1 - _SOUND))
# On average, a sound feed sends at least so many outcomes for each false alarm.
_THRESHOLD = log(500_000)


class MatchTracker:
    """Page's CUSUM test, of whether each outcome found its subject.

    It is raised by 6 outcomes in a row that match nobody, or by a lasting share of over 22%.
    """

    def __init__(self) -> None:
        self.outcomes = self.unmatched = 0  # since the evidence was last nil
        self._evidence = 0.0

    @property
    def is_failing(self) -> bool:
        return self._evidence >= _THRESHOLD

    def add(self, matched: int, unmatched: int) -> None:
        """Take the next outcomes. `unmatched` is negative if earlier ones found their subjects."""
        evidence = self._evidence + matched * _FOR_MATCHED + unmatched * _FOR_UNMATCHED
        self.outcomes += matched + unmatched
        self.unmatched += unmatched
        # The limit lets a mended feed clear the warning quickly, however long it was broken.
        self._evidence = min(evidence, 2 * _THRESHOLD)
        if evidence <= 0:
            self.reset()

    def reset(self) -> None:
        self.outcomes, self.unmatched, self._evidence = 0, 0, 0.0
