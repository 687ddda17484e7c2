"""The library's engine."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, cast

from stream_alloc.analysis.shapes import Results
from stream_alloc.client.encoding import spelling
from stream_alloc.errors import UserError
from stream_alloc.events import Enrolment, Output, Status
from stream_alloc.experiment import Experiment
from stream_alloc.record.memory import MemoryRecord

if TYPE_CHECKING:
    from stream_alloc.record.folder import HeldFolderRecord
    from stream_alloc.reporter.reporter import Reporter


class Engine:
    """Runs an experiment in this process, with no broker. It is not thread-safe.

    It applies the workers' own stages, so the same events give the same decisions as on Kafka.

    Parameters
    ----------
    experiment
        What is being tried.
    secret
        The key to the random draws. Whoever knows it can foresee assignments. With `state` it
        may be left out, and the folder then keeps one.
    state
        A folder in which each event is made durable before it is answered, as by `run --state`.
        The engine carries on from what the folder holds, and has it until `close`.

    Examples
    --------
    >>> trial = {"name": "trial", "treatments": ["a", "b"], "outcome": {"deadline": 1}}
    >>> engine = Engine(Experiment.model_validate(trial), secret="keep me safe")
    >>> [assignment] = engine.handle({"type": "arrival", "subject": "s-17"})
    >>> assignment["batch"], assignment["probability"]
    (1, 0.5)
    """

    def __init__(
        self,
        experiment: Experiment,
        secret: str | None = None,
        state: str | PathLike[str] | None = None,
    ) -> None:
        self._record = _open_record(experiment, secret, state)
        self._reporter: Reporter | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Let go of the state folder, if there is one. `with` calls it.

        Examples
        --------
        >>> from tempfile import TemporaryDirectory
        >>> trial = {"name": "trial", "treatments": ["a", "b"], "outcome": {"deadline": 1}}
        >>> folder, experiment = TemporaryDirectory(), Experiment.model_validate(trial)
        >>> engine = Engine(experiment, state=folder.name)
        >>> first = engine.handle({"type": "arrival", "subject": "s-17"})
        >>> engine.close()
        >>> with folder, Engine(experiment, state=folder.name) as engine:
        ...     engine.handle({"type": "arrival", "subject": "s-17"}) == first
        True
        """
        if self._reporter:
            self._reporter.close()
        self._record.close()

    def handle(self, event: Mapping[str, Any] | str | bytes) -> list[Output]:
        """Apply one event, and return the events that it causes.

        If a state folder cannot be written, this and every later call raise `UserError`.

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
        outputs = self._record.apply(event)
        if outputs and type(outputs[0]) is not dict:  # callers are promised plain dictionaries
            outputs[0] = outputs[0].copy()
        return outputs

    def look_up(self, subject: str | int) -> Enrolment | None:
        """Find a subject's assignment, with the treatment to `give` it now. It enrols nobody.

        `give` differs from `treatment` after a withdrawal, an exclusion, or a `ship` to everyone.

        Parameters
        ----------
        subject
            The id that it was enrolled with. The answer is None for any other.

        Examples
        --------
        >>> outcome = {"deadline": 1, "missing": 0}
        >>> trial = {"edition": 2, "name": "trial", "treatments": ["a", "b"], "outcome": outcome}
        >>> engine = Engine(Experiment.model_validate(trial), secret="keep me safe")
        >>> _ = engine.handle({"type": "arrival", "subject": "s-17"})
        >>> _ = engine.handle({"type": "ship", "id": "v1", "treatment": "b", "everyone": True})
        >>> engine.look_up("s-17")["give"]
        'b'
        """
        return cast(Enrolment | None, self._record.assignment(spelling(subject)))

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
        return self._record.statuses()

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
        from stream_alloc.reporter.reporter import Reporter  # numpy is slow to load

        self._reporter = self._reporter or Reporter(self._record)
        return self._reporter.results(season, confidence)


def _open_record(
    experiment: Experiment, secret: str | None, state: str | PathLike[str] | None
) -> "MemoryRecord | HeldFolderRecord":
    if state is not None:
        from stream_alloc.log.folders import folder_of  # RocksDB is slow to load
        from stream_alloc.record.folder import HeldFolderRecord

        return HeldFolderRecord(folder_of(Path(state), experiment.name), experiment, secret)
    if secret is None:
        raise UserError("an engine needs a secret, or a state folder in which to keep one")
    return MemoryRecord(experiment, secret)
