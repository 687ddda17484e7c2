"""The experiment and its tables."""

import re
from collections.abc import Mapping
from os import PathLike
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, JsonValue, StrictBool, field_validator, model_validator

from stream_alloc.experiment import durations, reading
from stream_alloc.experiment.covariates import (
    Covariate,
    Level,
    Name,
    check_by,
    check_unpadded,
)
from stream_alloc.experiment.editions import Since, too_new, with_defaults
from stream_alloc.experiment.enrolment import EnrolmentLimits
from stream_alloc.experiment.outcomes import (
    FurtherOrRatio,
    FurtherOutcome,
    MeasuredOutcome,
    Outcome,
    check_names,
)
from stream_alloc.experiment.reading import (
    Number,
    Positive,
    Section,
    Whole,
    shorten,
    unknown,
)
from stream_alloc.experiment.welfare import Welfare
from stream_alloc.experiment.wiring import Feed, check_feeds

MAX_TREATMENTS = 100
MAX_COVARIATES = 32
MAX_DEADLINE_BATCHES = 100_000
MAX_SUBJECTS = 10**15
MAX_RATIO = 1000
MAX_PREFIX_LENGTH = 100
_POOLED_WELFARES = ("mean", "mean_variance")

Share = Annotated[Whole, Field(ge=1, le=MAX_RATIO)]
Subjects = Annotated[Whole, Field(ge=1, le=MAX_SUBJECTS)]


class Batches(Section):
    """The clock that closes batches, if there is one, and how large they may be."""

    every: str | None = None
    largest: Subjects | None = None

    @field_validator("every")
    @classmethod
    def _check_every(cls, every: str | None) -> str | None:
        if every is not None and durations.seconds(every) * 1000 < 1:
            raise ValueError('must be at least "1ms"')
        return every


class EliminationSettings(Section):
    """When a treatment is dropped from a bin."""

    model_config = ConfigDict(title="Elimination")  # its name in `stream-alloc schema`

    rule: Annotated[Literal["anytime", "asymptotic", "paper"], Since(2, ("asymptotic",))] = (
        "anytime"
    )
    error: Annotated[Positive, Field(lt=1)] = 0.05
    gamma: Positive | None = None
    noise_range: Annotated[Positive, Field(le=2)] = 2.0
    margin: Annotated[Positive | None, Since(2)] = None

    @model_validator(mode="after")
    def _check_keys_suit_rule(self) -> Self:
        if self.rule != "paper" and (self.gamma is not None or self.noise_range != 2):
            raise ValueError('`gamma` and `noise_range` belong to rule = "paper"')
        if self.rule == "paper" and self.margin:
            raise ValueError('`margin` does not go with rule = "paper"')
        return self


class Allocation(Section):
    """How subjects are shared among a bin's remaining treatments."""

    method: Annotated[
        Literal["turns", "random", "thompson", "pooled"], Since(2, ("random", "pooled"))
    ] = "turns"
    min_probability: Annotated[Number, Field(ge=0)] = 0.0
    max_imbalance: Annotated[Annotated[Whole, Field(ge=1, le=1000)] | None, Since(2)] = None
    ratio: Annotated[dict[Level, Share] | None, Since(2)] = None
    holdout: Annotated[Annotated[Number, Field(ge=0, lt=1)] | None, Since(2)] = None
    learner: Annotated[Annotated[Whole, Field(ge=1, le=2)] | None, Since(2)] = None
    early: Annotated[StrictBool | None, Since(2)] = None
    forget: Annotated[StrictBool | None, Since(2)] = None

    @property
    def is_adaptive(self) -> bool:
        """Whether outcomes move the chances, and not only eliminate."""
        return self.method in ("thompson", "pooled")

    @model_validator(mode="after")
    def _check_keys_suit_method(self) -> Self:
        if self.min_probability and not self.is_adaptive:
            raise ValueError('`min_probability` belongs to method = "thompson" or "pooled"')
        if self.max_imbalance and self.method != "turns":
            raise ValueError('`max_imbalance` belongs to method = "turns"')
        if self.ratio and self.is_adaptive:
            raise ValueError('`ratio` belongs to method = "turns" or "random"')
        for key in ("early", "forget", "learner"):
            if getattr(self, key) and self.method != "pooled":
                raise ValueError(f'`{key}` belongs to method = "pooled"')
        if (self.early or self.forget) and self.learner == 1:
            raise ValueError("`early` and `forget` need learner = 2")
        return self


