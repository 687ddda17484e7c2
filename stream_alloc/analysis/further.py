"""The results of further outcomes, by the primary outcome's estimator."""

from stream_alloc.analysis.comparisons import Comparer, against_the_control
from stream_alloc.analysis.outcome_sums import WholeBatches
from stream_alloc.analysis.ratio_sums import RatioSums
from stream_alloc.analysis.ratios import ratio_comparisons
from stream_alloc.analysis.shapes import BaselineFit, OutcomeResults
from stream_alloc.analysis.watch import stopped_by_rules
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.views import with_primary
from stream_alloc.log.replayed_log import ReplayedLog
from stream_alloc.log.seasons import Season


def results_of_outcome(
    log: ReplayedLog, season: Season, name: str, whole: WholeBatches, error: float
) -> OutcomeResults:
    experiment, (sums, last_batch) = with_primary(season.experiment, name), whole
    has_ended = season is log.present_season and log.is_finished
    comparer = Comparer(
        experiment,
        error,
        is_final=has_ended and last_batch >= max(season.assigned, default=0),
        closed_at=log.closed_at,
        stopped=stopped_by_rules(log.controls, season),
        is_primary=False,
    )
    periods = sums.resumable_periods(season, last_batch)
    if isinstance(sums, RatioSums):
        rows = ratio_comparisons(comparer, periods)
    else:
        evidence = against_the_control(experiment, periods)
        rows = comparer.in_every_group(evidence, list(season.standings()))
    baseline = baseline_fit(experiment, season, whole)
    return {"comparisons": rows, "batches": last_batch, "baseline": baseline}


def baseline_fit(experiment: Experiment, season: Season, whole: WholeBatches) -> BaselineFit | None:
    """Say how the experiment's primary outcome was adjusted, if it has a baseline."""
    covariate = experiment.outcome.baseline
    if not (covariate and (line := whole.sums.baseline_line(season, whole.last_batch))):
        return None
    return {"covariate": covariate, "subjects": line.subjects, "slope": line.slope}
