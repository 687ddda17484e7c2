"""Puts the results of one season together, from a replayed log and its sums."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from functools import cache
from heapq import nlargest
from typing import NamedTuple, cast

from threadpoolctl import ThreadpoolController

from stream_alloc.analysis.advice import advise
from stream_alloc.analysis.cautions import FROM_THE_LOG, FROM_THE_SUMS, cautions_of, guardrails
from stream_alloc.analysis.cautions.inquiry import Inquiry
from stream_alloc.analysis.comparisons import CONFIDENCE, Comparer, against_the_control
from stream_alloc.analysis.flow import corrections_of, flow_of
from stream_alloc.analysis.further import baseline_fit, results_of_outcome
from stream_alloc.analysis.outcome_sums import OutcomeSums
from stream_alloc.analysis.ranking import Pairs, Ranking, rank
from stream_alloc.analysis.shapes import (
    Caution,
    Comparison,
    Intervention,
    OutcomeResults,
    Recommendation,
    Results,
    Targeting,
    Withdrawal,
)
from stream_alloc.analysis.sums import has_groups
from stream_alloc.analysis.targeting import targeting
from stream_alloc.analysis.watch import RuleWatch, stopped_by_rules
from stream_alloc.engine.amendments import changes
from stream_alloc.errors import UserError
from stream_alloc.events import ControlAction
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.model import further_outcomes
from stream_alloc.inputs.kinds import KINDS
from stream_alloc.log.replayed_log import ReplayedLog
from stream_alloc.log.seasons import Standing

MOST_RECOMMENDATIONS = 1000
_OWN_FIELDS = ("restart", "roll_out", "rules", "everyone")  # of some kinds of control event
_threads = cache(ThreadpoolController)


def _one_thread() -> AbstractContextManager[object]:
    """Keep the linear algebra to one thread, since more only cost more at this size."""
    return cast(AbstractContextManager[object], _threads().limit(limits=1, user_api="blas"))


def check_confidence(confidence: float) -> None:
    if not 0.5 <= confidence <= 0.999999:
        raise UserError(f"confidence must be from 0.5 to 0.999999, such as 0.95, not {confidence}")


class SeasonFigures(NamedTuple):
    """All that is worked out from a season's sums. It holds until they change."""

    comparisons: list[Comparison]
    ranking: Ranking
    inquiry: Inquiry
    cautions: list[Caution]
    outcomes: dict[str, OutcomeResults]


