"""The results of an experiment, from the record of its log."""

from collections.abc import Iterator, Mapping
from functools import cache
from heapq import nlargest

from threadpoolctl import ThreadpoolController

from stream_alloc.analysis.comparisons import CONFIDENCE, compare
from stream_alloc.analysis.flow import FlowCounter
from stream_alloc.analysis.observations import is_observed, spooled
from stream_alloc.analysis.shapes import Intervention, Recommendation, Results
from stream_alloc.analysis.targeting import targeting
from stream_alloc.engine.amendments import changes
from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.log.record import Record, Standing
from stream_alloc.log.subjects import Subject

MOST_RECOMMENDATIONS = 1000
_threads = cache(ThreadpoolController)


def check_confidence(confidence: float) -> None:
    if not 0.5 <= confidence <= 0.999999:
        raise UserError(f"confidence must be from 0.5 to 0.999999, such as 0.95, not {confidence}")


def results_of(
    record: Record, season: int | None = None, confidence: float = CONFIDENCE
) -> Results:
    """For one season: the present one, unless another is named."""
    check_confidence(confidence)
    seasons = len(record.experiments)
    season = seasons if season is None else season
    if season not in record.experiments:
        raise UserError(f"there is no season {season}: the experiment is in season {seasons}")
    experiment, last_batch = record.experiments[season], record.last_whole_batch(season)
    counter = FlowCounter(experiment.treatments, season)
    is_final = season == seasons and record.is_finished and not record.has_pending()

    def observed() -> Iterator[Subject]:
        return (each for each in record.subjects() if is_observed(each, season, last_batch))

    def counted() -> Iterator[Subject]:
        for subject in record.subjects():
            is_used = is_observed(subject, season, last_batch)
            counter.add(subject, is_observed=is_used)
            if is_used:
                yield subject

    standings, rules = record.standings(season), None
    with spooled(experiment, counted()) as periods:
        comparisons = compare(
            experiment, periods, list(standings), is_final=is_final, confidence=confidence
        )
    if any(each.use != "balance" for each in experiment.covariates):
        last = {event["treatment"]: event["action"] for event in record.controls}
        offered = [name for name in experiment.treatments if last.get(name) != "withdraw"]
        with _threads().limit(limits=1, user_api="blas"):  # more only cost more at this size
            rules = targeting(
                experiment, observed, standings, offered, is_final=is_final, confidence=confidence
            )
    return {
        "name": experiment.name,
        "final": is_final,
        "finished": record.is_finished,
        "control": experiment.treatments[experiment.control_index],
        "season": season,
        "seasons": seasons,
        "batches": last_batch,
        "confidence": confidence,
        "comparisons": comparisons,
        "targeting": rules,
        "recommendations": list(_recommendations(standings)),
        "bins": len(standings),
        "flow": counter.flow(record.turned_away()),
        "interventions": list(_interventions(record)),
        "models": record.models[season],
        "corrections": counter.corrections,
        "corrections_in_all": counter.corrections_in_all,
    }


def _recommendations(standings: Mapping[str, Standing]) -> Iterator[Recommendation]:
    largest = set(nlargest(MOST_RECOMMENDATIONS, standings, lambda bin: standings[bin].assigned))
    for bin, standing in (each for each in standings.items() if each[0] in largest):
        yield {
            "bin": bin,
            "treatment": standing.recommended,
            "remaining": list(standing.remaining),
            "subjects": standing.assigned,
        }


def _interventions(record: Record) -> Iterator[Intervention]:
    before = record.first_experiment
    # It is announced after it has closed its batch.
    finish = next((event for event in record.controls if event["action"] == "finish"), None)
    for event in record.controls:
        found = []
        if "experiment" in event:
            after = Experiment.model_validate(event["experiment"])
            found, before = list(map(str, changes(before, after))), after
        found += ["a new season began"] * event.get("restart", False)
        found += ["new subjects get the recommended treatment"] * event.get("roll_out", False)
        yield {
            "action": event["action"],
            "id": event["control_id"],
            "batch": event["batch"] - (event is finish),
            "treatment": event["treatment"],
            "reason": event["reason"],
            "changes": found,
        }
