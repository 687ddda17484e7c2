"""Feeds a learner from the published statuses and decisions, with or without a broker."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from operator import sub
from typing import NamedTuple

import msgspec

from stream_alloc.events import ControlAction, Output, Status, StatusCohort, StatusSums
from stream_alloc.experiment import Experiment
from stream_alloc.learning.learner import Learner
from stream_alloc.policy import Bins, Moments
from stream_alloc.policy.edition2.pooled import Model
from stream_alloc.policy.edition2.state import Cohort
from stream_alloc.presentation.labels import label_parts

_NO_MOMENTS = (0.0,) * 6


class _Increment(NamedTuple):
    """The outcomes that one row of a status has gained, as the arguments of `Learner.add`."""

    parts: list[str]
    treatment: int
    batch: int
    moments: Moments
    allowed: tuple[int, ...] | None
    mean_batch: int


class _FollowedBin(msgspec.Struct, gc=False):
    """What a bin's latest status said. Its rows of sums keep their places, and new ones go last."""

    parts: list[str]
    batch: int = 0
    first_pending: int | None = None
    sums: list[tuple[int, Sequence[float]]] = []  # each row's batches and moments


class Follower:
    """Turns the published statuses into the outcomes that a learner has not seen yet.

    Events may repeat, statuses may be lost to compaction, and either topic may be ahead.
    """

    def __init__(self, experiment: Experiment, season: int = 1) -> None:
        self._decisions: set[str] = set()
        self._ahead: dict[str, Status] = {}  # of a season or an amendment that is yet to be read
        self._begin(experiment, season)

    def see(self, event: Output) -> None:
        if event["type"] == "status":
            self._see_status(event)
        elif event["type"] == "control" and event["action"] in ("amend", "restart"):
            self._see_decision(event)

    def next_fit(self) -> Callable[[], bytes | None] | None:
        """A function that fits the next model, or None if no model is due.

        The function may run on any thread. It returns the model's event, or None if the fit fails.
        """
        self.release()
        return partial(_event, self._learner.prepare()) if self._learner.is_due else None

    def release(self) -> None:
        """Pass on the batches that every bin has counted."""
        first_pending = min(self._pending, default=None)
        for batch in sorted(self._held):
            if first_pending is not None and batch >= first_pending:
                break
            for increment in self._held.pop(batch):
                self._learner.add(*increment)

    def _begin(self, experiment: Experiment, season: int) -> None:
        self._learner = Learner(experiment, season)
        self._bins: dict[str, _FollowedBin] = {}
        self._pending: Counter[int] = Counter()  # the bins, by their first uncounted batch
        self._held: defaultdict[int, list[_Increment]] = defaultdict(list)
        self._define(experiment)

    def _define(self, experiment: Experiment) -> None:
        self._learner.experiment = experiment
        self._numbers = {name: number for number, name in enumerate(experiment.treatments)}
        factors = Bins(experiment).factors
        self._parts = [{part: part for part in factor.parts} for factor in factors]
        pieces = (len(label_parts(factor.parts[0])) for factor in factors)
        self._spans = list(pairwise(accumulate(pieces, initial=0)))

    def _see_decision(self, event: ControlAction) -> None:
        if event["id"] in self._decisions:
            return
        self._decisions.add(event["id"])
        experiment = self._learner.experiment
        if "experiment" in event:
            experiment = Experiment.model_validate(event["experiment"])
        if event["action"] == "restart" or event.get("restart"):
            self._begin(experiment, self._learner.season + 1)
        else:
            self._define(experiment)
        ahead, self._ahead = self._ahead, {}
        for status in ahead.values():
            self._see_status(status)

    def _see_status(self, status: Status) -> None:
        if "sums" not in status or status["season"] < self._learner.season:
            return
        label = status["bin"]
        bin = self._bins.get(label) or self._new_bin(label)
        if (
            not bin
            or status["season"] > self._learner.season
            or len(status["treatments"]) > len(self._numbers)
        ):
            self._ahead[label] = status
            return
        if status["batch"] < bin.batch:
            return
        self._bins[label], bin.batch = bin, status["batch"]
        self._move(bin, status["first_pending_batch"])
        for place, row in enumerate(status["sums"]):
            if place == len(bin.sums):
                bin.sums.append((0, _NO_MOMENTS))
            batches, moments = bin.sums[place]
            if row["moments"][0] > moments[0]:  # its count has grown
                self._hold(bin.parts, row, batches, moments)
                bin.sums[place] = row["batches"], tuple(row["moments"])
        if "cohorts" in status:
            cohorts = list(map(self._cohort, status["cohorts"]))
            self._learner.see_cohorts(bin.parts, cohorts, bin.batch)

    def _cohort(self, row: StatusCohort) -> Cohort:
        count, *sums = row["moments"]
        gains = row["gains"]
        return Cohort(
            self._numbers[row["treatment"]],
            self._allowed(row),
            Moments(int(count), *sums),
            row["batches"],
            row["first_batch"],
            row["last_batch"],
            None if gains is None else [(total, squares) for total, squares in gains],
        )

    def _allowed(self, row: StatusSums) -> tuple[int, ...] | None:
        return tuple(self._numbers[name] for name in row["allowed"]) if row["allowed"] else None

    def _hold(
        self, parts: list[str], row: StatusSums, batches: int, before: Sequence[float]
    ) -> None:
        """Keep the outcomes that a row has gained, until every bin has counted their batch."""
        count, _, *sums = map(sub, row["moments"], before)
        moments = Moments(int(count), row["moments"][1], *sums)
        allowed = self._allowed(row)
        treatment, batch = self._numbers[row["treatment"]], row["last_batch"]
        mean_batch = (row["batches"] - batches) // moments.count
        self._held[batch].append(_Increment(parts, treatment, batch, moments, allowed, mean_batch))

    def _new_bin(self, label: str) -> _FollowedBin | None:
        """Start to follow the bin with this label. It is None if the definition has no such bin."""
        pieces = label_parts(label)
        if len(pieces) != len(self._spans):
            pieces = [", ".join(pieces[start:end]) for start, end in self._spans]
        try:
            return _FollowedBin(
                [known[piece] for known, piece in zip(self._parts, pieces, strict=True)]
            )
        except KeyError:
            return None

    def _move(self, bin: _FollowedBin, first_pending: int | None) -> None:
        """Note which batch a bin is waiting to count."""
        before, bin.first_pending = bin.first_pending, first_pending
        if first_pending is not None:
            self._pending[first_pending] += 1
        if before is not None:
            self._pending[before] -= 1
            if not self._pending[before]:
                del self._pending[before]


def _event(fit: Callable[[], Model | None]) -> bytes | None:
    if (model := fit()) is None:
        return None
    return msgspec.json.encode({"type": "model", **msgspec.to_builtins(model)})
