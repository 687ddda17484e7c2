"""Allocation by a logged model. Its arithmetic gives the same bits on every machine."""

from collections.abc import Callable, Sequence
from itertools import product
from math import fsum, sqrt
from operator import itemgetter

from msgspec import Struct, json

from stream_alloc.experiment import Experiment, ExperimentError
from stream_alloc.policy.bins import Bins
from stream_alloc.policy.edition2.state import BinForecast, Edition2BinState
from stream_alloc.policy.portable import exp
from stream_alloc.policy.weights import TOTAL_WEIGHT, floor_and_share

# A treatment that trails the leader by z standard errors has exp(−2.8 z) times its chance. That is
# bolder than Thompson sampling while z is small, and gives up no sooner once it is large.
BOLDNESS = 2.8
# A model is due once the outcomes, or the batches, have grown by so much.
OUTCOME_GROWTH, BATCH_GROWTH = 1.05, 1.1
# These keep a model within the size of an event, and a fit within seconds.
MAX_EFFECTS = 1500
MAX_LABEL_BYTES = 20_000
EVEN_ODDS = 1_000_000


class Term(Struct, gc=False, omit_defaults=True):
    """One term of a model: what a factor, or a combination of factors, adds to each treatment.

    There is a row for each combination of the factors' parts, the last changing fastest. A row has
    a whole number for each treatment.
    """

    factors: list[int]
    effects: list[list[int]]
    errors: list[list[int]]
    # From the second learner: the odds that the model has missed a treatment's being the best.
    odds: list[list[int]] | None = None


class EffectChange(Struct, gc=False):
    """A change in a treatment's effect, for which the learner forgot all outcomes before `batch`.

    `group` is the part of a covariate in which it forgot them, or None for every subject.
    """

    batch: int
    treatment: str
    group: str | None


class Model(Struct, gc=False, omit_defaults=True):
    """The learner's estimate of how the treatments differ in every bin.

    It rests on the outcomes up to `batch`, and leaves out the welfare that all treatments share.
    """

    season: int
    batch: int
    outcomes: int
    unit: float  # the welfare that 1 stands for in a term
    treatments: list[str]
    factors: list[list[str]]  # the pieces of bins' labels
    terms: list[Term]
    changes: list[EffectChange] | None = None

    @property
    def id(self) -> str:
        return f"{self.season}.{self.batch}"


class Forecaster:
    """Looks up what a model says of a bin."""

    def __init__(self, model: Model) -> None:
        self.id, self._treatments = model.id, len(model.treatments)
        self._terms = []
        no_odds = [0] * self._treatments if any(term.odds for term in model.terms) else []
        for term in model.terms:
            all_odds = term.odds or [no_odds] * len(term.effects)
            rows = [
                (*effects, *[error * error for error in errors], *odds)
                for effects, errors, odds in zip(term.effects, term.errors, all_odds, strict=True)
            ]
            # A part that an amendment has added since has no effect, and the most doubt.
            doubts = [max(column) for column in zip(*rows, strict=True)][self._treatments :]
            keys = product(*(model.factors[each] for each in term.factors))
            table = dict(zip(map(_key(range(len(term.factors))), keys), rows, strict=True))
            self._terms.append((_key(term.factors), table, (*[0] * self._treatments, *doubts)))

    def forecast(self, parts: Sequence[str]) -> BinForecast:
        """Add up the model's terms for the bin whose label has these pieces."""
        rows = [table.get(key(parts), unknown) for key, table, unknown in self._terms]
        columns, size = list(zip(*rows, strict=True)), self._treatments
        totals = tuple(map(sum, columns[: 2 * size]))
        # One subject tests the doubts about all its groups at once, so the largest is enough.
        odds = tuple(map(max, columns[2 * size :]))
        return BinForecast(self.id, totals[:size], totals[size:], odds)

    def inform(
        self, state: Edition2BinState, bin: int, parts_of: Callable[[int], Sequence[str]]
    ) -> None:
        """Give a bin this model's forecast, unless it has it already.

        A bin takes up a new model only when it is next used, so a new model visits no bin.
        """
        if state.forecast is None or state.forecast.model != self.id:
            state.forecast = self.forecast(parts_of(bin))


def _key(places: Sequence[int]) -> Callable[[Sequence[str]], object]:
    """A function that picks these pieces out of a label, as the key of a term's table."""
    return itemgetter(*places) if places else lambda _: None


def check_poolable(experiment: Experiment) -> None:
    """Refuse an experiment whose model would not fit in one event."""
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


def leader(forecast: BinForecast, treatments: Sequence[int]) -> int | None:
    """The best of these treatments by the forecast, or None if the model knows none of them."""
    effects = forecast.effects
    if max(treatments) >= len(effects):
        treatments = [each for each in treatments if each < len(effects)]
    return max(treatments, key=effects.__getitem__) if treatments else None


def weights(forecast: BinForecast, treatments: Sequence[int], min_probability: float) -> list[int]:
    """Each treatment's chance of being given, as a whole number of millionths.

    The weights are positive, and add up to `TOTAL_WEIGHT` unless the model knows none of the
    treatments. One that the model does not know yet has an even share.
    """
    floor, share = floor_and_share(len(treatments), min_probability)
    whole = [floor + int(share)] * len(treatments)
    best, effects, variances = leader(forecast, treatments), forecast.effects, forecast.variances
    if best is None:
        return whole
    top, doubt = effects[best], variances[best] + 1  # never zero, since it divides
    odds = {}
    for place, each in enumerate(treatments):
        if each != best and each < len(effects):
            odds[place] = exp(BOLDNESS * (effects[each] - top) / sqrt(doubt + variances[each]))
            if forecast.odds:
                odds[place] = max(odds[place], forecast.odds[each] / EVEN_ODDS)
    scale = share * (len(odds) + 1) / (1 + fsum(odds.values()))
    for place, found in odds.items():
        whole[place] = floor + int(found * scale)
    whole[treatments.index(best)] += TOTAL_WEIGHT - sum(whole)
    return whole
