"""`POST /v1/outcomes`, which takes an outcome to every experiment that it concerns.

The sender knows nothing of the experiments, and so reports on everyone. An experiment is sent only
the outcomes of its own subjects, and nothing is kept of the others.
"""

import asyncio
import logging
from contextlib import suppress
from typing import NamedTuple

from aiohttp import web

from stream_alloc.client.encoding import spelling
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.model import further_outcomes
from stream_alloc.experiment.names import full_name
from stream_alloc.http.backend import Backend, Problem
from stream_alloc.http.catalogue import ServedExperiments
from stream_alloc.http.limits import Limits
from stream_alloc.http.metrics import Metrics
from stream_alloc.http.routes import json_response, list_in, with_headers
from stream_alloc.http.shapes import Event
from stream_alloc.inputs.unmatched import UnmatchedAlarm
from stream_alloc.inputs.wrappers import NoEvent, parse_object, unwrapped

logger = logging.getLogger(__name__)

# The sender cannot know a subject's window or deadline, so these rejections are no fault of its.
_OUT_OF_TIME = ("outside_window", "late_outcome")
_BROKEN_FILE = (
    "the server could not read an experiment's file when it started, so that experiment may lack "
    "these outcomes. Mend or remove the file that its log names, and send them again"
)


class _SharedOutcome(NamedTuple):
    """An outcome as it was sent, and each experiment's answer to it so far."""

    body: bytes
    subject: str
    name: str | None
    is_correction: bool
    answers: dict[str, Event]


class _Matches:
    """Counts how many reports of one outcome were about an experiment's subjects."""

    def __init__(self, experiment: Experiment) -> None:
        self.matched = self.strangers = 0
        self.alarm = UnmatchedAlarm(full_name(experiment), "POST /v1/outcomes")


class SharedOutcomes:
    """The route's handler."""

    def __init__(self, experiments: ServedExperiments, limits: Limits, metrics: Metrics) -> None:
        self._experiments, self._limits, self._metrics = experiments, limits, metrics
        self._matches: dict[tuple[str, str | None], _Matches] = {}

    async def report(self, request: web.BaseRequest, body: bytes) -> web.Response:
        listed = list_in(body, self._limits)
        bodies = [with_headers(request, body)] if listed is None else listed
        definitions = self._definitions()
        needs_name = bool(definitions) and all(each.outcome.name for each in definitions)
        read = [_read(each, needs_name=needs_name) for each in bodies]
        await self._deliver_to_all(
            definitions, [each for each in read if not isinstance(each, str)]
        )
        if self._experiments.files.hiding:
            raise Problem(503, _BROKEN_FILE)
        answers = list(map(_answer, read))
        status = 200 if all(map(_is_accepted, read)) else 422
        return json_response(answers[0] if listed is None else answers, status)

    def _definitions(self) -> list[Experiment]:
        """List the experiments that may have subjects, whether or not they are running."""
        running = self._experiments.running
        return [
            running[name].backend.experiment if name in running else watched.experiment
            for name, watched in self._experiments.files.experiments.items()
            if watched.has_begun is not False
        ]

    async def _deliver_to_all(
        self, definitions: list[Experiment], outcomes: list[_SharedOutcome]
    ) -> None:
        """Let every other experiment have its outcomes before one that fails is spoken of."""
        deliveries = [
            self._deliver(each.name, own) for each in definitions if (own := _for(each, outcomes))
        ]
        for result in await asyncio.gather(*deliveries, return_exceptions=True):
            if isinstance(result, BaseException):
                raise result

    async def _deliver(self, name: str, outcomes: list[_SharedOutcome]) -> None:
        try:
            routes = self._experiments.routes_of(name)
            enrolled = await routes.backend.enrolled_among({each.subject for each in outcomes})
            own = [each for each in outcomes if each.subject in enrolled]
            answers = await routes.report([each.body for each in own])
        except Problem as problem:
            message = f"{name} may not have its outcomes, so send them all again ({problem})"
            raise Problem(problem.status, message) from None
        for outcome, answer in zip(own, answers, strict=True):
            outcome.answers[name] = answer
        self._metrics.count_shared_outcomes(name, len(own), len(outcomes) - len(own))
        # At other times most outcomes are rightly about other people.
        if routes.backend.has_arrivals and routes.backend.enrolment == "open":
            await self._check_matches(routes.backend, outcomes)

    async def _check_matches(self, backend: Backend, outcomes: list[_SharedOutcome]) -> None:
        """Warn if nearly none of an outcome's reports match, as when ids are of another kind."""
        experiment = backend.experiment
        for name in _reported(experiment):
            if (experiment.name, name) not in self._matches:
                self._matches[experiment.name, name] = _Matches(experiment)
            counts, folded = self._matches[experiment.name, name], _folded(name)
            found = [experiment.name in each.answers for each in outcomes if each.name == folded]
            counts.matched += found.count(True)
            counts.strangers += found.count(False)
            if warning := counts.alarm.check(experiment, name, counts.matched, counts.strangers):
                logger.warning("%s: %s", experiment.name, warning["message"])
                with suppress(Problem):  # the outcomes themselves have been delivered
                    await backend.warn(warning)


def _reported(experiment: Experiment) -> list[str | None]:
    """Name the outcomes that have events of their own."""
    further = further_outcomes(experiment).items()
    return [experiment.outcome.name, *(name for name, each in further if each.of is None)]


def _for(experiment: Experiment, outcomes: list[_SharedOutcome]) -> list[_SharedOutcome]:
    """Select the outcomes that an experiment measures.

    One with no name could be of anything, so it is only for an [outcome] that has no name either.
    """
    reported = set(map(_folded, _reported(experiment)))
    corrected = reported | set(map(_folded, further_outcomes(experiment)))
    return [
        each for each in outcomes if each.name in (corrected if each.is_correction else reported)
    ]


def _folded(name: str | None) -> str | None:
    return (name or "").strip().casefold() or None


def _read(body: bytes, *, needs_name: bool) -> _SharedOutcome | str:
    """Find whose outcome it is, or say why that cannot be told. Its experiments check the rest."""
    try:
        event = parse_object(unwrapped(body, "outcomes"))
    except NoEvent as error:
        return str(error)
    if event is None:
        return "an outcome must be a JSON object"
    kind = event.get("type", "outcome")
    if kind not in ("outcome", "correction"):
        return "this route takes only outcomes and corrections: send others to their experiment"
    subject, name = event.get("subject"), event.get("name")
    is_whole = type(subject) is int or (type(subject) is float and subject.is_integer())
    if not is_whole and not (isinstance(subject, str) and subject.strip()):
        return "subject must be text or a whole number"
    if name is not None and not isinstance(name, str):
        return "name must be text"
    if not _folded(name) and needs_name:
        return "give the outcome's `name`, since every experiment here names its outcomes"
    return _SharedOutcome(body, spelling(subject), _folded(name), kind == "correction", {})


def _answer(outcome: _SharedOutcome | str) -> Event:
    if isinstance(outcome, str):
        return {"type": "error", "message": outcome}
    return {"type": "receipts", "experiments": dict(sorted(outcome.answers.items()))}


def _is_accepted(outcome: _SharedOutcome | str) -> bool:
    if isinstance(outcome, str):
        return False
    rejections = (each for each in outcome.answers.values() if each["type"] == "rejection")
    return all(each["reason"] in _OUT_OF_TIME for each in rejections)
