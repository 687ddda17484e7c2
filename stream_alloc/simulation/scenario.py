"""The scenario file: a made-up world in which to try an experiment."""

from os import PathLike
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from stream_alloc.experiment import reading
from stream_alloc.experiment.covariates import Level, Range
from stream_alloc.experiment.model import MAX_DEADLINE_BATCHES, Subjects
from stream_alloc.experiment.reading import Number, Positive, Section, Whole, shorten


def _one_or_two(value: Any) -> Any:
    ends = value if isinstance(value, list | tuple) else (value, value)
    if len(ends) != 2 or any(type(end) is not int for end in ends) or ends[0] > ends[1]:
        raise ValueError(f"must be a whole number or [low, high], not {shorten(value)}")
    return ends


Delay = Annotated[Whole, Field(ge=0, le=10 * MAX_DEADLINE_BATCHES)]
Chance = Annotated[Number, Field(ge=0, le=1)]
# Each is drawn uniformly from low to high, both included.
SubjectsBetween = Annotated[tuple[Subjects, Subjects], BeforeValidator(_one_or_two)]
DelayBetween = Annotated[tuple[Delay, Delay], BeforeValidator(_one_or_two)]


class Reporting(Section):
    """When outcomes become known. Good news is an outcome better than its subject's mean."""

    delay: DelayBetween = (0, 0)
    mean_delay: Annotated[Number, Field(ge=0, le=10 * MAX_DEADLINE_BATCHES)] = 0.0
    good_news_delay: Delay = 0
    bad_news_delay: Delay = 0
    missing: Chance = 0.0
    bad_news_missing: Chance = 0.0


class Outcomes(Section):
    """One treatment's outcomes in own units: Beta, or with no `variance` only the range's ends."""

    mean: Number
    variance: Annotated[Number, Field(ge=0)] | None = None
    slopes: dict[str, Number] = Field(default={})
    effects: dict[str, dict[str, Number]] = Field(default={})
    drift: Number = 0.0
    reporting: Reporting | None = None


class CovariateDistribution(Section):
    """How a covariate is spread over subjects: uniformly over a range, or by shares of levels."""

    range: Range | None = None
    shares: dict[Level, Positive] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.range is None) == (not self.shares):
            raise ValueError("give exactly one of `range` and `shares`")
        return self


class Cycle(Section):
    """Shifts of every treatment's mean that repeat, such as one for each day of the week."""

    shifts: Annotated[tuple[Number, ...], Field(min_length=2, max_length=60)]
    batches: Annotated[Whole, Field(ge=1)] = 1  # how long each lasts


class Step(Section):
    """From this batch on, the mean shifts: for one treatment, or for them all."""

    batch: Annotated[Whole, Field(ge=1)]
    shift: Number
    treatment: Level | None = None


class TimedEvent(Section):
    """A control event just before this batch. An added treatment is absent until then."""

    batch: Annotated[Whole, Field(ge=1)]
    type: Literal["withdraw", "reinstate", "restart", "add"]
    treatment: Level | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.treatment is None) != (self.type == "restart"):
            raise ValueError("every event but a restart names a `treatment`")
        return self


class Scenario(Section):
    """A made-up world for `simulate`: who arrives, and what each treatment does to them.

    Its fields are the keys of the scenario file, which docs/simulate.md describes.

    Examples
    --------
    >>> means = {"a": {"mean": 0.65}, "b": {"mean": 0.5}}
    >>> Scenario.model_validate({"batch_size": 20, "treatments": means}).treatments["a"].mean
    0.65
    """

    subjects: SubjectsBetween | None = None
    batch_size: SubjectsBetween
    treatments: dict[str, Outcomes]
    covariates: dict[str, CovariateDistribution] = Field(default={})
    reporting: Reporting = Reporting()
    cycle: Cycle | None = None
    steps: Annotated[tuple[Step, ...], Field(max_length=20)] = ()
    events: tuple[TimedEvent, ...] = ()

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a scenario file. Raises `ExperimentError` with the place and cause of a fault.

        Parameters
        ----------
        path
            A TOML file.

        Examples
        --------
        >>> from pathlib import Path
        >>> _ = Path("scenario.toml").write_text("batch_size = [10, 30]\\ntreatments.a.mean = 0.5")
        >>> Scenario.load("scenario.toml").batch_size
        (10, 30)
        """
        return reading.load(cls, path)