class SeasonAnalysis:
    """Works out the parts of one season's results, as the log stands now.

    The costly parts are separate calls, so that the reporter can make them less often.
    """

    def __init__(
        self,
        log: ReplayedLog,
        sums: OutcomeSums,
        watch: RuleWatch,
        season: int | None = None,
        confidence: float = CONFIDENCE,
    ) -> None:
        """Begin on the present season, unless another is named."""
        if season is not None and season not in log.seasons:
            present = log.present_season.number
            raise UserError(f"there is no season {season}: the experiment is in season {present}")
        self._log, self._all_sums, self._confidence = log, sums, confidence
        self.season = log.present_season if season is None else log.seasons[season]
        self._sums, self.last_batch = self._primary = sums.of(self.season)
        names = self.season.experiment.outcomes or ()
        self._further = {name: sums.of(self.season, name) for name in names}
        self._is_present = self.season is log.present_season
        self.is_final = self._is_present and log.is_finished and not log.has_pending()
        self._standings = self.season.standings()
        self._rules = watch.rules(self.season)
        self._catches = guardrails.catches(self.season.experiment, self._rules)
        # No advice may name these.
        self.barred = sorted({*log.withdrawn, *(each["treatment"] for each in self._catches)})

    @property
    def progress(self) -> object:
        """A value that changes whenever any outcome's sums do."""
        everything = self._primary, *self._further.values()
        return [(sums.changes, last_batch) for sums, last_batch in everything]

    def take_late_outcomes(self) -> None:
        self._sums.take_late_outcomes(self.season)
        for name in further_outcomes(self.season.experiment):
            self._further[name].sums.take_late_outcomes(self.season)

    def figures(self) -> SeasonFigures:
        """Compare the treatments, and check what could mislead. The cost grows with the sums."""
        log, season, experiment = self._log, self.season, self.season.experiment
        comparer = Comparer(
            experiment,
            1 - self._confidence,
            is_final=self.is_final,
            beaten_by=season.beaten_by,
            closed_at=log.closed_at,
            stopped=stopped_by_rules(log.controls, season),
        )
        periods = self._sums.resumable_periods(season, self.last_batch)
        with _one_thread():
            evidence = against_the_control(experiment, periods)
            comparisons = comparer.in_every_group(evidence, list(self._standings))
            pairs = Pairs(comparer, periods, evidence)
            ranking = rank(pairs, self.barred)
            inquiry = Inquiry(log, season, self._sums, self.last_batch, pairs, ranking.leader)
            cautions = [
                *guardrails.harm(experiment, self._rules, log.withdrawn),
                *cautions_of(inquiry, FROM_THE_SUMS),
                *guardrails.harm_reported_late(season, self._all_sums),
            ]
            outcomes = {
                name: results_of_outcome(log, season, name, whole, comparer.error)
                for name, whole in self._further.items()
            }
            return SeasonFigures(comparisons, ranking, inquiry, cautions, outcomes)

    def targeting(self) -> Targeting | None:
        """Find who should get what, if there are groups."""
        experiment = self.season.experiment
        if not has_groups(experiment):
            return None
        with _one_thread():
            return targeting(
                experiment,
                self._sums.folded(self.season, self.last_batch),
                self._standings,
                [name for name in experiment.treatments if name not in self.barred],
                is_final=self.is_final,
                confidence=self._confidence,
            )

    def results(self, figures: SeasonFigures, rules: Targeting | None) -> Results:
        log, season, experiment = self._log, self.season, self.season.experiment
        comparisons, ranking, inquiry, cautions, outcomes = figures
        cautions = [*cautions, *cautions_of(inquiry, FROM_THE_LOG)]
        cautions.sort(key=lambda each: not each["overturns"])
        doubts = guardrails.doubts(experiment, outcomes)
        advised = advise(ranking, comparisons, rules, cautions, doubts, is_present=self._is_present)
        return {
            "name": experiment.name,
            "final": self.is_final and not log.has_pending_further(),
            "finished": log.is_finished,
            "control": experiment.treatments[experiment.control_index],
            "season": season.number,
            "seasons": len(log.seasons),
            "batches": self.last_batch,
            "confidence": self._confidence,
            "ranking": ranking.order,
            "best": ranking.overall.winner if ranking.overall else None,
            "contrasts": ranking.overall.contrasts if ranking.overall else [],
            "ship": advised.ship,
            "advice": advised.advice,
            "cautions": cautions,
            "withdrawn": _withdrawals(log),
            "comparisons": comparisons,
            "baseline": baseline_fit(experiment, season, self._primary),
            "outcomes": outcomes,
            "guardrails": self._catches,
            "targeting": advised.targeting,
            "recommendations": list(_recommendations(self._standings)),
            "bins": len(self._standings),
            "flow": flow_of(log, season, inquiry.fates),
            "interventions": list(interventions_of(log.controls, log.first_experiment)),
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


def _withdrawals(log: ReplayedLog) -> list[Withdrawal]:
    latest = {each["treatment"]: each for each in log.controls if each["action"] == "withdraw"}
    return [
        {"treatment": name, "reason": latest[name]["reason"], "batch": latest[name]["batch"]}
        for name in log.withdrawn
        if name in latest
    ]


def interventions_of(
    controls: Iterable[ControlAction], first: Experiment
) -> Iterator[Intervention]:
    """Describe every control event so far. `first` is the experiment before any amendment."""
    before, has_finished = first, False
    for event in controls:
        # The first to end enrolment is announced after it has closed its batch.
        is_end = not has_finished and KINDS[event["action"]].ends_enrolment
        closes_its_batch = is_end and not event.get("keep_batch_open")
        has_finished = has_finished or is_end
        found = []
        if "experiment" in event:
            after = Experiment.model_validate(event["experiment"])
            found, before = list(map(str, changes(before, after))), after
        if event.get("restart"):
            found.append("a new season began")
        if event.get("roll_out"):
            found.append("new subjects get the recommended treatment")
        row: Intervention = {
            "action": event["action"],
            "id": event["control_id"],
            "batch": event["batch"] - 1 if closes_its_batch else event["batch"],
            "treatment": event["treatment"],
            "reason": event["reason"],
            "changes": found,
        }
        own = {key: value for key, value in event.items() if key in _OWN_FIELDS}
        yield cast(Intervention, row | own)
