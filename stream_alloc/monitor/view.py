"""What leaves the monitor. The page and the metrics both read it, so blinding is decided here."""

import re
from collections import Counter
from itertools import islice
from typing import Any

from stream_alloc.events import Status
from stream_alloc.monitor.alerts import warnings
from stream_alloc.monitor.board import REJECTIONS_KEPT, Board, totals

BINS_A_PAGE = 12
_TILES = 2000
_LATEST = 10
_NOT_WITHIN_A_WORD = r"(?:(?<![a-z])|(?![a-z]))"  # or "male" would find "female"


class View:
    """When blind, it copies only fields that are known to be safe, never a whole event."""

    def __init__(self, board: Board, *, blind: bool) -> None:
        self._board = board
        self._blind = blind

    def summary(self, now: float) -> dict[str, Any]:
        board, pulse = self._board, self._board.pulse
        live = pulse.live_workers(now)
        summary = {
            "name": board.experiment.name,
            "blind": self._blind,
            "batch": pulse.batch,
            "season": board.season,
            "possible_bins": len(board.bin_numbers),
            "occupied_bins": len(board.statuses),
            "totals": dict(board.totals),
            "boundary_age": pulse.boundaries.last and now - pulse.boundaries.last,
            "outcome_age": pulse.outcomes.last and now - pulse.outcomes.last,
            "warnings": warnings(board, now, blind=self._blind),
            "workers": [
                {"name": name, "live": name in live, "age": now - beat["time"]}
                | {"stages": beat["stages"]}
                for name, beat in sorted(pulse.workers.items())
            ],
            "rejections": Counter(each["reason"] for each in board.rejections.values()),
        }
        return summary if self._blind else summary | {"treatments": self._treatments()}

    def page(self, now: float, search: str, page: int) -> dict[str, Any]:
        """The summary, with one page of the bins whose label holds every word of `search`."""
        board, experiment = self._board, self._board.experiment
        found = self._search(search)
        pages = max(1, -(-len(found) // BINS_A_PAGE))
        page = min(max(1, page), pages)
        shown = found[(page - 1) * BINS_A_PAGE : page * BINS_A_PAGE]
        state = self.summary(now) | {
            "welfare": experiment.welfare.kind,
            "better": experiment.outcome.better,
            "found": len(found),
            "page": page,
            "pages": pages,
            "bins": [self._bin(status) for status in shown],
            "actions": self._actions(),
            "latest_rejections": self._rejections(),
            "rejections_are_cut": len(board.rejections) == REJECTIONS_KEPT,
        }
        if self._blind:
            return state
        labels = {status["bin"] for status in found}
        eliminations = [each for each in board.eliminations.values() if each["bin"] in labels]
        eliminations.sort(key=lambda each: -each["batch"])
        return state | {
            "tiles": [self._tile(status) for status in found[:_TILES]],
            "eliminations": eliminations[: max(_LATEST, len(experiment.treatments))],
            "elimination_count": len(eliminations),
        }

    def _search(self, search: str) -> list[Status]:
        statuses = self._board.statuses
        if search in statuses:
            return [statuses[search]]
        words = [re.compile(_NOT_WITHIN_A_WORD + re.escape(word), re.I) for word in search.split()]
        labels = [bin for bin in statuses if all(word.search(bin) for word in words)]
        return [statuses[bin] for bin in sorted(labels, key=self._board.bin_numbers.__getitem__)]

    def _bin(self, status: Status) -> dict[str, Any]:
        shown = {"bin": status["bin"], "batch": status["batch"], "totals": totals(status)}
        if self._blind:
            return shown
        cells = [status["treatments"][name] for name in self._board.experiment.treatments]
        return shown | {"recommended": status["recommended"], "treatments": cells}

    def _tile(self, status: Status) -> tuple[str, str, int]:
        remaining = sum(cell["active"] for cell in status["treatments"].values())
        return status["bin"], status["recommended"], remaining

    def _treatments(self) -> list[dict[str, Any]]:
        rows = []
        for name in self._board.experiment.treatments:
            cells = [status["treatments"][name] for status in self._board.statuses.values()]
            rows.append(
                {
                    "name": name,
                    "active_bins": sum(cell["active"] for cell in cells),
                    "assigned": sum(cell["assigned"] for cell in cells),
                }
            )
        return rows

    def _actions(self) -> list[dict[str, Any]]:
        """Operators know what they withdrew, but their reason may quote a result."""
        return [
            {"action": each["action"], "treatment": each["treatment"], "batch": each["batch"]}
            | ({} if self._blind else {"reason": each["reason"]})
            for each in islice(reversed(self._board.actions.values()), _LATEST)
        ]

    def _rejections(self) -> list[dict[str, Any]]:
        """A message may quote an outcome. The event holds covariates, and is never shown."""
        return [
            {"reason": each["reason"], "source": each["source"]}
            | ({} if self._blind else {"message": each["message"]})
            for each in islice(reversed(self._board.rejections.values()), _LATEST)
        ]
