"""Reading a TOML file into a model, with one clear message for whatever is wrong with it."""

import codecs
import difflib
import re
import reprlib
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping
from os import PathLike
from types import UnionType
from typing import Annotated, Any, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from stream_alloc.errors import UserError

MAX_FILE_BYTES = 256 * 1024
MAX_KEY_PARTS = 32
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+"""
_LONG_KEY = re.compile(rf"(?:^|[\[{{,])[ \t]*+(?:{_KEY_PART}){{{MAX_KEY_PARTS}}}", re.MULTILINE)


def moderate(number: float) -> float:
    """Refuse a number so large or so small that a product of a few could overflow or vanish."""
    if number and not 1e-50 <= number <= 1e50:
        raise ValueError(f"must lie between 1e-50 and 1e50, not {number:g}")
    return number


# Strict, so that `true` and "3" are not taken for numbers.
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0), AfterValidator(moderate)]
Whole = Annotated[int, Field(strict=True)]


class ExperimentError(UserError):
    """An experiment file, or a scenario for one, that cannot be used.

    Examples
    --------
    >>> from stream_alloc import Experiment
    >>> try:
    ...     Experiment.load("absent.toml")
    ... except ExperimentError as error:
    ...     print(error)
    absent.toml: No such file or directory
    """


class Section(BaseModel):
    """A table of a TOML file: frozen, and with no unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        if isinstance(data, Mapping):
            for key in data:
                if key not in cls.model_fields:
                    raise ValueError(cls._unknown_key(str(key)))
        return data

    @classmethod
    def _unknown_key(cls, key: str) -> str:
        for name, field in cls.model_fields.items():
            is_optional = isinstance(field.annotation, UnionType)
            table = get_args(field.annotation)[0] if is_optional else field.annotation
            if key in getattr(table, "model_fields", ()):
                return f"unknown key {key!r}; it belongs under [{name}]"
        return unknown("key", key, cls.model_fields)


SectionT = TypeVar("SectionT", bound=Section)

_short = reprlib.Repr()
_short.maxstring = _short.maxother = 60


def shorten(value: object) -> str:
    """A value as a message may quote it."""
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge number"  # Python refuses to print the largest
    try:
        return _short.repr(value)
    except ValueError:
        return "a value that holds a huge number"


def only_word(word: str) -> BeforeValidator:
    """A validator for a key that takes either a number or this one word.

    Without it, pydantic's message would mention only the number.
    """

    def check(value: Any) -> Any:
        if isinstance(value, str) and value != word:
            raise ValueError(f'must be "{word}" or a number, not {shorten(value)}')
        return value

    return BeforeValidator(check)


def unknown(what: str, name: str, known: Iterable[str]) -> str:
    """The message for a name that is not known, with the nearest one that is."""
    nearest = difflib.get_close_matches(name[:100], list(known), n=1, cutoff=0)
    hint = f"; the nearest known {what} is {nearest[0]!r}" if nearest else ""
    return f"unknown {what} {shorten(name)}{hint}"


def load(model: type[SectionT], path: str | PathLike[str]) -> SectionT:
    """Read and validate the file at `path`."""
    try:
        with open(path, "rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ExperimentError(f"{path}: {error.strerror}") from None
    try:
        return validate(model, _parse(_decode(raw)))
    except ExperimentError as error:
        raise ExperimentError(f"{path}: {error}") from None


def validate(model: type[SectionT], data: Mapping[str, Any]) -> SectionT:
    """Validate `data`, and report its first fault in the file's own terms."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        fault = error.errors()[0]
    place = _place(data, fault["loc"])
    if fault["type"] == "missing":
        raise ExperimentError(f"{place} is required")
    if fault["type"] == "value_error":
        cause = str(fault["ctx"]["error"])
    else:
        expected = _EXPECTED.get(fault["type"], fault["msg"].replace("Input should", "must"))
        cause = f"{expected}, not {shorten(fault['input'])}"
    raise ExperimentError(f"{place}: {cause}" if place else cause)


# Pydantic words these in Python's terms.
_EXPECTED = {
    "tuple_type": "must be a list in square brackets",
    "model_type": "must be a table",
    "dict_type": "must be a table",
    "string_type": "must be text in quotes",
    "bool_type": "must be true or false",
    "int_type": "must be a whole number",
    "float_type": "must be a number",
}


def _place(data: Any, location: Iterable[int | str]) -> str:
    """Name the place of a fault by a dotted path, such as `covariates.age.cuts`."""
    parts = []
    for step in location:
        if step in ("<measured>", "<ratio>"):  # the shape that was tried, which is no key
            continue
        if isinstance(data, Mapping):
            key = list(data)[step] if isinstance(step, int) else step
            parts.append(str(key))
            data = data.get(key)
        elif isinstance(step, int):
            parts.append(f"item {step + 1}")
            data = data[step] if isinstance(data, list) and step < len(data) else None
        elif data is None:
            parts.append(step)
    return ".".join(parts).replace(".item ", ", item ")


def _decode(raw: bytes) -> str:
    """The file's text, from UTF-8, UTF-16 or UTF-32, and with plain line ends."""
    if len(raw) > MAX_FILE_BYTES:
        raise ExperimentError(f"the file is larger than {MAX_FILE_BYTES // 1024} KiB")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:  # TOML starts with an ASCII character, so this is unmarked UTF-16
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return re.sub(r"\r+\n?", "\n", raw.decode(encoding))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ExperimentError(f"line {line} is not UTF-8 text; save the file as UTF-8") from None


def _parse(text: str) -> dict[str, Any]:
    if key := _LONG_KEY.search(text):  # the parser's memory grows with the square of its parts
        line = text.count("\n", 0, key.end()) + 1
        raise ExperimentError(f"line {line}: a key is over the limit of {MAX_KEY_PARTS} parts")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ExperimentError("not valid TOML: it is nested too deeply") from None
    except ValueError as error:
        raise ExperimentError(f"not valid TOML: {error}{_stray(text, str(error))}") from None


def _stray(text: str, message: str) -> str:
    """Name the character at fault if it came from a word processor or a web page."""
    place = re.search(r"line (\d+), column (\d+)", message)
    if place is None:
        return ""
    line, column = int(place[1]), int(place[2])
    character = text.split("\n")[line - 1][column - 1 : column]
    if character.isascii() and character != "`":
        return ""
    return f"; remove or retype the {unicodedata.name(character, 'character').lower()} there"
