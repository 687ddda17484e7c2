"""The library's engine."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, cast

from stream_alloc.analysis.shapes import Results
from stream_alloc.client.encoding import spelling
from stream_alloc.errors import UserError
from stream_alloc.events import Enrolment, Output, Status
from stream_alloc.experiment import Experiment
from stream_alloc.record.memory import MemoryRecord

if TYPE_CHECKING:
    import pyarrow

    from stream_alloc.record.folder import HeldFolderRecord
    from stream_alloc.reporter.reporter import Reporter
    from stream_alloc.reports.notebook import HtmlPage

logger = logging.getLogger(__name__)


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

    def send(
        self,
        table: Any,
        *,
        type: Literal["arrival", "outcome"] | None = None,
        subject: str = "subject",
        outcome: str | None = None,
        outcome_id: str | None = None,
        time: str | None = None,
        missing: Sequence[str | float] = (),
        recode: Mapping[str, float] | None = None,
        as_is: bool = False,
    ) -> list[Output]:
        """Apply a table's rows as arrivals and outcomes, and return the events that they cause.

        It reads the table as `stream-alloc run` does. If the table is ambiguous, it raises
        `UserError` and applies nothing. Messages call the first row 2, as a spreadsheet would.

        Parameters
        ----------
        table
            A pandas, polars or Arrow table. docs/tables.md says which columns it needs.
        type
            Take only this type of event.
        subject
            The column of subjects' ids.
        outcome
            The column of outcomes.
        outcome_id
            The column of their ids.
        time
            The column to sort the rows by.
        missing
            Outcomes that will never be known.
        recode
            The number that each outcome stands for.
        as_is
            Go on even if the table's shape looks wrong.

        Examples
        --------
        >>> import pyarrow
        >>> trial = {"name": "trial", "treatments": ["a", "b"], "outcome": {"deadline": 1}}
        >>> engine = Engine(Experiment.model_validate(trial), secret="keep me safe")
        >>> len(engine.send(pyarrow.table({"id": [17, 18]}), subject="id"))
        2
        """
        from stream_alloc.files.frames import frame_source  # Arrow is slow to load
        from stream_alloc.files.shaping import Shaping
        from stream_alloc.files.table_events import EventColumns, TableEvents
        from stream_alloc.files.tables import Hints

        if type not in (None, "arrival", "outcome"):
            raise UserError(f'type must be "arrival" or "outcome", not {type!r}')
        layout = EventColumns(
            subject=subject,
            outcome=outcome,
            outcome_id=outcome_id,
            kind=type,
            missing=[missing] if isinstance(missing, str) else [str(code) for code in missing],
            recode={str(code): float(number) for code, number in (recode or {}).items()},
            shaping=Shaping(time=time, as_is=as_is),
        )
        experiment, source = self._record.in_force(), frame_source(table)
        events = TableEvents(experiment, source, layout, Hints(), self._treatment_of)
        outputs = self._record.apply_many([body for _, body in events])
        for note in events.notes.lines():
            logger.warning("%s.", note)
        return [cast(Output, dict(each)) for each in outputs]

    def _treatment_of(self, subject: str) -> str | None:
        enrolment = self.look_up(subject)
        return enrolment["treatment"] if enrolment else None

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
        return self._open_reporter().results(season, confidence)

    def report(self, *, season: int | None = None, confidence: float = 0.95) -> "HtmlPage":
        """The `results` as a page of HTML. It is a string, which a notebook shows as the page.

        Parameters
        ----------
        season
            As for `results`.
        confidence
            Of every interval.

        Examples
        --------
        >>> trial = {"name": "trial", "treatments": ["a", "b"], "outcome": {"deadline": 1}}
        >>> Engine(Experiment.model_validate(trial), secret="keep me safe").report()[:15]
        '<!doctype html>'
        """
        from stream_alloc.reports.notebook import HtmlPage
        from stream_alloc.reports.results_page import results_page

        results = self.results(season=season, confidence=confidence)
        experiment = self._open_reporter().definition_of(results["season"])
        return HtmlPage(results_page(experiment, results).decode())

    def export(self) -> "pyarrow.Table":
        """An Arrow table with a row for each subject, as `stream-alloc export` writes it.

        Examples
        --------
        >>> trial = {"name": "trial", "treatments": ["a", "b"], "outcome": {"deadline": 1}}
        >>> engine = Engine(Experiment.model_validate(trial), secret="keep me safe")
        >>> _ = engine.handle({"type": "arrival", "subject": "s-17"})
        >>> engine.export()["subject"].to_pylist()
        ['s-17']
        """
        from stream_alloc.files.frames import arrow_table
        from stream_alloc.log.export import columns, rows
        from stream_alloc.log.following import LogFollower, scratch_space_errors

        with scratch_space_errors(), closing(LogFollower(self._record)) as follower:
            log = follower.catch_up()
            return arrow_table(columns(log), rows(log))

    def _open_reporter(self) -> "Reporter":
        from stream_alloc.reporter.reporter import Reporter  # numpy is slow to load

        self._reporter = self._reporter or Reporter(self._record)
        return self._reporter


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
