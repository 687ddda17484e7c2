"""Edition 2's decisions in a bin."""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache, partial
from math import fsum, isfinite

from stream_alloc.experiment import Experiment
from stream_alloc.policy.bin_state import Stratum
from stream_alloc.policy.bins import Bins
from stream_alloc.policy.edition2 import bounds, pooled
from stream_alloc.policy.edition2.asymptotic import AsymptoticTest
from stream_alloc.policy.edition2.budget import share_of_error
from stream_alloc.policy.edition2.comparison import (
    ALL_PAIRS_UP_TO,
    PairTest,
    pair_key,
    pairs_among,
)
from stream_alloc.policy.edition2.drift import allowing_for_drift
from stream_alloc.policy.edition2.matched import ExactTest
from stream_alloc.policy.edition2.mean_test import MeanTest
from stream_alloc.policy.edition2.randomisation import Offer, Randomiser
from stream_alloc.policy.edition2.ranking import AnchorGap, ranked, standings
from stream_alloc.policy.edition2.state import BinForecast, Edition2BinState
from stream_alloc.policy.moments import Moments
from stream_alloc.policy.paper import PaperRule
from stream_alloc.policy.policy import Estimate, Policy
from stream_alloc.policy.verdict import Figure, Verdict

# A bin's first subjects are a stratum of their own, so that a large first batch has a centre.
PILOT_SUBJECTS = 6
_LEADERS = 3
_MOST_OFFERS = 2048
_MOST_BY_CHANCES = 9


