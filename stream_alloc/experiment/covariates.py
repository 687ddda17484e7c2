"""The `[covariates.NAME]` tables, and what makes two spellings one level."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from itertools import chain, pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, model_validator

from stream_alloc.experiment.editions import Since
from stream_alloc.experiment.reading import Number, Section, Whole, only_word, shorten, unknown

MAX_BINS = 100_000  # in edition 1, of balance groups, and of one covariate's parts
MAX_SPARSE_BINS = 10**12  # from edition 2 on, where only a bin with a subject costs anything
MAX_NAME_LENGTH = 200
MAX_SCORE_TERMS = 100
MISSING, OTHER = "(missing)", "(other)"  # the names of the parts that `allow_*` adds

NUMERAL = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,4})?")
_PADDED_FRACTION = re.compile(r"[+-]?[0-9]*\.(?=0*[1-9])[0-9]*0")


def level_key(level: str | float) -> str | Decimal:
    """The key by which levels are compared, which is the same for every spelling of one level.

    "Male " and "male" are one level. So are 1, 1.0 and "1", and so are true and "TRUE".
    """
    text = unicodedata.normalize("NFC", str(level).strip().casefold())
    if text == "true":
        return Decimal(1)
    if text == "false":
        return Decimal(0)
    return Decimal(text) if NUMERAL.fullmatch(text) else text


def has_padded_fraction(level: str) -> bool:
    """Say whether a level is written like "1.10", which as a version is not "1.1"."""
    return bool(_PADDED_FRACTION.fullmatch(level.strip()))


def exact_level_key(level: str) -> str | Decimal:
    """The same key as `level_key`, except that "1.10" is not "1.1". "1.0" is still 1."""
    return level.strip() if has_padded_fraction(level) else level_key(level)


def match_levels(spellings: Iterable[str], levels: Iterable[str]) -> dict[str, str | None]:
    """Find the level that each spelling in the file stands for. An exact match comes first."""
    listed = list(levels)
    known = {key(level): level for key in (level_key, exact_level_key) for level in listed}
    return {
        each: known.get(exact_level_key(each), known.get(level_key(each))) for each in spellings
    }


def _readable(name: str) -> str:
    if not name.strip():
        raise ValueError("a name cannot be blank")
    if len(name) > MAX_NAME_LENGTH:
        raise ValueError(f"{shorten(name)} is longer than {MAX_NAME_LENGTH} characters")
    if any(unicodedata.category(character) in ("Cc", "Cs") for character in name):
        raise ValueError(f"{shorten(name)} holds a control character")
    return name


def _as_text(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    return str(value) if isinstance(value, int | float) else value


def _low_to_high(ends: Any) -> Any:
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise ValueError(f"must be [low, high], not {shorten(ends)}")
    return ends


def _ascending(numbers: tuple[float, ...]) -> tuple[float, ...]:
    for earlier, later in pairwise(numbers):
        if earlier >= later:
            raise ValueError(f"must go from low to high, but {earlier:g} comes before {later:g}")
    return numbers


Name = Annotated[str, AfterValidator(_readable)]
Level = Annotated[Name, BeforeValidator(_as_text, json_schema_input_type=str | float | bool)]
Range = Annotated[tuple[Number, Number], BeforeValidator(_low_to_high), AfterValidator(_ascending)]
Cuts = Annotated[tuple[Number, ...], AfterValidator(_ascending)]
Splits = Annotated[Whole, Field(ge=1, le=MAX_BINS)]
Coefficient = Annotated[Number, Field(ge=-1e100, le=1e100)]


class Covariate(Section):
    """One way of dividing subjects. The bins are all combinations of these divisions."""

    name: Name
    levels: tuple[Level, ...] | None = None
    groups: dict[Name, tuple[Level, ...]] | None = None
    range: Range | None = None
    cuts: Cuts | None = None
    splits: Annotated[Splits | Literal["auto"] | None, only_word("auto")] = None
    score: dict[Name, Coefficient] | None = None
    intercept: Coefficient = 0.0
    by: Name | None = None
    cuts_for: dict[Name, Cuts] | None = None
    allow_missing: Annotated[StrictBool | None, Since(2)] = None
    allow_other: Annotated[StrictBool | None, Since(2)] = None
    use: Annotated[Literal["bins", "balance"] | None, Since(2)] = None

    @property
    def parts(self) -> dict[str, tuple[str, ...]] | None:
        """The levels in each part of a discrete covariate, or None for a number."""
        parts = self._listed_parts
        if parts is None:
            return None
        if self.allow_other:
            parts[OTHER] = ()
        if self.allow_missing:
            parts[MISSING] = ()
        return parts

    @property
    def _listed_parts(self) -> dict[str, tuple[str, ...]] | None:
        if self.groups is not None:
            return dict(sorted(self.groups.items()))  # a table's keys have no order to rely on
        return None if self.levels is None else {level: (level,) for level in self.levels}

    @model_validator(mode="after")
    def _check(self) -> Self:
        ways = self._given("levels", "groups", "cuts", "splits")
        if len(ways) > 1 or not (ways or self.cuts_for):
            raise ValueError("give exactly one of `levels`, `groups`, `cuts` and `splits`")
        if self.intercept and self.score is None:
            raise ValueError("`intercept` needs a `score`")
        self.check_distinct(exact_level_key)
        listed = self._listed_parts
        if listed is None:
            self._check_number()
            return self
        if for_numbers := self._given("range", "score", "by", "cuts_for"):
            raise ValueError(f"`{for_numbers[0]}` does not go with `{ways[0]}`")
        if not listed or not all(listed.values()):
            raise ValueError("name at least one level" + (" in each group" if self.groups else ""))
        uses_added_name = any(level_key(name) in (MISSING, OTHER) for name in listed)
        if uses_added_name and (self.allow_missing or self.allow_other):
            raise ValueError(f"{MISSING} and {OTHER} name the parts that `allow_*` adds")
        return self

    def check_distinct(self, key: Callable[[str], object]) -> None:
        """Raise `ValueError` if two levels, or the names of two groups, are one under this key."""
        groups = dict(sorted((self.groups or {}).items()))
        grouped = [level for levels in groups.values() for level in levels]
        for names in (self.levels or grouped, groups, self.cuts_for or ()):
            seen: dict[object, str] = {}
            for name in names:
                if key(name) in seen:
                    raise ValueError(f"{seen[key(name)]!r} and {name!r} are the same level")
                seen[key(name)] = name

    def _check_number(self) -> None:
        if self.allow_other:
            raise ValueError("`allow_other` is for levels; to take any number, leave out `range`")
        if self.splits is not None and self.range is None:
            raise ValueError("`splits` needs a `range` to divide")
        if self.score is not None and not 1 <= len(self.score) <= MAX_SCORE_TERMS:
            raise ValueError(f"`score` must weigh from 1 to {MAX_SCORE_TERMS} fields")
        if (self.by is None) != (self.cuts_for is None):
            raise ValueError("`by` and `cuts_for` go together")
        if self.range is not None:
            low, high = self.range
            for cut in chain(self.cuts or (), *(self.cuts_for or {}).values()):
                if not low < cut < high:
                    raise ValueError(f"the cut {cut:g} is not inside the range {low:g} to {high:g}")

    def _given(self, *keys: str) -> list[str]:
        return [key for key in keys if getattr(self, key) is not None]


def check_by(covariate: Covariate, covariates: Sequence[Covariate]) -> None:
    """Check that cuts which differ by level name a discrete covariate and cover its levels."""
    if covariate.by is None or covariate.cuts_for is None:
        return
    place = f"covariates.{covariate.name}"
    parts = next((other.parts for other in covariates if other.name == covariate.by), None)
    if parts is None:
        raise ValueError(f"{place}.by: {covariate.by!r} is not a covariate with levels or groups")
    if any(other.name == covariate.by and other.use != covariate.use for other in covariates):
        raise ValueError(f"{place}.by: {covariate.by!r} must have the same `use`")
    uncovered = dict.fromkeys(parts)
    for level, part in match_levels(covariate.cuts_for, parts).items():
        if part is None or part not in uncovered:
            raise ValueError(f"{place}.cuts_for: {unknown('level', level, parts)}")
        del uncovered[part]
    if uncovered and covariate.cuts is None and covariate.splits is None:
        raise ValueError(
            f"{place}: there are no cuts for {next(iter(uncovered))!r}; "
            "add them to `cuts_for`, or give `cuts` for the levels that it leaves out"
        )


def check_unpadded(covariates: Iterable[Covariate], why: str) -> None:
    """Refuse levels such as "1.1" and "1.10" together, for an experiment that would merge them."""
    for covariate in covariates:
        try:
            covariate.check_distinct(level_key)
        except ValueError as error:
            raise ValueError(f"covariates.{covariate.name}: {error} {why}") from None
