"""Puts the results of one season together, from a replayed log and its sums."""

from collections.abc import Iterator, Mapping
from functools import cache, partial
from heapq import nlargest

from threadpoolctl import ThreadpoolController

from stream_alloc.analysis.comparisons import CONFIDENCE, Comparer
from stream_alloc.analysis.flow import corrections_of, flow_of
from stream_alloc.analysis.intervals import Uncertainty
from stream_alloc.analysis.shapes import (
    Comparison,
    Intervention,
    Recommendation,
    Results,
    Targeting,
)
from stream_alloc.analysis.sums import BatchSums
from stream_alloc.analysis.targeting import targeting
from stream_alloc.engine.amendments import changes
from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.inputs.kinds import KINDS
from stream_alloc.log.replayed_log import ReplayedLog
from stream_alloc.log.seasons import Standing

MOST_RECOMMENDATIONS = 1000
_threads = cache(ThreadpoolController)


def check_confidence(confidence: float) -> None:
    if not 0.5 <= confidence <= 0.999999:
        raise UserError(f"confidence must be from 0.5 to 0.999999, such as 0.95, not {confidence}")


class SeasonAnalysis:
    """Works out the parts of one season's results, as the log stands now.

    The two costly parts are separate calls, so that the reporter can make them less often.
    """

    def __init__(
        self,
        log: ReplayedLog,
        sums: BatchSums,
        season: int | None = None,
        confidence: float = CONFIDENCE,
    ) -> None:
        """Begin on the present season, unless another is named."""
        if season is not None and season not in log.seasons:
            present = log.present_season.number
            raise UserError(f"there is no season {season}: the experiment is in season {present}")
        self._log, self._sums, self._confidence = log, sums, confidence
        self.season = log.present_season if season is None else log.seasons[season]
        self.last_batch = log.last_whole_batch(self.season)
        is_present = self.season is log.present_season
        self.is_final = is_present and log.is_finished and not log.has_pending()
        self._standings = self.season.standings()
        sums.update(self.season, self.last_batch)

    def comparisons(self) -> tuple[list[Comparison], dict[str, Uncertainty]]:
        """Compare each treatment with the control in every group. The cost grows with the sums.

        It also returns what each treatment's overall verdict rests on.
        """
        comparer = Comparer(self.season.experiment, 1 - self._confidence, is_final=self.is_final)
        periods = partial(self._sums.periods, self.season, self.last_batch)
        return comparer.compare_all(periods, list(self._standings)), comparer.overall

    def targeting(self) -> Targeting | None:
        """Find who should get what, if there are groups. It reads every subject, more than once."""
        experiment, withdrawn = self.season.experiment, self._log.withdrawn
        if all(each.use == "balance" for each in experiment.covariates):
            return None
        with _threads().limit(limits=1, user_api="blas"):  # more only cost more at this size
            return targeting(
                experiment,
                partial(self._sums.subjects, self.season, self.last_batch),
                self._standings,
                [name for name in experiment.treatments if name not in withdrawn],
                is_final=self.is_final,
                confidence=self._confidence,
            )

    def results(self, comparisons: list[Comparison], rules: Targeting | None) -> Results:
        log, season, experiment = self._log, self.season, self.season.experiment
        return {
            "name": experiment.name,
            "final": self.is_final,
            "finished": log.is_finished,
            "control": experiment.treatments[experiment.control_index],
            "season": season.number,
            "seasons": len(log.seasons),
            "batches": self.last_batch,
            "confidence": self._confidence,
            "comparisons": comparisons,
            "targeting": rules,
            "recommendations": list(_recommendations(self._standings)),
            "bins": len(self._standings),
            "flow": flow_of(log, season, self._sums.fates(season, self.last_batch)),
            "interventions": list(_interventions(log)),
            "models": season.models,
            "corrections": corrections_of(log, season),
            "corrections_in_all": season.revisions,
        }


def _recommendations(standings: Mapping[str, Standing]) -> Iterator[Recommendation]:
    largest = set(nlargest(MOST_RECOMMENDATIONS, standings, lambda bin: standings[bin].assigned))
    for bin, standing in standings.items():
        if bin in largest:
            yield {
                "bin": bin,
                "treatment": standing.recommended,
                "remaining": list(standing.remaining),
                "subjects": standing.assigned,
            }


def _interventions(log: ReplayedLog) -> Iterator[Intervention]:
    before = log.first_experiment
    first_finish = next(
        (each for each in log.controls if KINDS[each["action"]].ends_enrolment), None
    )
    for event in log.controls:
        found = []
        if "experiment" in event:
            after = Experiment.model_validate(event["experiment"])
            found, before = list(map(str, changes(before, after))), after
        if event.get("restart"):
            found.append("a new season began")
        if event.get("roll_out"):
            found.append("new subjects get the recommended treatment")
        yield {
            "action": event["action"],
            "id": event["control_id"],
            # The first finish is announced after it has closed its batch.
            "batch": event["batch"] - 1 if event is first_finish else event["batch"],
            "treatment": event["treatment"],
            "reason": event["reason"],
            "changes": found,
        }
