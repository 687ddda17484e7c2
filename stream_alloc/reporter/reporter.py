"""Keeps an experiment's results up to date as its log grows, for every reader of them."""

import time
from typing import Any, NamedTuple

from stream_alloc.analysis.comparisons import CONFIDENCE
from stream_alloc.analysis.outcome_sums import OutcomeSums
from stream_alloc.analysis.published import KeyedRecord, Trend, records_of
from stream_alloc.analysis.results import SeasonAnalysis, SeasonFigures, check_confidence
from stream_alloc.analysis.shapes import Results, Targeting
from stream_alloc.analysis.trend import DifferenceTrend, allocation_trend
from stream_alloc.analysis.watch import RuleWatch
from stream_alloc.errors import KafkaUnavailable
from stream_alloc.experiment import Experiment
from stream_alloc.log.following import Followable, LogFollower, scratch_space_errors

# Targeting fits many models, and taking in late outcomes may read every subject. So they are not
# done again until this many times as long as they took has passed.
_TARGETING_REST = 20


class Reporter:
    """Replays only what is new at each call. It holds temporary files until `close`."""

    def __init__(self, record: Followable) -> None:
        self._record = record
        self._session: _Session | None = None

    def results(self, season: int | None = None, confidence: float = CONFIDENCE) -> Results:
        """Work out the results of every event that has been applied."""
        check_confidence(confidence)
        with scratch_space_errors():
            session = self._caught_up()
            log = session.follower.log
            analysis = SeasonAnalysis(log, session.sums, session.watch, season, confidence)
            analysis.take_late_outcomes()
            return analysis.results(analysis.figures(), analysis.targeting())

    def definition_of(self, season: int) -> Experiment:
        """Give the last definition of a season whose results have been asked for."""
        assert self._session
        return self._session.follower.log.seasons[season].experiment

    def publication(self) -> list[KeyedRecord]:
        """Make the records of the results topic. There are none if they would say nothing new."""
        with scratch_space_errors():
            return self._caught_up().publication()

    def due_events(self) -> list[dict[str, Any]]:
        """List the control events that the rules call for. Sending one twice does no harm."""
        with scratch_space_errors():
            return self._caught_up().watch.due_events()

    def close(self) -> None:
        session, self._session = self._session, None
        if session:
            session.follower.close()

    def _caught_up(self) -> "_Session":
        self._session = self._session or _Session(self._record)
        try:
            self._session.follower.catch_up()
        except KafkaUnavailable:  # it comes between two records, so the replay can carry on
            raise
        except BaseException:  # an item may be half applied, so the next call begins again
            self.close()
            raise
        return self._session


class _Figured(NamedTuple):
    """The last figures that were published, and the state of the log that they hold for."""

    basis: object
    figures: SeasonFigures


class _Targeted(NamedTuple):
    """The last targeting that was published, and when it may be worked out again."""

    basis: object
    rules: Targeting | None
    steps: int  # of the log
    batch: int
    due: float


class _Session:
    """One replay from the log's start, with all that has been worked out from it."""

    def __init__(self, record: Followable) -> None:
        self.follower = LogFollower(record)
        self._log = self.follower.log
        self.sums = OutcomeSums(self.follower.database, self._log)
        self.watch = RuleWatch(self._log, self.sums)
        self._trend = DifferenceTrend(self.sums.primary, self._log.present_season)
        self._figured: _Figured | None = None
        self._targeted: _Targeted | None = None
        self._published_steps = 0

    def publication(self) -> list[KeyedRecord]:
        log = self._log
        if not log.steps or (log.steps == self._published_steps and not self._is_targeting_due()):
            return []
        analysis = SeasonAnalysis(log, self.sums, self.watch)
        season, targeted = analysis.season, self._target(analysis)
        figures = self._figures(analysis)
        if self._trend.season is not season:
            self._trend = DifferenceTrend(self.sums.primary, season)
        trend: Trend = {
            "as_of": {
                "batch": log.open_batch,
                "time": time.time(),
                "targeting_batch": targeted.batch,
            },
            "season": season.number,
            "differences": self._trend.points(analysis.last_batch, figures.comparisons),
            "allocation": allocation_trend(season, log.open_batch),
            "chances_of_best": figures.ranking.chances,
            "quiet_feeds": log.pace.quiet_feeds(season.experiment, log.open_batch),
        }
        records = records_of(analysis.results(figures, targeted.rules), trend)
        self._published_steps = log.steps
        return records

    def _figures(self, analysis: SeasonAnalysis) -> SeasonFigures:
        """Compare again only if that could give other figures, as most arrivals cannot."""
        season = analysis.season
        counts = len(season.bin_numbers), len(season.beaten_by)
        basis = self._design(analysis), analysis.progress, counts
        if self._figured is None or self._figured.basis != basis:
            self._figured = _Figured(basis, analysis.figures())
        return self._figured.figures

    def _target(self, analysis: SeasonAnalysis) -> _Targeted:
        """Keep the last rules for a while, unless they could now be of the wrong treatments."""
        log, basis = self._log, self._design(analysis)
        if self._targeted is None or self._targeted.basis != basis or self._is_targeting_due():
            began = time.process_time()
            analysis.take_late_outcomes()
            rules = analysis.targeting()
            due = time.monotonic() + _TARGETING_REST * (time.process_time() - began)
            self._targeted = _Targeted(basis, rules, log.steps, log.open_batch, due)
        return self._targeted

    def _is_targeting_due(self) -> bool:
        last = self._targeted
        return last is None or (last.steps != self._log.steps and time.monotonic() >= last.due)

    def _design(self, analysis: SeasonAnalysis) -> object:
        """Sum up what changes the question that the results answer, and not only their data."""
        return (
            len(self._log.controls),
            analysis.season.experiment,
            analysis.barred,
            analysis.is_final,
        )
