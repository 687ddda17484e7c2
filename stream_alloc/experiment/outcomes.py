"""The `[outcome]` table, and the `[outcomes.NAME]` tables of further outcomes."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from stream_alloc.experiment import durations
from stream_alloc.experiment.covariates import Name, Range
from stream_alloc.experiment.editions import MAX_OUTCOME, UNBOUNDED, Since
from stream_alloc.experiment.reading import Number, Section, Whole, only_word, unknown

MAX_FURTHER_OUTCOMES = 20
MIN_OUTCOME_WIDTH = 1e-30

Combine = Literal["first", "last", "sum", "max", "mean", "count"]


class MeasuredOutcome(Section):
    """The keys that every outcome has, if it is made from events."""

    range: Range = (0.0, 1.0)
    better: Literal["higher", "lower"] = "higher"
    deadline: Annotated[Whole, Field(ge=0)] | str
    missing: Annotated[Number | Literal["ignore"], only_word("ignore")] = "ignore"
    label: Annotated[Name | None, Since(2)] = None
    unit: Annotated[Name | None, Since(2)] = None
    beyond_range: Annotated[Literal["clip", "reject"] | None, Since(2)] = None
    combine: Annotated[Combine | None, Since(2)] = None
    window: Annotated[tuple[str, str] | None, Since(2)] = None
    baseline: Annotated[Name | None, Since(2)] = None

    @property
    def is_bounded(self) -> bool:
        """Whether the outcome has a range. Only a rule that needs none lets a file leave it out."""
        is_edition_1 = self.combine is None  # which takes even the widest range as given
        return is_edition_1 or self.range != UNBOUNDED

    def deadline_batches(self, every: str | None) -> int:
        """Give the deadline in batches that close this often. A duration is rounded up."""
        if isinstance(self.deadline, int):
            return self.deadline
        assert every
        return math.ceil(durations.seconds(self.deadline) / durations.seconds(every))

    @field_validator("range")
    @classmethod
    def _check_range(cls, ends: tuple[float, float]) -> tuple[float, float]:
        low, high = ends
        if max(-low, high) > MAX_OUTCOME or high - low < MIN_OUTCOME_WIDTH:
            raise ValueError(
                f"must lie within ±{MAX_OUTCOME:g} and be at least {MIN_OUTCOME_WIDTH:g} wide; "
                "measure the outcome in other units"
            )
        return ends

    @field_validator("deadline")
    @classmethod
    def _check_duration(cls, deadline: int | str) -> int | str:
        if isinstance(deadline, str):
            durations.seconds(deadline)
        return deadline

    @field_validator("window", mode="before", json_schema_input_type=str | tuple[str, str] | None)
    @classmethod
    def _read_window(cls, window: Any) -> Any:
        if window is None:
            return None
        ends = ("0s", window) if isinstance(window, str) else window
        is_pair = isinstance(ends, list | tuple) and len(ends) == 2
        if not is_pair or not all(isinstance(end, str) for end in ends):
            raise ValueError('must be a duration such as "14d", or two such as ["3d", "4d"]')
        if durations.seconds(ends[0]) >= durations.seconds(ends[1]):
            raise ValueError("must end later than it begins")
        return ends

    @model_validator(mode="after")
    def _check_stand_in(self) -> Self:
        low, high = self.range
        if self.missing != "ignore" and not low <= self.missing <= high:
            raise ValueError(
                f"`missing` is {self.missing:g}, outside the range {low:g} to {high:g}"
            )
        return self


class Outcome(MeasuredOutcome):
    """What is measured on each subject, and how long it may take."""

    name: Annotated[Name | None, Since(2)] = None


class FurtherOutcome(MeasuredOutcome):
    """An outcome that is reported beside the primary one, and may be a guardrail."""

    of: Name | None = None
    guardrail: Literal["withdraw", "warn"] | None = None
    margin: Annotated[Number, Field(ge=0)] | None = None

    @model_validator(mode="after")
    def _check_margin(self) -> Self:
        if self.margin is not None and self.guardrail is None:
            raise ValueError("`margin` is the harm that a guardrail tolerates: add `guardrail`")
        return self


class RatioOutcome(Section):
    """One outcome's sum over all subjects, divided by another's."""

    ratio: tuple[Name, Name]
    better: Literal["higher", "lower"] = "higher"
    label: Name | None = None
    unit: Name | None = None

    @field_validator("ratio", mode="before")
    @classmethod
    def _check_pair(cls, names: Any) -> Any:
        if not isinstance(names, list | tuple) or len(names) != 2 or names[0] == names[1]:
            raise ValueError('must name two outcomes, such as ["revenue", "orders"]')
        return names

    @classmethod
    def _unknown_key(cls, key: str) -> str:
        if key in FurtherOutcome.model_fields:
            return f"`{key}` does not go with `ratio`; put it on one of the two outcomes"
        return super()._unknown_key(key)


def _shape_of(table: Any) -> str:
    has_ratio = isinstance(table, Mapping) and "ratio" in table
    return "<ratio>" if has_ratio or isinstance(table, RatioOutcome) else "<measured>"


FurtherOrRatio = Annotated[
    Annotated[FurtherOutcome, Tag("<measured>")] | Annotated[RatioOutcome, Tag("<ratio>")],
    Discriminator(_shape_of),
]


def check_names(primary: Outcome, further: Mapping[str, FurtherOutcome | RatioOutcome]) -> None:
    """Refuse a name that is used twice, and an `of` or a `ratio` that names no fit outcome."""
    if len(further) > MAX_FURTHER_OUTCOMES:
        raise ValueError(f"outcomes: the limit is {MAX_FURTHER_OUTCOMES}")
    names = [name for name in (primary.name, *further) if name]
    folded = [name.strip().casefold() for name in names]
    for index, name in enumerate(names):
        if folded[index] in folded[:index]:
            raise ValueError(f"outcomes: {name!r} is named twice")
    for name, outcome in further.items():
        if isinstance(outcome, RatioOutcome):
            key, parts = "ratio", list(outcome.ratio)
        else:
            key, parts = "of", [outcome.of] if outcome.of else []
        for part in parts:
            place, other = f"outcomes.{name}.{key}", further.get(part)
            if part not in names and primary.name is None:
                raise ValueError(
                    f"{place}: no outcome is called {part!r}; if that is the primary one, put "
                    f'name = "{part}" under [outcome]'
                )
            if part not in names:
                raise ValueError(f"{place}: {unknown('outcome', part, names)}")
            if isinstance(other, RatioOutcome):
                raise ValueError(f"{place}: {part!r} is a ratio, so no subject has a value of it")
            if key == "of" and other and other.of:
                raise ValueError(f"{place}: {part!r} has no events of its own")
