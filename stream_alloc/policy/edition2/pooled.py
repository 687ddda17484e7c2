"""Allocation by a logged model. Its arithmetic gives the same bits on every machine."""

from collections.abc import Sequence
from math import ceil, fsum, sqrt

from msgspec import Struct, json

from stream_alloc.experiment import Experiment, ExperimentError
from stream_alloc.policy.bins import Bins
from stream_alloc.policy.edition2.state import Forecast
from stream_alloc.policy.portable import exp

TOTAL_WEIGHT = 1_000_000
# A treatment that trails the leader by z standard errors has exp(−2.8 z) times its chance. That is
# bolder than Thompson sampling while z is small, and gives up no sooner once it is large.
BOLDNESS = 2.8
# A model is due once the outcomes, or the batches, have grown by so much.
OUTCOME_GROWTH, BATCH_GROWTH = 1.05, 1.1
# These keep a model within the size of an event, and a fit within seconds.
MAX_EFFECTS = 1500
MAX_LABEL_BYTES = 20_000


class Term(Struct, gc=False):
    """What some factors add. Each row is one combination of their parts, the last changing fastest.

    A row has a whole number for each treatment.
    """

    factors: list[int]
    effects: list[list[int]]
    errors: list[list[int]]


class Model(Struct, gc=False):
    """Each treatment's welfare, apart from what all share, as of the outcomes up to `batch`."""

    season: int
    batch: int
    outcomes: int
    unit: float  # the welfare that 1 stands for in a term
    treatments: list[str]
    factors: list[list[str]]  # the pieces of bins' labels
    terms: list[Term]

    @property
    def id(self) -> str:
        return f"{self.season}.{self.batch}"


class Forecaster:
    """A model, laid out for looking up."""

    def __init__(self, model: Model) -> None:
        self.id, self._treatments = model.id, len(model.treatments)
        self._places = [{part: n for n, part in enumerate(parts)} for parts in model.factors]
        self._terms = []
        for term in model.terms:
            rows = [
                (*effects, *(error * error for error in errors))
                for effects, errors in zip(term.effects, term.errors, strict=True)
            ]
            # A part that an amendment has added since has no effect, and the most doubt.
            doubts = [max(column) for column in zip(*rows, strict=True)][self._treatments :]
            sizes = [(factor, len(model.factors[factor])) for factor in term.factors]
            self._terms.append((sizes, rows, (*[0] * self._treatments, *doubts)))

    def forecast(self, parts: Sequence[str]) -> Forecast:
        """For the bin whose label has these pieces."""
        places = list(map(dict.get, self._places, parts))
        found = []
        for sizes, rows, unknown in self._terms:
            row = 0
            for factor, size in sizes:
                if (place := places[factor]) is None:
                    found.append(unknown)
                    break
                row = row * size + place
            else:
                found.append(rows[row])
        totals = list(map(sum, zip(*found, strict=True)))
        return Forecast(self.id, totals[: self._treatments], totals[self._treatments :])


def check_poolable(experiment: Experiment) -> None:
    parts = [part for factor in Bins(experiment).factors for part in factor.parts]
    treatments, place = len(experiment.treatments), 'allocation.method: "pooled" takes'
    if treatments * len(parts) > MAX_EFFECTS:
        raise ExperimentError(
            f"{place} up to {MAX_EFFECTS:,} effects, and {treatments} treatments in "
            f"the covariates' {len(parts):,} parts make {treatments * len(parts):,}; "
            "put levels in `groups`"
        )
    if len(json.encode([experiment.treatments, parts])) > MAX_LABEL_BYTES:
        raise ExperimentError(
            f"{place} up to {MAX_LABEL_BYTES:,} bytes of names for the treatments and the "
            "covariates' parts; shorten them"
        )


def leader(forecast: Forecast, treatments: Sequence[int]) -> int | None:
    """The best of those that the model knows."""
    effects = forecast.effects
    known = [each for each in treatments if each < len(effects)]
    return max(known, key=effects.__getitem__, default=None)


def weights(forecast: Forecast, treatments: Sequence[int], min_probability: float) -> list[int]:
    """Positive whole weights that add up to `TOTAL_WEIGHT`. A newcomer has an even share."""
    count, effects, variances = len(treatments), forecast.effects, forecast.variances
    floor = max(1, min(ceil(min_probability * TOTAL_WEIGHT - 1e-6), TOTAL_WEIGHT // count))
    share = (TOTAL_WEIGHT - floor * count) / count
    whole = dict.fromkeys(treatments, floor + int(share))
    best = leader(forecast, treatments)
    if best is None:
        return list(whole.values())
    top, doubt = effects[best], variances[best] + 1  # never zero, since it divides
    odds = {
        each: exp(BOLDNESS * (effects[each] - top) / sqrt(doubt + variances[each]))
        for each in treatments
        if each < len(effects) and each != best
    }
    scale = share * (len(odds) + 1) / (1 + fsum(odds.values()))
    for treatment, each in odds.items():
        whole[treatment] = floor + int(each * scale)
    whole[best] += TOTAL_WEIGHT - sum(whole.values())
    return list(whole.values())
