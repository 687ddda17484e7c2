"""The library's engine."""

from collections.abc import Mapping
from typing import Any

from stream_alloc.analysis.shapes import Results
from stream_alloc.engine.embedded import BareEngine
from stream_alloc.events import Output, Status
from stream_alloc.experiment import Experiment
from stream_alloc.log.memory import MemoryLog

_PACKED_TOGETHER = 1000


class Engine(BareEngine):
    """Runs an experiment in this process, with no broker. It is not thread-safe.

    It applies the workers' own stages, so the same events give the same decisions as on Kafka.

    Parameters
    ----------
    experiment
        What is being tried.
    secret
        The key to the random draws. Whoever knows it can foresee assignments.

    Examples
    --------
    >>> trial = {"name": "trial", "treatments": ["a", "b"], "outcome": {"deadline": 1}}
    >>> engine = Engine(Experiment.model_validate(trial), secret="keep me safe")
    >>> [assignment] = engine.handle({"type": "arrival", "subject": "s-17"})
    >>> assignment["batch"], assignment["probability"]
    (1, 0.5)
    """

    def __init__(self, experiment: Experiment, secret: str) -> None:
        super().__init__(experiment, secret)
        self._log = MemoryLog(experiment, secret)
        self._latest = self._log.latest

    def handle(self, event: Mapping[str, Any] | str | bytes) -> list[Output]:
        """Apply one event, and return the events that it causes.

        Parameters
        ----------
        event
            A mapping or JSON, shaped like one of `stream_alloc.events.Input`. A bad one gives a
            rejection, and never raises.

        Examples
        --------
        >>> trial = {"name": "trial", "treatments": ["a", "b"], "outcome": {"deadline": 1}}
        >>> engine = Engine(Experiment.model_validate(trial), secret="keep me safe")
        >>> [rejection] = engine.handle('{"type": "arrival"}')
        >>> rejection["reason"], rejection["message"]
        ('invalid_event', 'subject is missing')
        """
        self._latest.append(item := self._read(event))
        if not self._events % _PACKED_TOGETHER:
            self._log.pack()
        return self._chain.apply(item)

    def status(self) -> list[Status]:
        """The counts and estimates of each bin that has had a subject.

        An outcome is pending until its whole batch is counted, at a boundary.

        Examples
        --------
        >>> trial = {"name": "trial", "treatments": ["a", "b"], "outcome": {"deadline": 1}}
        >>> engine = Engine(Experiment.model_validate(trial), secret="keep me safe")
        >>> [assignment] = engine.handle({"type": "arrival", "subject": "s-17"})
        >>> [status] = engine.status()
        >>> status["bin"], status["treatments"][assignment["treatment"]]["pending"]
        ('all', 1)
        """
        return super().status()

    def results(self, *, season: int | None = None, confidence: float = 0.95) -> Results:
        """Each treatment's difference from the control, overall and in each group of subjects.

        It may be read at any time, and changes nothing. docs/results.md describes every field.

        Parameters
        ----------
        season
            An earlier season, if there has been a restart. The default is the present one.
        confidence
            Of every interval.

        Examples
        --------
        >>> outcome = {"range": [0, 20], "deadline": 1, "missing": "ignore"}
        >>> trial = {"edition": 2, "name": "trial", "treatments": ["a", "b"], "outcome": outcome}
        >>> engine = Engine(Experiment.model_validate(trial), secret="keep me safe")
        >>> for n in range(200):
        ...     [given] = engine.handle({"type": "arrival", "subject": n})
        ...     value = n % 3 + 5 * (given["treatment"] == "b")
        ...     _ = engine.handle({"type": "outcome", "subject": n, "value": value})
        >>> _ = engine.handle({"type": "finish", "id": "end"})
        >>> results = engine.results()
        >>> [overall] = results["comparisons"]
        >>> results["final"], round(overall["difference"]), overall["verdict"]
        (True, 5, 'better')
        """
        from stream_alloc.analysis.results import results_of  # numpy is slow to load

        return results_of(self._log.record(), season, confidence)
