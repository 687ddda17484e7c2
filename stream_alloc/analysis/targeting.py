"""Who should get what, as a few rules, and what those gain on subjects that they have not seen."""

from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain, compress
from statistics import NormalDist
from typing import TypeVar

import numpy as np
from msgspec.structs import replace

from stream_alloc.analysis.comparisons import Comparer, remedy
from stream_alloc.analysis.conditions import axes_of
from stream_alloc.analysis.effects import MOST_TERMS, select
from stream_alloc.analysis.estimates import CannotTell
from stream_alloc.analysis.evidence import gather
from stream_alloc.analysis.intervals import FEWEST_OUTCOMES, error_at_one_look
from stream_alloc.analysis.observations import FOLDS, FoldedBatches, in_periods
from stream_alloc.analysis.resuming import keep, resume
from stream_alloc.analysis.rules import RuleList, Stakes, rules_of
from stream_alloc.analysis.scores import scores_of
from stream_alloc.analysis.shapes import Figures, Rule, Targeting
from stream_alloc.analysis.strata import Period, StratumSums
from stream_alloc.experiment import Experiment
from stream_alloc.log.seasons import Standing

Value = TypeVar("Value")

MOST_TREATMENTS = 8
# Of a treatment, as Σ z²: what about 16 subjects tell on an even split.
_LEAST_INFORMATION = 4
# Two subjects in different folds each help to choose the other's rule. Where the rules are all
# noise, each such pair then counts twice in the variance, as in a degenerate U-statistic.
_WIDENING = 2**0.5
_SELDOM_TRIED = (
    "nearly every subject got the treatment that the rules recommend, so there are too few others "
    "to compare them with"
)
# The learner has made up its mind if, for this share of the latest subjects, it leaves its overall
# favourite less than this chance above the floor.
_SMALL = 0.05
_LATEST_SUBJECTS = 1000

# Takes a fold and a bin. Gives their treatment by the rules that never saw that fold, and those
# rules' best treatment for everyone.
_PairOf = Callable[[int, str], tuple[int, int]]


def targeting(
    experiment: Experiment,
    batches: FoldedBatches,
    standings: Mapping[str, Standing],
    offered: Sequence[str],
    *,
    is_final: bool,
    confidence: float,
) -> Targeting:
    """Find rules for who should get which of the treatments that are `offered`."""
    try:
        finder = _Finder(experiment, batches, standings, offered)
    except CannotTell as reason:
        return _nothing(str(reason))
    error = 1 - confidence
    level = error_at_one_look(error, finder.scores.outcomes.sum(), is_final=is_final)
    model = select(finder.scores, finder.axes, level, MOST_TERMS)
    least_z = NormalDist().inv_cdf(1 - error / 2)
    found = rules_of(model.stakes(), finder.axes, lambda by: least_z * model.standard_error(by))
    described = finder.described(found, model.covariates)
    if len(found.rules) > 1:
        stakes = model.stakes()
        given = stakes.values[np.arange(len(stakes.places)), found.treatments(stakes.places)]
        hoped = (given - stakes.values[:, found.overall_best]).sum() / finder.scores.outcomes.sum()
        pair_of = finder.held_out(len(model.terms), len(found.rules) - 1)
        comparer = Comparer(experiment, error, is_final=is_final)
        try:
            described["gain"] = _gain(experiment, batches, pair_of, comparer, hoped / 2)
        except CannotTell as reason:
            described["note"] = str(reason)
    if experiment.allocation.method == "pooled" and not described["gain"]:
        return finder.by_the_learner(model.covariates, is_expected=len(found.rules) > 1)
    if experiment.allocation.method == "thompson" and described["one_suits_all"]:
        guess = finder.by_the_learner(model.covariates, is_expected=False)
        return described if guess["one_suits_all"] else guess
    return described


