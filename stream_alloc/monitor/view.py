"""Chooses what the page and the metrics show. Blinding is decided here, for both."""

import re
from collections import Counter
from datetime import UTC, datetime
from itertools import islice
from math import ceil
from typing import Any, NamedTuple

from stream_alloc.analysis.shapes import Intervention
from stream_alloc.events import Status, TreatmentStatus
from stream_alloc.experiment import Experiment
from stream_alloc.log.background import REJECTIONS_KEPT
from stream_alloc.monitor.alerts import warnings
from stream_alloc.monitor.answer_card import AnswerCard
from stream_alloc.monitor.feeds import MonitorFeed
from stream_alloc.monitor.state import MonitorState
from stream_alloc.presentation.axis import axis
from stream_alloc.presentation.cells import cells_of
from stream_alloc.presentation.eliminations import grounds
from stream_alloc.presentation.labels import label_parts
from stream_alloc.presentation.scale import Scale
from stream_alloc.presentation.words import state_in_words, state_of
from stream_alloc.reports import figures
from stream_alloc.reports.interventions import pause_in_force, ship_in_force, what_it_did
from stream_alloc.reports.results_page import results_page

BINS_A_PAGE = 12
_TILES = 2000  # of more bins than these, the largest come first
_PARTS = 12  # of one covariate
_LATEST = 10
# These are counted, but not listed: they would crowd out the ones that need a look.
_INTENDED_REJECTIONS = ("paused", "not_in_traffic", "outside_window")
_NOT_WITHIN_A_WORD = r"(?:(?<![a-z])|(?![a-z]))"  # or "male" would find "female"


