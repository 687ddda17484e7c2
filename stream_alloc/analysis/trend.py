"""How a season's overall differences and its allocation have moved from batch to batch."""

from collections import Counter
from functools import partial

from stream_alloc.analysis.comparisons import CONFIDENCE, Comparer, against_the_control
from stream_alloc.analysis.published import AllocationPoint, DifferencePoint
from stream_alloc.analysis.shapes import Comparison
from stream_alloc.analysis.sums import BatchSums
from stream_alloc.log.seasons import Season

MOST_POINTS = 80
_FEWEST_POINTS = 4
_MOST_FIGURES = 2000  # points times treatments, so that the trend fits in one Kafka record
_MOST_SUMS_READ = 400_000  # by all the points together, so a large experiment has fewer


class DifferenceTrend:
    """Works out the overall differences from the subjects up to each of some earlier batches.

    Each point is worked out once and kept, so a later correction moves only the newer ones.
    """

    def __init__(self, sums: BatchSums, season: Season) -> None:
        self.season, self._sums = season, sums
        self._points: dict[int, DifferencePoint] = {}

    def points(self, last_batch: int, latest: list[Comparison]) -> list[DifferencePoint]:
        """List the points. The last is `latest`, which are the results' own comparisons."""
        season = self.season
        batches = [batch for batch in sorted(season.assigned) if batch <= last_batch]
        if not batches:
            return []
        bins = len(season.bin_numbers)
        sums = sum(min(bins, season.assigned[batch].total()) for batch in batches)
        pairs = len(season.experiment.treatments) - 1
        most = min(_most_points(season), max(_FEWEST_POINTS, _MOST_SUMS_READ // (sums * pairs)))
        earlier = _thinned(batches, most)[:-1]
        self._points = {batch: self._points.get(batch) or self._point(batch) for batch in earlier}
        return [*self._points.values(), _point_of(batches[-1], latest)]

    def _point(self, batch: int) -> DifferencePoint:
        experiment = self.season.experiment
        comparer = Comparer(experiment, 1 - CONFIDENCE, is_final=False)
        periods = partial(self._sums.periods, self.season, batch)
        evidence = against_the_control(experiment, periods)
        return _point_of(batch, [comparer.measure(each).row for each in evidence])


def allocation_trend(season: Season, open_batch: int) -> list[AllocationPoint]:
    """Count the subjects given each treatment up to the end of some of the closed batches.

    The first point is the batch before the season's first subject.
    """
    batches = [batch for batch in sorted(season.assigned) if batch < open_batch]
    if not batches:
        return []
    names, chosen = season.experiment.treatments, set(_thinned(batches, _most_points(season)))
    points: list[AllocationPoint] = [{"batch": batches[0] - 1, "assigned": dict.fromkeys(names, 0)}]
    so_far: Counter[int] = Counter()
    for batch in batches:
        so_far.update(season.assigned[batch])
        if batch in chosen:
            assigned = {name: so_far[number] for number, name in enumerate(names)}
            points.append({"batch": batch, "assigned": assigned})
    return points


def _most_points(season: Season) -> int:
    return min(MOST_POINTS, _MOST_FIGURES // len(season.experiment.treatments))


def _thinned(batches: list[int], most: int) -> list[int]:
    """Keep at most so many, with the last. The stride doubles, so most of those kept stay kept."""
    stride = 1
    while len(batches) > most * stride:
        stride *= 2
    return [*batches[stride - 1 : -1 : stride], batches[-1]]


def _point_of(batch: int, comparisons: list[Comparison]) -> DifferencePoint:
    point: DifferencePoint = {"batch": batch, "differences": {}}
    for row in comparisons:
        if row["kind"] == "all":
            figures = row.get("welfare", row)
            point["differences"][row["treatment"]] = {
                "difference": figures["difference"],
                "interval": figures["interval"],
                "final_interval": figures["final_interval"],
            }
    return point