class _Finder:
    """Searches for rules, and puts them in words. Treatments go by their places in `_names`."""

    def __init__(
        self,
        experiment: Experiment,
        batches: FoldedBatches,
        standings: Mapping[str, Standing],
        offered: Sequence[str],
    ) -> None:
        """Score every subject. Raises `CannotTell` if no rules can be found."""
        if experiment.welfare.kind != "mean":
            raise CannotTell(
                "rules are worked out only when treatments are ranked by their mean outcome"
            )
        if len(offered) < 2:
            raise CannotTell("every treatment but one has been withdrawn")
        self._experiment, self._batches = experiment, batches
        self._standings = standings.values()
        self._bins = {bin: number for number, bin in enumerate(standings)}
        self.axes, self._places = axes_of(experiment, list(standings))
        favour: Counter[str] = Counter()
        for each in self._standings:
            favour[each.recommended] += each.assigned
        names = sorted(offered, key=lambda name: -favour[name])[:MOST_TREATMENTS]
        sign = 1 if experiment.outcome.better == "higher" else -1
        while len(names) > 1:
            self._treatments = sorted(map(experiment.treatments.index, names))
            self._names = [experiment.treatments[each] for each in self._treatments]
            self.scores, self._folds = scores_of(
                batches, self._bins, self._places, self._treatments, sign
            )
            is_known = self.scores.information.sum(axis=0).diagonal() >= _LEAST_INFORMATION
            if (names := list(compress(self._names, is_known))) == self._names:
                break
        if len(names) < 2 or self.scores.outcomes.sum() < FEWEST_OUTCOMES:
            raise CannotTell("there are too few outcomes")
        if np.count_nonzero(np.bincount(self._folds, self.scores.squares)) < 2:
            raise CannotTell("the outcomes do not vary")
        if np.count_nonzero([each.assigned for each in self._standings]) < 2:
            raise CannotTell("all the subjects are in one bin")

    def held_out(self, terms: int, rules: int) -> _PairOf:
        """Fit rules without each fold."""
        choices, rivals = [], []
        for fold in range(FOLDS):
            model = select(self.scores.where(self._folds != fold), self.axes, np.inf, terms)
            found = rules_of(model.stakes(), self.axes, most=rules)
            choices.append(np.take(self._treatments, found.treatments(self._places)).tolist())
            rivals.append(self._treatments[found.overall_best])

        return lambda fold, bin: (choices[fold][self._bins[bin]], rivals[fold])

    def by_the_learner(self, covariates: Sequence[int], *, is_expected: bool) -> Targeting:
        """Sum up the bins' own recommendations as rules, where no test can settle them.

        An adaptive allocation stops trying a treatment long before a test is satisfied.
        `is_expected` if the tests have found that one treatment does not suit all.
        """
        values = [
            [each.assigned if each.recommended == name else 0 for name in self._names]
            for each in self._standings
        ]
        stakes = Stakes(self._places, np.array(values, float), range(len(self.axes)))
        found = rules_of(stakes, self.axes)
        best = self._treatments[found.overall_best]
        if len(found.rules) == 1 or not (is_expected or self._is_given_up(best)):
            return self.described(rules_of(stakes, self.axes, most=0), covariates)
        asked = dict.fromkeys([*covariates, *(n for rule in found.rules for n in rule.conditions)])
        described = self.described(found, list(asked))
        described["one_suits_all"] = False if is_expected else None
        described["note"] = _SELDOM_TRIED + remedy(self._experiment)
        return described

    def _is_given_up(self, treatment: int) -> bool:
        key = "latest chances", treatment
        kept, unread = resume(self._batches, key)
        latest: deque[float | None] = kept or deque(maxlen=_LATEST_SUBJECTS)
        for *_, stratum in chain.from_iterable(unread()):
            latest += [stratum.chances.get(treatment)] * min(stratum.subjects, _LATEST_SUBJECTS)
        keep(self._batches, key, latest)
        least = self._experiment.allocation.min_probability + _SMALL
        chances = [each for each in latest if each is not None]
        return sum(each < least for each in chances) > _SMALL * len(chances)

    def described(self, found: RuleList, covariates: Sequence[int]) -> Targeting:
        subjects = [each.assigned for each in self._standings]
        counts = np.bincount(found.deciding(self._places), subjects, len(found.rules))
        rules: list[Rule] = []
        for rule, share in zip(found.rules, (counts / counts.sum()).tolist(), strict=True):
            asked = [(self.axes[n], mask) for n, mask in rule.conditions.items()]
            who = " and ".join(
                axis.in_words(mask, is_joined=len(asked) > 1) for axis, mask in asked
            )
            rules.append(
                {
                    "who": who or ("everyone else" if rules else "everyone"),
                    "conditions": [
                        {"covariate": axis.factor.covariate, "parts": axis.parts(mask)}
                        for axis, mask in asked
                    ],
                    "treatment": self._names[rule.treatment],
                    "share": share,
                }
            )
        return {
            "one_suits_all": len(rules) == 1,
            "overall_best": self._names[found.overall_best],
            "rules": rules,
            "covariates": [self.axes[each].factor.covariate for each in covariates],
            "treatments": self._names,
            "gain": None,
            "note": None,
        }


def _nothing(note: str) -> Targeting:
    return {
        "one_suits_all": None,
        "overall_best": None,
        "rules": [],
        "covariates": [],
        "treatments": [],
        "gain": None,
        "note": note,
    }


def _gain(
    experiment: Experiment,
    batches: FoldedBatches,
    pair_of: _PairOf,
    comparer: Comparer,
    largest_error: float,
) -> Figures:
    """Estimate what the rules gain over giving everyone the best single treatment.

    Those whom the rules move are a trial of their rule's treatment against that one.
    Raises `CannotTell`, as it does if the standard error would pass `largest_error`.
    """
    control = experiment.control_index
    other = 1 if control == 0 else 0

    def periods() -> Iterator[Period]:
        for batch in batches():
            yield from in_periods(
                (period, _as_two_treatments(stratum, pair, (other, control)))
                for fold, period, stratum in batch
                if len(set(pair := pair_of(fold, stratum.bin))) == 2
            )

    row = comparer.measure(gather(experiment, periods, other, control)).row
    if row["difference"] is None or not (row["interval"] or row["final_interval"]):
        raise CannotTell(row["note"])
    everyone = moved = 0
    for fold, _, stratum in chain.from_iterable(batches()):
        everyone += stratum.subjects
        if len(set(pair_of(fold, stratum.bin))) == 2:
            moved += stratum.subjects
    share = moved / everyone
    if share * (row["standard_error"] or 0.0) > largest_error:
        raise CannotTell(_SELDOM_TRIED + remedy(experiment))
    gain = row["difference"]
    anytime, final = (
        [share * (gain + _WIDENING * (end - gain)) for end in ends] if ends else None
        for ends in (row["interval"], row["final_interval"])
    )
    return {"difference": share * gain, "interval": anytime, "final_interval": final}


def _as_two_treatments(
    stratum: StratumSums, pair: tuple[int, int], sides: tuple[int, int]
) -> StratumSums:
    """Keep a pair of treatments under other numbers, in a cell of that pair's own."""

    def renumbered(found: dict[int, Value]) -> dict[int, Value]:
        return {side: found[each] for each, side in zip(pair, sides, strict=True) if each in found}

    return replace(
        stratum,
        bin=f"{stratum.bin} {pair}",
        chances=renumbered(stratum.chances),
        outcomes=renumbered(stratum.outcomes),
        unknown=renumbered(stratum.unknown),
    )
