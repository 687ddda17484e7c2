"""The world that a scenario describes."""

from collections.abc import Iterator, Sequence
from itertools import repeat
from math import sqrt

import numpy as np
from numpy.random import Generator

from stream_alloc.experiment import Experiment, ExperimentError
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.experiment.covariates import MAX_BINS
from stream_alloc.policy import Bins, Moments, welfare_of
from stream_alloc.policy.rules import is_full
from stream_alloc.simulation.delays import (
    chances_by_age,
    draw_ages,
    response_of,
    until_deadline,
    waits_for_deadline,
)
from stream_alloc.simulation.population import Population, outcomes_in_order, populate
from stream_alloc.simulation.scenario import Reporting, Scenario
from stream_alloc.simulation.timeline import Timeline
from stream_alloc.simulation.truth import averages, beta_shape, normal_shape, truth_of
from stream_alloc.simulation.world import Batch, Floats, Response, by_bin, draw_arrivals, moments_of

MAX_BATCHES = 1_000_000
MAX_BETA_BATCH = 10_000_000  # binary outcomes are drawn as counts, and need no such limit
MAX_TRUTH_CELLS = 20_000_000  # periods × bins × treatments


class SyntheticWorld:
    """Draws the subjects and the outcomes that a scenario describes.

    It holds outcomes on the welfare's [0, 1] scale, where 1 is the best. With no range, the scale
    is the outcome's own, and outcomes with a variance are normal.
    """

    def __init__(
        self, experiment: Experiment, scenario: Scenario, population: Population | None = None
    ) -> None:
        outcomes = list(outcomes_in_order(experiment, scenario).values())
        self._subjects, self._batch_size = _subjects(experiment, scenario), scenario.batch_size
        self._experiment, self._deadline = experiment, experiment.deadline_batches
        self._waits_for_deadline = waits_for_deadline(experiment)
        self._reporting = [each.reporting or scenario.reporting for each in outcomes]
        # Otherwise only a batch's last outcome needs a time, which is quicker to draw.
        times_each = experiment.allocation.early or any(each.mean_delay for each in self._reporting)
        self._ages = list(map(self._chances_by_age, self._reporting)) if times_each else None
        welfare = welfare_of(experiment)
        self._is_bounded = experiment.outcome.is_bounded
        self._worst, self._unit = welfare.worst, welfare.sign * welfare.width
        self._variances = [
            None if each.variance is None else each.variance / self._unit**2 for each in outcomes
        ]
        bins, means = population or populate(experiment, scenario, self._subjects[1])
        self.bins: Sequence[int] = range(len(Bins(experiment)))
        if len(self.bins) > max(MAX_BINS, len(bins)):
            occupied, bins = np.unique(bins, return_inverse=True)
            self.bins = occupied.tolist()
        bin_count = len(self.bins)
        self._drawn_singly = (
            bin_count if capabilities_of(experiment).simulates_subjects_singly else 0
        )
        order = np.argsort(bins, kind="stable")
        bins, self._means = bins[order], (means[order] - self._worst) / self._unit
        self._people, self._starts = bins, bins.searchsorted(np.arange(bin_count + 1))
        self._timeline = Timeline(experiment, scenario)
        self._drifts = [shift / self._unit for shift in self._timeline.shifts]
        if len(self._drifts) * bin_count * len(outcomes) > MAX_TRUTH_CELLS:
            raise ExperimentError(f"the scenario changes too often for {bin_count:,} bins")
        self.truths, self._bin_means = [], []
        for moved in self._drifts:
            means = self._means + moved
            variances = self._checked_variances(experiment, means)
            shape = beta_shape if self._is_bounded else normal_shape
            self.truths.append(truth_of(welfare, bin_count, bins, means, variances, shape))
            self._bin_means.append(averages(bin_count, bins, means))

    def batches(self, rng: Generator) -> Iterator[Batch]:
        total = int(rng.integers(*self._subjects, endpoint=True))
        timeline, arrived = self._timeline, 0
        for number, size in enumerate(self.batch_sizes(rng), 1):
            size = min(size, total - arrived)
            arrivals = self._arrivals(rng, size)
            period = timeline.period(number, arrived + size // 2, total)
            events = timeline.events.get(number, ())
            yield Batch(arrivals, period, events, number < timeline.last_event)
            arrived += size
            if arrived == total or is_full(self._experiment, arrived):
                return

    def batch_sizes(self, rng: Generator) -> Iterator[int]:
        """The size of each batch in turn, without end."""
        low, high = self._batch_size
        if low == high:
            yield from repeat(low)
        while True:
            yield int(rng.integers(low, high, endpoint=True))

    def treat(self, rng: Generator, period: int, bin: int, treatment: int, count: int) -> Response:
        response = self._respond(rng, period, bin, treatment, count)
        return until_deadline(response, self._deadline) if self._waits_for_deadline else response

    def _respond(
        self, rng: Generator, period: int, bin: int, treatment: int, count: int
    ) -> Response:
        variance, reporting = self._variances[treatment], self._reporting[treatment]
        if variance is None:
            good = rng.binomial(count, self._bin_means[period].item(bin, treatment))
            if self._ages:
                ends = self._worst + self._unit, self._worst
                news = zip(ends, (good, count - good), self._ages[treatment], strict=True)
                by_age = (
                    (age, Moments.repeated(value, some))
                    for value, size, chances in news
                    for age, some in draw_ages(rng, size, chances)
                )
                return response_of(by_age, count, self._deadline)
            good, bad, delay = self._report(rng, reporting, good, count - good)
            step = self._unit
            one, two = good * step, good * step * step
            moments = Moments(good + bad, self._worst, one, two, two * step, two * step * step)
            return Response(moments, count - good - bad, delay)
        first, end = self._starts[bin], self._starts[bin + 1]
        people = rng.integers(first, end, count) if end - first > 1 else first
        means = self._means[people, treatment] + self._drifts[period][treatment]
        if variance and not self._is_bounded:
            values = rng.normal(means, sqrt(variance), count)
        elif variance:
            concentration = means * (1 - means) / variance - 1
            values = rng.beta(means * concentration, (1 - means) * concentration, count)
        else:
            values = np.broadcast_to(means, count)
        is_good = values > means
        if self._ages:
            own = self._worst + self._unit * values
            good_ages, bad_ages = self._ages[treatment]
            timed = *_timed(rng, own[is_good], good_ages), *_timed(rng, own[~is_good], bad_ages)
            return response_of(timed, count, self._deadline)
        good = int(np.count_nonzero(is_good))
        good, bad, delay = self._report(rng, reporting, good, count - good)
        if good + bad < count:
            values = np.concatenate([values[is_good][:good], values[~is_good][:bad]])
        return Response(moments_of(self._worst + self._unit * values), count - good - bad, delay)

    def _arrivals(self, rng: Generator, size: int) -> dict[int, int]:
        if len(self.bins) == 1:
            return {0: size}
        if size < self._drawn_singly:
            return draw_arrivals(rng, self._people, size)
        return by_bin(rng.multinomial(size, self.truths[0].shares))

    def _chances_by_age(self, reporting: Reporting) -> tuple[Floats, Floats]:
        """The chance that good news comes at each age, and that bad news does."""
        (soonest, latest), sent = reporting.delay, 1 - reporting.missing
        good, bad = (
            chances_by_age(soonest + extra, latest + extra, reporting.mean_delay, self._deadline)
            for extra in (reporting.good_news_delay, reporting.bad_news_delay)
        )
        return sent * good, sent * (1 - reporting.bad_news_missing) * bad

    def _report(
        self, rng: Generator, reporting: Reporting, good: int, bad: int
    ) -> tuple[int, int, int]:
        """How much good and bad news comes by the deadline, and when the batch can be counted."""
        sent = 1 - reporting.missing
        good, good_delay = self._in_time(rng, good, sent, reporting, reporting.good_news_delay)
        sent *= 1 - reporting.bad_news_missing
        bad, bad_delay = self._in_time(rng, bad, sent, reporting, reporting.bad_news_delay)
        return good, bad, max(good_delay, bad_delay)

    def _in_time(
        self, rng: Generator, count: int, sent: float, reporting: Reporting, extra: int
    ) -> tuple[int, int]:
        """How many of `count` outcomes come by the deadline, and how long they are awaited."""
        if not count:
            return 0, 0
        soonest, latest = reporting.delay
        timely = max(0, min(latest + extra, self._deadline) - (soonest + extra) + 1)
        chance = sent * timely / (latest - soonest + 1)
        known = count if chance == 1 else rng.binomial(count, chance)
        if known < count:
            return known, self._deadline
        # The largest of `count` uniform delays.
        slowest = int(timely * rng.random() ** (1 / count)) if timely > 1 else 0
        return count, soonest + extra + min(slowest, timely - 1)

    def _checked_variances(self, experiment: Experiment, means: Floats) -> Floats:
        """The variance of each person's outcomes. It refuses any that cannot exist."""
        if not self._is_bounded:
            if None in self._variances:
                raise ExperimentError(
                    "treatments: each needs a `variance`, since the outcome has no `range`"
                )
            return np.broadcast_to(np.array(self._variances), means.shape)
        variances = means * (1 - means)  # of a binary outcome, and the most that any can have
        for index, (name, stated) in enumerate(
            zip(experiment.treatments, self._variances, strict=True)
        ):
            tightest = variances[:, index].argmin()
            largest, mean = variances[tightest, index], means[tightest, index]
            place = f"treatments.{name}: for some subjects the mean is"
            if not largest >= 0:
                own = self._worst + self._unit * mean
                raise ExperimentError(f"{place} {own:g}, outside the outcome's range")
            if stated and stated >= largest:
                raise ExperimentError(
                    f"{place} {self._worst + self._unit * mean:g}, so the variance must be below "
                    f"{largest * self._unit**2:g}; leave it out for a binary outcome"
                )
            if stated is not None:
                variances[:, index] = stated
        return variances


def _timed(rng: Generator, values: Floats, chances: Floats) -> Iterator[tuple[int, Moments]]:
    """Give ages to outcomes that are in a random order, and leave out those that never come."""
    start = 0
    for age, count in draw_ages(rng, len(values), chances):
        yield age, moments_of(values[start : start + count])
        start += count


def _subjects(experiment: Experiment, scenario: Scenario) -> tuple[int, int]:
    """The fewest and the most subjects that a run may have."""
    expected = experiment.expected_subjects
    if scenario.subjects:
        subjects = scenario.subjects
    elif expected:
        subjects = expected, expected
    else:
        raise ExperimentError(
            "the scenario needs `subjects`, or the experiment `expected_subjects`"
        )
    if subjects[1] > MAX_BATCHES * sum(scenario.batch_size) / 2:
        raise ExperimentError(f"a run may have {MAX_BATCHES:,} batches; raise `batch_size`")
    continuous = any(each.variance is not None for each in scenario.treatments.values())
    if continuous and min(subjects[1], scenario.batch_size[1]) > MAX_BETA_BATCH:
        raise ExperimentError(f"with a `variance`, `batch_size` may be {MAX_BETA_BATCH:,} at most")
    return subjects
