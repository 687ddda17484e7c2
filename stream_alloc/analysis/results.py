"""The results of an experiment, from the record of its log."""

from collections.abc import Iterator
from tempfile import SpooledTemporaryFile

from stream_alloc.analysis.comparisons import CONFIDENCE, compare
from stream_alloc.analysis.flow import FlowCounter
from stream_alloc.analysis.observations import SpooledPeriods, is_observed, periods_of
from stream_alloc.analysis.shapes import Intervention, Recommendation, Results
from stream_alloc.analysis.strata import highest_power
from stream_alloc.engine.amendments import changes
from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.log.record import Record
from stream_alloc.log.subjects import Subject

_SPOOLED_BYTES = 2**20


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
        for subject in record.subjects():
            is_used = is_observed(subject, season, last_batch)
            counter.add(subject, is_observed=is_used)
            if is_used:
                yield subject

    with SpooledTemporaryFile(_SPOOLED_BYTES) as file:
        periods = SpooledPeriods(file, periods_of(observed(), highest_power(experiment)))
        bins = record.bins(season)
        comparisons = compare(experiment, periods, bins, is_final=is_final, confidence=confidence)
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
        "recommendations": list(_recommendations(record, season)),
        "flow": counter.flow(record.turned_away()),
        "interventions": list(_interventions(record)),
        "corrections": counter.corrections,
        "corrections_in_all": counter.corrections_in_all,
    }


def _recommendations(record: Record, season: int) -> Iterator[Recommendation]:
    for bin, standing in record.standings(season).items():
        yield {
            "bin": bin,
            "treatment": standing.recommended,
            "remaining": list(standing.remaining),
            "subjects": standing.assigned,
        }


def _interventions(record: Record) -> Iterator[Intervention]:
    before = record.first_experiment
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
            "batch": event["batch"],
            "treatment": event["treatment"],
            "reason": event["reason"],
            "changes": found,
        }
