"""Holds what the monitor has read. Events may be repeated, out of order or unreadable."""

from collections import Counter, OrderedDict, defaultdict
from functools import cache
from typing import Any

import msgspec

from stream_alloc.analysis.published import PublishedResults
from stream_alloc.analysis.results import interventions_of
from stream_alloc.analysis.shapes import Advice, Intervention, Withdrawal
from stream_alloc.engine.outputs import Revision
from stream_alloc.events import (
    ControlAction,
    Elimination,
    Heartbeat,
    Rejection,
    Status,
    WarningEvent,
)
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.log.background import REJECTIONS_KEPT, Background
from stream_alloc.monitor.balance import Balance
from stream_alloc.monitor.heartbeats import HeartbeatTracker
from stream_alloc.monitor.models import ModelTracker
from stream_alloc.monitor.publications import Publication, PublicationTracker, fits_treatments
from stream_alloc.policy import Bins
from stream_alloc.presentation.cells import COUNTS, total
from stream_alloc.presentation.labels import label_parts
from stream_alloc.reports.interventions import ending_in_force, pause_in_force

_read_object = msgspec.json.Decoder(dict[str, Any]).decode
_UNREADABLE = (ValueError, OverflowError, RecursionError)
_ADVICE_TO_COME: Advice = {
    "leader": None,
    "gap": None,
    "settled": False,
    "reason": "The results do not allow for the latest withdrawal yet.",
}