class Edition2Policy(Policy[Edition2BinState]):
    """Assigns, eliminates and recommends treatments in a bin, as edition 2 does.

    `joined` holds, for each treatment, how many there were once it had joined the season.
    """

    bin_state = Edition2BinState

    def __init__(self, experiment: Experiment, joined: Sequence[int] = ()) -> None:
        super().__init__(experiment)
        stated, welfare = experiment.elimination, self.welfare
        self._experiment = experiment
        # A bin's statuses ask again for the offer that its subjects had.
        self._offer = lru_cache(_MOST_OFFERS)(self._new_offer)
        self._is_pooled = experiment.allocation.method == "pooled"
        if self._is_pooled:
            pooled.check_poolable(experiment)
        # A model ranks the treatments, but among many the references still follow the bin.
        self._ranks_bins = not self._is_pooled or self.treatments > ALL_PAIRS_UP_TO
        self.randomiser = Randomiser(experiment)
        # A stratum of up to so many subjects would often lack one treatment of a pair.
        self.most_by_chances = min(2 * self.treatments - 1, _MOST_BY_CHANCES)
        if not bounds.is_costly(welfare, self.treatments):
            # A treatment's own interval decides nothing.
            self._bound = partial(bounds.lower_limit, self._log_inverse_alpha, adds_stakes=False)
        self._is_bounded = experiment.outcome.is_bounded
        self._control = experiment.control_index
        self._joined = joined or [self.treatments] * self.treatments
        self._rule = stated.rule
        self._margin = (stated.margin or 0.0) / welfare.scale
        self._paper = PaperRule(experiment, welfare) if stated.rule == "paper" else None
        exact = MeanTest if welfare.is_mean else ExactTest
        test = AsymptoticTest if stated.rule == "asymptotic" else exact
        self._test: PairTest = test(welfare, stated.error)
        self._error = stated.error * (1 - test.reserved)

    @cached_property
    def balance_shares(self) -> list[float]:
        """The share of subjects that is expected in each balance group."""
        groups = Bins(self._experiment, "balance")
        shares = [groups.share(group) for group in range(len(groups))]
        total = fsum(shares)
        return [share / total for share in shares]

    def rank_only_when_asked(self) -> None:
        """Stop ranking a bin at every review, unless its later decisions depend on the ranking.

        That suits a simulation, which asks for a recommendation only at its end.
        """
        if not (self._thompson or self._test.is_by_limits or self.treatments > ALL_PAIRS_UP_TO):
            self._ranks_bins = False

    def with_newcomers(self, count: int) -> "Edition2Policy":
        """The policy if the last `count` treatments are added one by one, by amendments."""
        first = self.treatments - count
        joined = [max(first, treatment + 1) for treatment in range(self.treatments)]
        return Edition2Policy(self._experiment, joined)

    def offer(
        self, state: Edition2BinState, withdrawn: Sequence[int], allowed: Sequence[int] | None
    ) -> Offer:
        """The treatments that a subject with this `allowed` list can get, and their chances.

        At least one of `allowed` must not be withdrawn.
        """
        treatments = state.remaining
        if allowed:
            treatments = [each for each in treatments if each in allowed]
        holds_out = self._control not in withdrawn and (not allowed or self._control in allowed)
        if not treatments:
            return self.randomiser.offer([self.best_of(state, withdrawn, allowed)], [1], holds_out)
        if state.forecast or not state.weights:
            return self._offer(state.forecast, tuple(treatments), holds_out)
        weights = dict(zip(state.remaining, state.weights, strict=True))
        return self.randomiser.offer(treatments, [weights[each] for each in treatments], holds_out)

    def best_of(
        self, state: Edition2BinState, withdrawn: Sequence[int], allowed: Sequence[int] | None
    ) -> int:
        """The recommended treatment for a subject who can have only these."""
        best = self.recommended(state)
        if not allowed or best in allowed:
            return best
        possible = [each for each in allowed if each not in withdrawn]
        candidates = [each for each in possible if each in state.remaining]
        if not candidates:  # all are eliminated, so prefer those that none of the others beat
            unbeaten = [each for each in possible if state.records[each].beaten_by not in possible]
            candidates = unbeaten or possible
        if state.forecast and (leader := pooled.leader(state.forecast, candidates)) is not None:
            return leader
        return ranked(self._test, state, standings(self._test, state, candidates))[0]

    def probabilities(self, state: Edition2BinState, withdrawn: Sequence[int]) -> dict[int, float]:
        return self.offer(state, withdrawn, None).probabilities

    def recommended(self, state: Edition2BinState) -> int:
        if self._ranks_bins and not self._is_pooled:
            return state.recommended
        leader = pooled.leader(state.forecast, state.remaining) if state.forecast else None
        if leader is None:
            found = standings(self._test, state, state.remaining)
            return self._likeliest(state, found, ranked(self._test, state, found))
        return leader

    def estimate(self, moments: Moments) -> Estimate:
        estimate = super().estimate(moments)
        return estimate if self._is_bounded else estimate._replace(interval=None)

    def difference(
        self, state: Edition2BinState, treatment: int
    ) -> tuple[float | None, tuple[float, float] | None]:
        """Estimate a treatment's welfare less the control's, with an interval, in own units.

        It uses only subjects who were randomised together.
        """
        control, scale = self._control, self.welfare.scale
        if pair_key(treatment, control) not in state.pairs:
            return None, None
        gap = self._test.difference(state, treatment, control)
        low, high = self._test.interval(state, treatment, control)
        if gap is None:
            return None, None
        if not isfinite(high - low):
            return scale * gap, None
        low, high = min(gap, low), max(gap, high)
        return scale * gap, (scale * low, scale * high)

    def review(self, bin: int, state: Edition2BinState, withdrawn: Sequence[int]) -> list[Verdict]:
        if len(state.remaining) <= 1:
            return []
        if self._experiment.allocation.forget:  # any treatment may yet become the best
            self.update_choices(state, withdrawn)
            return []
        verdicts = self._by_paper(bin, state) if self._paper else list(self._by_pairs(state))
        for verdict in verdicts:
            state.records[verdict.treatment].beaten_by = verdict.beaten_by
        if verdicts:
            self.update_choices(state, withdrawn)
        elif self._ranks_bins:
            self._settle(state)
        return verdicts

    def update_choices(self, state: Edition2BinState, withdrawn: Sequence[int]) -> None:
        """Settle which treatments remain. Those that a withdrawn one had beaten come back."""
        state.widen(self.treatments)
        for record in state.records:
            if record.beaten_by in withdrawn:
                record.beaten_by, record.has_returned = None, True
        state.remaining = [
            treatment
            for treatment, record in enumerate(state.records)
            if record.beaten_by is None and treatment not in withdrawn
        ]
        if self._ranks_bins:
            self._settle(state)

    def reconsider(
        self, bin: int, state: Edition2BinState, withdrawn: Sequence[int]
    ) -> list[Verdict]:
        self.update_choices(state, withdrawn)
        return self.review(bin, state, withdrawn)

    def _new_offer(
        self, forecast: BinForecast | None, treatments: tuple[int, ...], holds_out: bool
    ) -> Offer:
        if forecast:
            weights = pooled.weights(forecast, treatments, self._min_probability)
        else:
            weights = [self.randomiser.ratios[each] for each in treatments]
        return self.randomiser.offer(treatments, weights, holds_out)

    def _count(self, state: Edition2BinState, stratum: Stratum) -> None:
        self.add_to_totals(state, stratum)
        outcomes = {}
        for treatment, assigned in stratum.assigned.items():
            known, record = stratum.outcomes[treatment], state.records[treatment]
            if self.stand_in is not None and assigned > known.count:
                known = Moments.repeated(self.stand_in, assigned - known.count)
                known.merge(stratum.outcomes[treatment])
            if known.count:
                outcomes[treatment] = known
            if stratum.chances:
                record.compared_by_chance += 1
                record.reported_by_chance += known.count
            if self._paper and not stratum.is_restricted:
                record.unrestricted = record.unrestricted or Moments()
                record.unrestricted.merge(known)
        self._test.add(state, outcomes, stratum.chances)

    def _by_paper(self, bin: int, state: Edition2BinState) -> list[Verdict]:
        assert self._paper
        moments = [record.unrestricted or Moments() for record in state.records]
        samples = self._samples(moments, state.remaining)
        if len(samples) < len(state.remaining):  # the paper's threshold is then infinite
            return []
        return self._paper.verdicts(bin, samples, state.subjects)

    def _open_pairs(self, state: Edition2BinState) -> list[tuple[int, int]]:
        """The pairs worth testing, in which one treatment may have beaten the other."""
        references = [state.recommended] if self._test.is_by_limits else state.references
        return [
            key
            for key in pairs_among(state.remaining, references)
            if key in state.pairs and (self._margin or not self._test.is_close(state, key))
        ]

    def _by_pairs(self, state: Edition2BinState) -> Iterator[Verdict]:
        """Eliminate each treatment that another has been shown to beat.

        Only a treatment that still remains can eliminate, so one is always left.
        """
        if not (keys := self._open_pairs(state)):
            return
        order = ranked(self._test, state, standings(self._test, state, state.remaining))
        places = dict.fromkeys(state.remaining, len(order)) | {t: n for n, t in enumerate(order)}
        # The worst treatment is tested first, and against the best first.
        duels = sorted(
            (-places[loser], places[winner], loser, winner)
            for key in keys
            for winner, loser in (key, key[::-1])
        )
        gone = set()
        for _, _, loser, winner in duels:
            if loser in gone or winner in gone:
                continue
            alpha = self._error * share_of_error(self._joined, winner, loser)
            figures = self._test.evidence(state, winner, loser, alpha, 0.0)
            if not figures and self._margin and winner == order[0]:
                figures = self._test.evidence(state, winner, loser, alpha, self._margin)
                if figures:
                    figures["margin"] = self._margin * self.welfare.scale
            if figures:
                gone.add(loser)
                yield self._verdict(state, winner, loser, figures)

    def _verdict(
        self, state: Edition2BinState, winner: int, loser: int, figures: dict[str, Figure]
    ) -> Verdict:
        gap = self._test.difference(state, winner, loser)
        evidence: dict[str, Figure] = {
            "rule": self._rule,
            **figures,
            "welfare": self.estimate(state.moments[loser]).welfare,
            "best_welfare": self.estimate(state.moments[winner]).welfare,
            "gap": None if gap is None else self.welfare.scale * gap,
            "counted": state.moments[loser].count,
            "best_counted": state.moments[winner].count,
        }
        return Verdict(loser, winner, evidence)

    def _likeliest(
        self, state: Edition2BinState, found: dict[int, AnchorGap], order: list[int]
    ) -> int:
        """The treatment to recommend: the leader, or the control while nothing is known."""
        is_blind = len(found) == 1 and not state.counted[order[0]]
        return self._control if is_blind and self._control in state.remaining else order[0]

    def _settle(self, state: Edition2BinState) -> None:
        """Bring the bin's recommendation, references and weights up to date with the ranking."""
        found = standings(self._test, state, state.remaining)
        order, anchor = ranked(self._test, state, found), next(iter(found))
        state.recommended = self._likeliest(state, found, order)
        if self.treatments > ALL_PAIRS_UP_TO:
            state.references = sorted({self._control, anchor, *order[:_LEADERS]})
        if self._thompson:
            samples = allowing_for_drift(
                self._test, state, self._samples(state.moments, found), found
            )
            state.weights = self._thompson(
                self.welfare, samples, state.remaining, self._min_probability
            )
