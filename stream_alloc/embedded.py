"""The library's engine."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, cast

from stream_alloc.analysis.shapes import Results
from stream_alloc.engine.chain import BareEngine
from stream_alloc.engine.items import ControlItem
from stream_alloc.errors import UserError
from stream_alloc.events import Output, Status
from stream_alloc.experiment import Experiment
from stream_alloc.learning.inline import ChainLearner
from stream_alloc.log.memory import MemoryLog

if TYPE_CHECKING:
    from stream_alloc.log.journal import Journal

_PACKED_TOGETHER = 1000


class Engine(BareEngine):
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
        self._journal: Journal | None = None
        if state is not None:
            from stream_alloc.log import folders, journal  # RocksDB is slow to load

            folder = folders.folder_of(Path(state), experiment.name)
            self._journal = journal.Journal(folder, experiment, secret)
            return
        if secret is None:
            raise UserError("an engine needs a secret, or a state folder in which to keep one")
        super().__init__(experiment, secret)
        self._log = MemoryLog(experiment, secret)
        self._latest = self._log.latest
        self._learner = ChainLearner(self._chain)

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
        if self._journal:
            self._journal.close()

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
        if self._journal:
            return cast(list[Output], self._journal.record([event])[0].outputs)
        self._latest.append(item := self._read(event))
        if not self._events % _PACKED_TOGETHER:
            self._log.pack()
        outputs = self._chain.apply(item)
        if isinstance(item, ControlItem):
            self._learner.see(outputs)
            if model := self._learner.next_model(item):
                self._latest.append(model)
                outputs += self._chain.apply(model)
        return outputs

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
        return self._journal.status() if self._journal else super().status()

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

        if not self._journal:
            return results_of(self._log.record(), season, confidence)
        from stream_alloc.log.sources import record_of_journal

        with record_of_journal(self._journal) as record:
            return results_of(record, season, confidence)
