"""The results as JSON. docs/results.md describes every field."""

from typing import Literal, NotRequired, TypedDict


class Figures(TypedDict):
    """A difference with its intervals."""

    difference: float | None
    interval: list[float] | None
    final_interval: list[float] | None


class MissingOutcomes(TypedDict):
    """How far the outcomes that are not known could move a difference."""

    share: float
    control_share: float
    bounds: list[float] | None
    tipping_point: float


class Comparison(Figures):
    """A treatment less the control, in one group."""

    group: str
    kind: Literal["all", "part", "bin"]
    covariate: str | None
    treatment: str
    against: str
    subjects: int
    mean: float | None
    control_mean: float | None
    standard_error: float | None
    relative: Figures | None
    welfare: NotRequired[Figures]
    verdict: Literal["better", "worse"] | None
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


class Correction(TypedDict):
    """A correction or an exclusion."""

    type: str
    subject: str
    treatment: str
    before: float | None
    value: float | None
    reason: str | None
    after_counting: bool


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
    comparisons: list[Comparison]
    targeting: Targeting | None
    recommendations: list[Recommendation]
    bins: int
    flow: Flow
    interventions: list[Intervention]
    models: int
    corrections: list[Correction]
    corrections_in_all: int
