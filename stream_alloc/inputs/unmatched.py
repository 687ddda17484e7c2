"""Tells a shared source whose ids are wrong from one that is mostly about other people."""

from stream_alloc.events import WarningEvent
from stream_alloc.experiment import Experiment

_FEWEST_STRANGERS = 50
_SHARE = 0.01
_ENOUGH_MATCHES = 20  # so many show that the ids are of one kind, however rare the subjects are


def nearly_none_match(matched: int, strangers: int) -> bool:
    is_rare = matched < _ENOUGH_MATCHES and matched <= _SHARE * strangers
    return is_rare and strangers >= _FEWEST_STRANGERS


class UnmatchedAlarm:
    """Warns of one source while nearly none of its records match, at ever longer intervals."""

    def __init__(self, experiment_name: str, source: str) -> None:
        self._experiment_name, self._source = experiment_name, source
        self._quiet_until = 0  # strangers

    def check(
        self, experiment: Experiment, name: str | None, matched: int, strangers: int
    ) -> WarningEvent | None:
        """Make the warning, if it is due. `name` is the outcome's, and the counts are totals."""
        # Those outside the traffic could not have matched.
        low, high = experiment.enrolment.traffic if experiment.enrolment else (0, 1)
        strangers = round(strangers * (high - low))
        if strangers < self._quiet_until or not nearly_none_match(matched, strangers):
            return None
        self._quiet_until = 4 * strangers
        place = f"{self._source}:{name or ''}:{matched}:{strangers}"
        warning: WarningEvent = {
            "type": "warning",
            "id": f"{self._experiment_name}:warning:unknown_subjects:{place}",
            "kind": "unknown_subjects",
            "message": f"Nearly none of the records from {self._source} are about a subject who is "
            "enrolled, so they are dropped. Check that they hold the same kind of id as the "
            "arrivals do.",
            "dropped": strangers,
        }
        if name and name != experiment.outcome.name:
            warning["name"] = name
        return warning
