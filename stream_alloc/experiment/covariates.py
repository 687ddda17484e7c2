"""The `[covariates.NAME]` tables, and what makes two spellings one level."""

import re
import unicodedata
from decimal import Decimal
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from stream_alloc.experiment.reading import Number, Table, Whole, shorten

MAX_BINS = 100_000
MAX_NAME_LENGTH = 200

NUMERAL = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,4})?")


def level_key(level: str | float) -> str | Decimal:
    """Equal for spellings of one level: "Male " and "male"; 1, 1.0 and "1"; true and "TRUE"."""
    text = unicodedata.normalize("NFC", str(level).strip().casefold())
    if text in ("false", "true"):
        return Decimal(text == "true")
    return Decimal(text) if NUMERAL.fullmatch(text) else text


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


class Covariate(Table):
    """One way of dividing subjects. The bins are all combinations of these divisions."""

    name: Name
    levels: tuple[Level, ...] | None = None
    range: Range | None = None
    cuts: Cuts | None = None
    splits: Annotated[Whole, Field(ge=1, le=MAX_BINS)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        ways = [key for key in ("levels", "cuts", "splits") if getattr(self, key) is not None]
        if len(ways) != 1:
            raise ValueError("give exactly one of `levels`, `cuts` and `splits`")
        if self.levels is not None:
            if self.range is not None:
                raise ValueError("`range` does not go with `levels`")
            _check_levels(self.levels)
        if self.splits is not None and self.range is None:
            raise ValueError("`splits` needs a `range` to divide")
        if self.range is not None:
            low, high = self.range
            for cut in self.cuts or ():
                if not low < cut < high:
                    raise ValueError(f"the cut {cut:g} is not inside the range {low:g} to {high:g}")
        return self


def _check_levels(levels: tuple[str, ...]) -> None:
    if not levels:
        raise ValueError("name at least one level")
    seen: dict[str | Decimal, str] = {}
    for level in levels:
        key = level_key(level)
        if key in seen:
            raise ValueError(f"{seen[key]!r} and {level!r} are the same level")
        seen[key] = level