class Stopping(Section):
    """What the reporter ends by itself."""

    subjects: Subjects | None = None
    drop_losers: StrictBool | None = None


class Binning(Section):
    """What is assumed of the bins: their shares, and how fast outcomes change across them."""

    smoothness: Annotated[Positive, Field(le=1)] = 1.0
    steepness: Positive = 1.0
    shares: dict[str, Annotated[Positive, Field(le=1)]] = Field(default={})


class Experiment(Section):
    """Everything that defines an experiment, apart from its secret.

    Its fields are the keys of the experiment file, which docs/experiment.md describes.

    Examples
    --------
    >>> trial = {"name": "trial", "treatments": ["a", "b"], "outcome": {"deadline": 3}}
    >>> experiment = Experiment.model_validate(trial)
    >>> experiment.elimination.error, experiment.deadline_batches
    (0.05, 3)
    """

    edition: Annotated[Whole, Field(ge=1, le=2)] = 1
    name: str
    prefix: Annotated[str | None, Since(2)] = None
    treatments: tuple[Level, ...]
    control: Annotated[Level | None, Since(2)] = None
    expected_subjects: Subjects | None = None
    ignored_fields: Annotated[tuple[Name, ...] | None, Since(2)] = None
    outcome: Outcome = Field(default={}, validate_default=True)
    outcomes: Annotated[dict[Name, FurtherOrRatio] | None, Since(2)] = None
    welfare: Welfare = Welfare()
    batches: Batches = Batches()
    elimination: EliminationSettings = EliminationSettings()
    allocation: Allocation = Allocation()
    stopping: Annotated[Stopping | None, Since(2)] = None
    enrolment: Annotated[EnrolmentLimits | None, Since(2)] = None
    bins: Binning = Binning()
    # A sequence, because their order numbers the bins and must count when definitions are compared.
    covariates: tuple[Covariate, ...] = ()
    # Wiring is in no dump, so only an experiment that was read from its file has it.
    values: Annotated[dict[Level, JsonValue] | None, Since(2), Field(exclude=True)] = None
    feeds: Annotated[tuple[Feed, ...] | None, Since(2), Field(exclude=True)] = None

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read an experiment file. Raises `ExperimentError` with the place and cause of a fault.

        Parameters
        ----------
        path
            A TOML file, such as `stream-alloc init` writes.

        Examples
        --------
        >>> Experiment.load("experiment.toml").treatments
        ('usual care', 'drug a', 'drug b')
        """
        return reading.load(cls, path)

    @property
    def batch_seconds(self) -> float | None:
        """The time between boundaries, if a clock sends them."""
        return None if self.batches.every is None else float(durations.seconds(self.batches.every))

    @property
    def deadline_batches(self) -> int:
        """The deadline in batches. A duration is rounded up."""
        return self.outcome.deadline_batches(self.batches.every)

    @property
    def control_index(self) -> int:
        """The place among `treatments` of the one that the others are compared with."""
        return self.treatments.index(self.control) if self.control else 0

    @model_validator(mode="before")
    @classmethod
    def _fill_in_defaults(cls, data: Any) -> Any:
        return with_defaults(data) if isinstance(data, Mapping) else data

    @model_validator(mode="after")
    def _check_edition(self) -> Self:
        if message := next(too_new(self, self.edition), None):
            raise ValueError(message)
        if self.edition == 1:
            check_unpadded(self.covariates, "in edition 1")
        return self

    @field_validator("name")
    @classmethod
    def _check_name(cls, name: str) -> str:
        # No dots: the experiment "a.b" would fall under the topic prefix of the experiment "a".
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,99}", name):
            raise ValueError(
                f"{shorten(name)} cannot begin a topic's name: use up to 100 ASCII letters, "
                "digits, '-' and '_', starting with a letter or a digit"
            )
        return name

    @field_validator("prefix")
    @classmethod
    def _check_prefix(cls, prefix: str | None) -> str | None:
        if prefix and not re.fullmatch(rf"[A-Za-z0-9._-]{{1,{MAX_PREFIX_LENGTH}}}", prefix):
            raise ValueError(
                f"{shorten(prefix)} cannot begin a topic's name: use up to {MAX_PREFIX_LENGTH} "
                "ASCII letters, digits, '.', '-' and '_'"
            )
        return prefix or None

    @field_validator("outcomes")
    @classmethod
    def _sort_outcomes(cls, outcomes: dict[str, Any] | None) -> dict[str, Any] | None:
        """Sort them, so that a file whose tables are moved is still the same experiment."""
        return dict(sorted(outcomes.items())) if outcomes else None

    @field_validator("treatments")
    @classmethod
    def _check_treatments(cls, treatments: tuple[str, ...]) -> tuple[str, ...]:
        if not 2 <= len(treatments) <= MAX_TREATMENTS:
            raise ValueError(f"name from 2 to {MAX_TREATMENTS} treatments, not {len(treatments)}")
        folded = [treatment.strip().casefold() for treatment in treatments]
        for index, treatment in enumerate(treatments):
            if folded[index] in folded[:index]:
                raise ValueError(f"{treatment!r} is named twice")
        return treatments

    @field_validator("covariates", mode="before", json_schema_input_type=dict[str, Covariate])
    @classmethod
    def _name_covariates(cls, tables: Any) -> Any:
        if not isinstance(tables, Mapping):
            return tables
        for name, table in tables.items():
            if isinstance(table, Mapping) and "name" in table:
                raise ValueError(f"{name}: unknown key 'name'; the table's heading names it")
        return [
            {**table, "name": name} if isinstance(table, Mapping) else table
            for name, table in tables.items()
        ]

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        outcomes: dict[str, MeasuredOutcome] = {"outcome": self.outcome}
        outcomes |= {f"outcomes.{name}": each for name, each in further_outcomes(self).items()}
        for place, outcome in outcomes.items():
            if isinstance(outcome.deadline, str) and self.batches.every is None:
                raise ValueError(f"{place}.deadline: a duration needs `every` under [batches]")
            if outcome.deadline_batches(self.batches.every) > MAX_DEADLINE_BATCHES:
                raise ValueError(f"{place}.deadline: the limit is {MAX_DEADLINE_BATCHES:,} batches")
        if len(self.covariates) > MAX_COVARIATES:
            raise ValueError(f"covariates: the limit is {MAX_COVARIATES}")
        if len({covariate.name for covariate in self.covariates}) < len(self.covariates):
            raise ValueError("covariates: two have the same name")
        return self

    @model_validator(mode="after")
    def _check_tables_agree(self) -> Self:
        self.welfare.check_against(self.outcome.range, self.outcome.better, self.elimination.rule)
        if self.allocation.method == "pooled" and self.welfare.kind not in _POOLED_WELFARES:
            raise ValueError(
                f'allocation.method: "pooled" serves the welfares "mean" and "mean_variance", '
                f'not "{self.welfare.kind}"; use "thompson", with few bins'
            )
        about_means = {
            "stopping.drop_losers": self.stopping and self.stopping.drop_losers,
            "outcome.baseline": self.outcome.baseline,
        }
        for key, is_set in about_means.items():
            if is_set and self.welfare.kind != "mean":
                raise ValueError(
                    f"{key}: it works on mean outcomes, so it does not go with the welfare "
                    f'"{self.welfare.kind}"'
                )
        if self.allocation.min_probability * len(self.treatments) > 1:
            raise ValueError(
                f"allocation.min_probability: {len(self.treatments)} treatments cannot each have "
                f"{self.allocation.min_probability:g}"
            )
        check_names(self.outcome, self.outcomes or {})
        named = {
            "control": [self.control],
            "allocation.ratio": self.allocation.ratio or (),
            "values": self.values or (),
        }
        for key, names in named.items():
            for name in names:
                if name is not None and name not in self.treatments:
                    raise ValueError(f"{key}: {unknown('treatment', name, self.treatments)}")
        for covariate in self.covariates:
            check_by(covariate, self.covariates)
            if covariate.splits == "auto" and not (self.expected_subjects and self.batches.largest):
                raise ValueError(
                    f'covariates.{covariate.name}: splits = "auto" needs `expected_subjects`, '
                    "and `largest` under [batches]: the most subjects that a batch may hold"
                )
        check_feeds(self)
        return self


def further_outcomes(experiment: Experiment) -> dict[str, FurtherOutcome]:
    """Select the further outcomes of which each subject has a value, and so not the ratios."""
    outcomes = experiment.outcomes or {}
    return {name: each for name, each in outcomes.items() if isinstance(each, FurtherOutcome)}