class MonitorState:
    """Gathers an experiment's events and results, for the page and the metrics.

    It can begin with any of the experiment's files, and follows the amendments.
    """

    def __init__(
        self,
        experiment: Experiment,
        *,
        outcome_silence: float | None = None,
        boundary_silence: float | None = None,
    ) -> None:
        self._define(experiment)
        self._has_detailed_statuses = capabilities_of(experiment).has_detailed_statuses
        self._counts = list(COUNTS)
        if self._has_detailed_statuses:
            self._counts += ["rejected", "excluded"]
        self.statuses: dict[str, Status] = {}
        self.totals: Counter[str] = Counter(dict.fromkeys(self._counts, 0))
        # The subjects given each treatment, for each piece of the bins' labels.
        self.given: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self.season = 1
        self._season_began = 1  # during this batch
        self.awaited_since: float | None = None  # since when some outcome has always been pending
        self.eliminations: dict[str, dict[str, Any]] = {}  # by id, with the rule's own fields
        self.background = Background()
        self.warning_events: OrderedDict[str, WarningEvent] = OrderedDict()
        self.unreadable = 0
        self.models = ModelTracker()
        self.balance = Balance(experiment)
        self.publications = PublicationTracker()
        self.heartbeats = HeartbeatTracker(experiment, outcome_silence, boundary_silence)

    @property
    def treatments(self) -> list[str]:
        """All the treatments, with any that a status named before its amendment was read."""
        return list(dict.fromkeys([*self.experiment.treatments, *self.balance.treatments]))

    @property
    def interventions(self) -> list[Intervention]:
        """The operators' actions, as the results list them, with any that they do not cover yet."""
        latest = self.publications.latest
        published = {each["id"]: each for each in latest.results["interventions"]} if latest else {}
        # The monitor may have been given a later file, so only the results know what was amended.
        read = interventions_of(self.background.actions.values(), self.experiment)
        unpublished: list[Intervention] = [
            {**each, "changes": []} for each in read if each["id"] not in published
        ]
        return [*published.values(), *unpublished]

    @property
    def current_eliminations(self) -> list[dict[str, Any]]:
        """The eliminations since the last restart, which either topic may tell of first."""
        if self.season > self.background.season:
            return []
        return [each for each in self.eliminations.values() if each["batch"] >= self._season_began]

    @property
    def is_finished(self) -> bool:
        return ending_in_force(self.interventions) is not None

    @property
    def is_final(self) -> bool:
        """Whether it has finished and awaits no outcome, so that no batch need close."""
        publication = self.current_publication
        if publication and publication.results["final"]:
            return True
        # The statuses tell only of the primary outcome, and another may have a longer deadline.
        return self.is_finished and not self.totals["pending"] and not self.experiment.outcomes

    @property
    def needs_workers(self) -> bool:
        """Whether anything is left for them to do, such as to give what was shipped."""
        ending = ending_in_force(self.interventions)
        if ending and (ending["action"] == "ship" or ending.get("roll_out")):
            return True
        return not self.is_final

    @property
    def is_enrolling(self) -> bool:
        return not self.is_finished and pause_in_force(self.interventions) is None

    @property
    def live_totals(self) -> dict[str, int]:
        """The totals, with the subjects who came since their bin's last status."""
        totals, publication = dict(self.totals), self.current_publication
        if publication:
            newcomers = max(0, publication.results["flow"]["assigned"] - totals["assigned"])
            totals["assigned"] += newcomers
            totals["pending"] += newcomers
        return totals

    @property
    def current_publication(self) -> Publication | None:
        """The latest results, unless the experiment has been restarted since."""
        latest = self.publications.latest
        if latest and latest.results["season"] >= max(self.season, self.background.season):
            return latest
        return None

    @property
    def current_results(self) -> PublishedResults | None:
        """Those results, with the actions that came since. A withdrawal voids their advice."""
        if not (publication := self.current_publication):
            return None
        results: PublishedResults = {**publication.results, "interventions": self.interventions}
        covered = {each["id"] for each in publication.results["interventions"]}
        for each in results["interventions"]:
            name = each["treatment"]
            is_news = each["action"] == "withdraw" and each["id"] not in covered
            known = [withdrawal["treatment"] for withdrawal in results["withdrawn"]]
            if is_news and name and name in self.background.withdrawn and name not in known:
                news: Withdrawal = {
                    "treatment": name,
                    "reason": each["reason"],
                    "batch": each["batch"],
                }
                results["withdrawn"] = [*results["withdrawn"], news]
                results["ship"], results["advice"] = None, _ADVICE_TO_COME
        return results

    def totals_of(self, status: Status) -> dict[str, int]:
        """Count a bin's subjects, and how many are in each state."""
        return {count: total(status, count) for count in self._counts}

    def take_event(self, body: bytes, time: float, offset: int = 0) -> None:
        """Take one event of any type, as JSON, with the Unix time at which it was published.

        A feed that skips the older rejections gives each one's `offset` in its topic.
        """
        try:
            event = _read_object(body)
            match event.get("type"):
                case "status":
                    self._add_status(msgspec.convert(event, Status), time)
                case "elimination":
                    self.eliminations[msgspec.convert(event, Elimination)["id"]] = event
                case "control":
                    self._add_action(msgspec.convert(event, ControlAction), time)
                case "rejection":
                    rejection = msgspec.convert(event, Rejection)
                    self.background.add_rejection(rejection, _microseconds(time), offset)
                case "warning":
                    self._add_warning(msgspec.convert(event, WarningEvent))
                case "heartbeat":
                    self._add_heartbeat(msgspec.convert(event, Heartbeat))
                case "assignment":
                    pass  # the statuses count them
                case _:
                    self.unreadable += 1
        except _UNREADABLE:
            self.unreadable += 1

    def take_published(self, key: bytes, body: bytes) -> None:
        """Take one of the records that the reporter publishes."""
        try:
            self.publications.add(key, body, self.experiment)
        except _UNREADABLE:
            self.unreadable += 1

    def _define(self, experiment: Experiment) -> None:
        self.bins = Bins(experiment)
        self.order = cache(self.bins.order)
        self.experiment = experiment

    def _add_status(self, status: Status, time: float) -> None:
        revision = Revision.of(status)
        if not self._belongs(status):
            raise ValueError("not a status of this experiment")
        self._reach_season(status["season"])
        known = self.statuses.get(status["bin"])
        if status["season"] < self.season or (known and revision <= Revision.of(known)):
            return
        self.balance.add(status)
        self.statuses[status["bin"]] = status
        missing_before = self.totals["missing"]
        self.totals.update(self.totals_of(status))
        self.totals.subtract(self.totals_of(known) if known else {})
        self._add_given(status, known)
        # An outcome that has missed its deadline is still awaited from the feed.
        is_awaited = self.totals["pending"] or self.totals["missing"] > missing_before
        self.awaited_since = (self.awaited_since or time) if is_awaited else None

    def _add_given(self, status: Status, known: Status | None) -> None:
        before = known["treatments"] if known else {}
        for name, cell in status["treatments"].items():
            if new := cell["assigned"] - (before[name]["assigned"] if name in before else 0):
                for part in label_parts(status["bin"]):
                    self.given[part][name] += new

    def _belongs(self, status: Status) -> bool:
        experiment, found = self.experiment, status["treatments"].keys()
        if not self._has_detailed_statuses:
            is_known_bin = self.bins.named(status["bin"]) is not None
            return is_known_bin and found == set(experiment.treatments)
        return fits_treatments(found, experiment) and status.get("control") == experiment.control

    def _reach_season(self, season: int) -> None:
        """Forget the old season's bins, since an amendment may have cut the new ones otherwise."""
        if season > self.season:
            self.season, self.awaited_since = season, None
            self.statuses.clear()
            self.given.clear()
            self.totals = Counter(dict.fromkeys(self._counts, 0))
            self.balance.begin_season()

    def _add_action(self, action: ControlAction, time: float) -> None:
        if action["action"] == "model":
            self.models.add_model(action, time)
            return
        season = self.background.season
        is_news = self.background.add_action(action, _microseconds(time))
        if is_news and "experiment" in action:
            self._amend(action["batch"])
        if is_news and action["action"] == "resume":
            self.heartbeats.matches.reset()  # those whom the pause turned away match nobody
        if self.background.season > season:
            self._season_began = action["batch"]
            self.models.begin_season(action["batch"])

    def _amend(self, batch: int) -> None:
        amended = self.background.amended
        assert amended
        self._define(amended)
        self.heartbeats.experiment = amended
        self._reach_season(self.background.season)
        self.balance.follow(amended, batch)

    def _add_heartbeat(self, beat: Heartbeat) -> None:
        self.heartbeats.add(beat)
        if beat["batch"]:
            self.publications.note_open_batch(beat["batch"], beat["time"])

    def _add_warning(self, warning: WarningEvent) -> None:
        if warning["kind"] == "model_stale":
            self.models.add_warning(warning)
            return
        self.warning_events[warning["id"]] = warning
        if len(self.warning_events) > REJECTIONS_KEPT:
            self.warning_events.popitem(last=False)


def _microseconds(time: float) -> int:
    """Make a time whole, finely enough to keep the order of events that are read in one go."""
    return round(time * 1_000_000)
