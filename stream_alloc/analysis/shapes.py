"""The results as JSON. docs/results.md describes every field."""

from typing import Literal, NotRequired, TypedDict


class Figures(TypedDict):
    """A difference with its intervals."""

    difference: float | None
    interval: list[float] | None
    final_interval: list[float] | None


class MissingOutcomes(TypedDict):
    """How far the subjects who have no outcome, or were excluded, could move a difference."""

    share: float
    control_share: float
    bounds: list[float] | None
    tipping_point: float


class Basis(TypedDict):
    """The batches that a figure rests on, and when they began and ended, where that is known."""

    first_batch: int
    last_batch: int
    since: str | None
    until: str | None


class Comparison(Figures):
    """One treatment less the one that it is `against`, in one group."""

    group: str
    kind: Literal["all", "part", "bin"]
    covariate: str | None
    treatment: str
    against: str
    subjects: int
    basis: Basis | None
    mean: float | None
    control_mean: float | None
    standard_error: float | None
    relative: Figures | None
    welfare: NotRequired[Figures]
    verdict: Literal["better", "worse"] | None
    by_elimination: bool
    differs_from_rest: bool
    only_in_group: bool
    stopped_early: bool
    missing: MissingOutcomes | None
    note: str | None


class Recommendation(TypedDict):
    """The treatment that one bin has learnt is best, and those still in the running."""

    bin: str
    treatment: str
    remaining: list[str]
    subjects: int


class Condition(TypedDict):
    """One test of a rule: a subject's bin must have one of these parts."""

    covariate: str
    parts: list[str]


class Rule(TypedDict):
    """A treatment for the subjects who meet every condition."""

    who: str
    conditions: list[Condition]
    treatment: str
    share: float


class Targeting(TypedDict):
    """Who should get what. The first rule whose conditions all hold decides."""

    one_suits_all: bool | None
    overall_best: str | None
    rules: list[Rule]
    covariates: list[str]
    treatments: list[str]
    gain: Figures | None
    note: str | None


class AdvisedRule(TypedDict):
    """A rule as a `ship` event takes it."""

    conditions: list[Condition]
    treatment: str


class Ship(TypedDict):
    """The fields of the `ship` event that is advised. It has exactly one of them."""

    treatment: NotRequired[str]
    rules: NotRequired[list[AdvisedRule]]


class Advice(TypedDict):
    """Where the choice among the treatments that are not withdrawn stands."""

    leader: str | None
    gap: Comparison | None  # against the next best
    settled: bool
    reason: str  # why `ship` is what it is


class Caution(TypedDict):
    """Something that could make the answer wrong."""

    kind: str
    message: str
    overturns: bool  # it could undo the leader's lead, so there is no advice


class BaselineFit(TypedDict):
    """How an outcome was adjusted for a number that was measured before treatment."""

    covariate: str
    subjects: int  # who were analysed, and had one
    slope: float


class OutcomeResults(TypedDict):
    """What is known of one further outcome."""

    comparisons: list[Comparison]
    batches: int
    baseline: BaselineFit | None


class GuardrailCatch(TypedDict):
    """A treatment that a guardrail has shown to be worse than the control."""

    outcome: str
    treatment: str
    action: Literal["withdraw", "warn"]
    batch: int  # the last one that the evidence rests on
    difference: float
    reinstated: bool


class Withdrawal(TypedDict):
    """A treatment that is withdrawn now."""

    treatment: str
    reason: str | None
    batch: int


class TreatmentFlow(TypedDict):
    """What became of one treatment's subjects.

    assigned = excluded + waiting + missing + rejected + analysed.
    """

    assigned: int
    excluded: int
    waiting: int
    missing: int
    rejected: int
    analysed: int
    # Of those analysed.
    stand_ins: int
    clipped: int
    corrected: int


class Flow(TypedDict):
    """What became of everyone who arrived.

    arrived = rejected + forced + rolled_out + other_seasons + assigned.
    """

    arrived: int
    rejected: int
    rejected_for: dict[str, int]
    forced: int
    rolled_out: int
    other_seasons: int
    assigned: int
    late_outcomes: int
    treatments: dict[str, TreatmentFlow]


class Intervention(TypedDict):
    """A control event other than a boundary or a model."""

    action: str
    id: str
    batch: int
    treatment: str | None
    reason: str | None
    changes: list[str]
    restart: NotRequired[bool]  # of an amendment
    roll_out: NotRequired[bool]  # of a finish
    rules: NotRequired[list[AdvisedRule]]  # of a ship
    everyone: NotRequired[bool]


class Correction(TypedDict):
    """A correction, an exclusion or its undoing."""

    type: str
    subject: str
    treatment: str
    before: float | None
    value: float | None
    reason: str | None
    after_counting: bool
    still_excluded: bool
    name: str | None  # of a further outcome
    bin: str | None  # the parts that corrected covariates give
    late: bool  # it is a first value, sent after the deadline


class Results(TypedDict):
    """All that is known of one season of an experiment."""

    name: str
    final: bool
    finished: bool
    control: str
    season: int
    seasons: int
    batches: int
    confidence: float
    ranking: list[str]
    best: str | None
    contrasts: list[Comparison]
    ship: Ship | None
    advice: Advice
    cautions: list[Caution]
    withdrawn: list[Withdrawal]
    comparisons: list[Comparison]
    baseline: BaselineFit | None
    outcomes: dict[str, OutcomeResults]
    guardrails: list[GuardrailCatch]
    targeting: Targeting | None
    recommendations: list[Recommendation]
    bins: int
    flow: Flow
    interventions: list[Intervention]
    models: int
    corrections: list[Correction]
    corrections_in_all: int