class NoReport(Exception):
    """Says why there is no report, with the HTTP status to answer with."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class OutcomeFigures(NamedTuple):
    """The further outcomes and the guardrails, in numbers."""

    batches: dict[str, int]  # that have been counted, by outcome
    differences: dict[tuple[str, str], float]  # from the control, by outcome and treatment
    withdrawals: int


class View:
    """Turns the monitor's state into what its readers may see.

    When blind, it copies only fields that are known to be safe, and never a whole event.
    """

    def __init__(
        self, seen: MonitorState, *, blind: bool, results_feed: MonitorFeed | None = None
    ) -> None:
        self._seen = seen
        self._blind = blind
        self._results_feed = results_feed

    @property
    def _results_trouble(self) -> str | None:
        return self._results_feed.trouble if self._results_feed else None

    @property
    def _scale(self) -> Scale:
        return Scale(self._seen.experiment)

    def summary(self, now: float) -> dict[str, Any]:
        """Give the totals and the warnings, which the page and the metrics share."""
        seen, heartbeats = self._seen, self._seen.heartbeats
        live, interventions = heartbeats.live_workers(now), seen.interventions
        summary = {
            "name": seen.experiment.name,
            "blind": self._blind,
            "batch": heartbeats.batch,
            "season": seen.season,
            "finished": seen.is_finished,
            "final": seen.is_final,
            "traffic": _traffic(seen.experiment),
            "paused": pause_in_force(interventions) is not None,
            "shipped": ship_in_force(interventions) is not None,
            "possible_bins": len(seen.bins),
            "occupied_bins": len(seen.statuses),
            "totals": seen.live_totals,
            "boundary_age": _age(heartbeats.boundaries.last, now),
            "outcome_age": _age(heartbeats.last_outcome, now),
            "warnings": warnings(
                seen, now, blind=self._blind, results_trouble=self._results_trouble
            ),
            "workers": [
                {"name": name, "live": name in live, "age": now - beat["time"]}
                | {"stages": beat["stages"]}
                for name, beat in sorted(heartbeats.workers.items())
            ],
            "rejections": Counter(each["reason"] for each in seen.background.rejections),
        }
        if seen.experiment.allocation.method == "pooled":
            summary["model"] = self._model(now)
        return summary if self._blind else summary | {"treatments": self._treatments()}

    def outcome_figures(self) -> OutcomeFigures | None:
        """Give what the metrics tell of further outcomes, once there are results."""
        if not (publication := self._seen.current_publication):
            return None
        results = publication.results
        withdrawn = {c["treatment"] for c in results["guardrails"] if c["action"] == "withdraw"}
        differences = {
            (name, row["treatment"]): row["difference"]
            for name in results["outcomes"]
            for row in figures.overall(results, name)
            if row["difference"] is not None
        }
        batches = {name: each["batches"] for name, each in results["outcomes"].items()}
        return OutcomeFigures(batches, {} if self._blind else differences, len(withdrawn))

    def entry(self, now: float) -> dict[str, Any]:
        """Give the summary with the answer's headline and cautions, for the list of experiments."""
        entry: dict[str, Any] = self.summary(now) | {"headline": None, "cautions": []}
        if self._blind:
            return entry
        results = self._seen.current_results
        return entry | {
            "headline": AnswerCard(self._seen, self._results_trouble).headline(),
            "cautions": results["cautions"] if results else [],
        }

    def page(self, now: float, search: str, page: int) -> dict[str, Any]:
        """Give all of `/state`, with one page of the bins that match every word of `search`."""
        seen, experiment = self._seen, self._seen.experiment
        found = self._search(search)
        pages = max(1, ceil(len(found) / BINS_A_PAGE))
        page = min(max(1, page), pages)
        shown = found[(page - 1) * BINS_A_PAGE : page * BINS_A_PAGE]
        stand_in = experiment.outcome.missing
        state = self.summary(now) | {
            "welfare": experiment.welfare.kind,
            "better": experiment.outcome.better,
            "stand_in": None if stand_in == "ignore" else stand_in,
            "measure": self._scale.label,
            "found": len(found),
            "page": page,
            "pages": pages,
            "largest_first": len(found) > _TILES,
            "bins": [self._bin(status) for status in shown],
            "actions": self._actions(),
            "latest_rejections": self._rejections(),
            "rejections_are_cut": len(seen.background.rejections) == REJECTIONS_KEPT,
        }
        if self._blind:
            return state
        labels = {status["bin"] for status in found}
        eliminations = [each for each in seen.current_eliminations if each["bin"] in labels]
        eliminations.sort(key=lambda each: -each["batch"])
        latest = eliminations[: max(_LATEST, len(seen.treatments))]
        by_covariate = self._covariates() if len(found) == len(seen.statuses) > _TILES else []
        return state | {
            "overall": AnswerCard(seen, self._results_trouble).shown(now),
            "tiles": [] if by_covariate else [self._tile(status) for status in found[:_TILES]],
            "covariates": by_covariate,
            "eliminations": [each | {"shown": grounds(each, self._scale)} for each in latest],
            "elimination_count": len(eliminations),
            "control": experiment.control,
            "forgotten": self._forgotten(),
            "warning_events": Counter(each["kind"] for each in seen.warning_events.values()),
            "latest_warning_events": [
                {"kind": each["kind"], "message": each["message"]}
                for each in islice(reversed(seen.warning_events.values()), _LATEST)
            ],
        }

    def report(self, *, is_ready: bool) -> bytes:
        """Make the page that `results --report` writes. Raises `NoReport` if there can be none."""
        if self._blind:
            raise NoReport(403, "This monitor is blind, so it shows no results.")
        publication, results = self._seen.current_publication, self._seen.current_results
        if not (is_ready and publication and results):
            raise NoReport(503, self._results_trouble or "There are no results yet.")
        when = datetime.fromtimestamp(results["as_of"]["time"], UTC)
        remark = f"They were worked out on {when:%d %b %Y at %H:%M} UTC."
        if not publication.is_whole:
            remark += " Some rows could not be read. For all of them, run stream-alloc results."
        return results_page(self._seen.experiment, results, remark)

    def _model(self, now: float) -> dict[str, Any] | None:
        model = self._seen.models.in_force
        if model is None:
            return None
        return {"id": model.id, "batch": model.batch, "age": now - model.time}

    def _forgotten(self) -> list[dict[str, Any]] | None:
        """List the latest changes that the learner has followed, if it looks for any."""
        if not self._seen.experiment.allocation.forget:
            return None
        latest = islice(reversed(self._seen.models.changes.items()), _LATEST)
        return [change._asdict() | {"noticed": batch} for change, batch in latest]

    def _search(self, search: str) -> list[Status]:
        statuses = self._seen.statuses
        if search in statuses:
            return [statuses[search]]
        words = [re.compile(_NOT_WITHIN_A_WORD + re.escape(word), re.I) for word in search.split()]
        labels = [bin for bin in statuses if all(word.search(bin) for word in words)]
        found = [statuses[bin] for bin in sorted(labels, key=self._seen.order)]
        return sorted(found, key=_subjects, reverse=True) if len(found) > _TILES else found

    def _bin(self, status: Status) -> dict[str, Any]:
        totals = self._seen.totals_of(status)
        shown = {"bin": status["bin"], "batch": status["batch"], "totals": totals}
        if self._blind:
            return shown
        cells = cells_of(status, self._seen.treatments)
        treatments: list[dict[str, Any]] = [
            {**cell, "shown": self._estimate(cell)} for cell in cells
        ]
        ends = [end for each in treatments for end in each["shown"]["bar"].values()]
        return shown | {
            "recommended": status["recommended"],
            "treatments": treatments,
            "axis": axis(ends, self._scale.show_signed),
        }

    def _estimate(self, cell: TreatmentStatus) -> dict[str, Any]:
        low, high = self._scale.signed_interval(cell["interval"])
        return {
            "state": state_of(cell),
            "state_in_words": state_in_words(cell),
            "estimate": self._scale.show(cell["welfare"]),
            "interval": self._scale.show_interval(cell["interval"]),
            "difference": self._scale.show_difference(cell),
            "bar": {"point": self._scale.signed(cell["welfare"]), "low": low, "high": high},
        }

    def _tile(self, status: Status) -> tuple[str, str, int]:
        remaining = sum(cell["active"] for cell in status["treatments"].values())
        return status["bin"], status["recommended"], remaining

    def _covariates(self) -> list[dict[str, Any]]:
        """Count who got what by covariate, for when the bins are too many to draw."""
        given, names, rows = self._seen.given, self._seen.treatments, []
        for factor in self._seen.bins.factors:
            pieces = dict.fromkeys(label_parts(part)[0] for part in factor.parts)
            parts = [each for each in pieces if each in given]
            largest = set(sorted(parts, key=lambda each: -given[each].total())[:_PARTS])
            shown = [(p, [given[p][name] for name in names]) for p in parts if p in largest]
            rows.append({"name": factor.covariate, "parts": shown, "more": len(parts) - len(shown)})
        return rows

    def _treatments(self) -> list[dict[str, Any]]:
        rows = []
        for name in self._seen.treatments:
            found = (status["treatments"].get(name) for status in self._seen.statuses.values())
            cells = [cell for cell in found if cell]
            rows.append(
                {
                    "name": name,
                    "active_bins": sum(cell["active"] for cell in cells),
                    "returned_bins": sum(cell.get("returned", False) for cell in cells),
                    "assigned": sum(cell["assigned"] for cell in cells),
                }
            )
        return rows

    def _actions(self) -> list[dict[str, Any]]:
        return [self._action(each) for each in islice(reversed(self._seen.interventions), _LATEST)]

    def _action(self, action: Intervention) -> dict[str, Any]:
        """Blinding hides a reason, which may quote a result, and what was shipped, which is one."""
        name = action["action"]
        if action.get("restart"):
            name += " and restart"
        if action.get("roll_out"):
            name += " and roll out"
        shown = {"action": name, "treatment": action["treatment"], "batch": action["batch"]}
        if not self._blind:
            return shown | {"what": what_it_did(action), "reason": action["reason"]}
        return shown | {"treatment": None} if action["action"] == "ship" else shown

    def _rejections(self) -> list[dict[str, Any]]:
        """List the latest rejections. Blinding hides their subjects and messages.

        A message may quote an outcome. The event itself holds covariates, and is never shown.
        """
        rejections = reversed(self._seen.background.rejections)
        faults = (each for each in rejections if each["reason"] not in _INTENDED_REJECTIONS)
        return [
            {"reason": each["reason"], "source": each["source"]}
            | ({} if self._blind else {"subject": each["subject"], "message": each["message"]})
            for each in islice(faults, _LATEST)
        ]


def _traffic(experiment: Experiment) -> dict[str, Any] | None:
    """Give the share of subjects who may enrol, if the file limits it."""
    if experiment.enrolment is None:
        return None
    low, high = experiment.enrolment.traffic
    share = round(high - low, 12)
    return {"share": share, "shown": f"{100 * share:g}%", "layer": experiment.enrolment.layer}


def _age(time: float | None, now: float) -> float | None:
    return None if time is None else now - time


def _subjects(status: Status) -> int:
    return sum(cell["assigned"] for cell in status["treatments"].values())
