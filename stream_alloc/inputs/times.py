"""Reads and writes the time of an event. The log keeps it in milliseconds since 1970."""

import re
from datetime import UTC, datetime, timedelta

EXPECTED_TIME = (
    'ISO 8601, such as "2026-03-02T10:00:00Z", or seconds, milliseconds or microseconds since 1970'
)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
# In the next finer unit this is 1973, and in its own the year 5138. So the size tells the unit.
_UNIT_LIMIT = 10**11
_NUMERAL = re.compile(r"\d{1,18}(\.\d{1,9})?", re.ASCII)
# Not `datetime.fromisoformat`, which takes more in later Pythons: all workers must read alike.
_ISO = re.compile(
    r"""(\d{4})-?(\d\d)-?(\d\d)
    (?:[T\ ](\d\d):?(\d\d)(?::?(\d\d)(?:[.,](\d{1,12}))?)?
       \ ?(?:Z|UTC|([+-])([01]\d|2[0-3])(?::?([0-5]\d))?)?)?""",
    re.ASCII | re.IGNORECASE | re.VERBOSE,
)
# Every Python reads this form alike, and several times as fast.
_USUAL_ISO = re.compile(
    r"[12]\d{3}-\d\d-\d\dT([01]\d|2[0-3]):\d\d:\d\d(\.\d{1,9})?(Z|[+-][01]\d:[0-5]\d)", re.ASCII
)


def read_time(given: object) -> int | None:
    """Read a `time`, or return None if it is no time. Text with no offset is in UTC.

    >>> read_time("2026-03-02T12:00:00+01:00") == read_time(1772449200) == 1772449200000
    True
    """
    if isinstance(given, str):
        text = given.strip()
        if _USUAL_ISO.fullmatch(text):
            return _from_usual_iso(text)
        if _NUMERAL.fullmatch(text) and not (len(text) == len("20260302") and text.isdigit()):
            return _from_number(float(text) if "." in text else int(text))
        return _from_iso(text)
    if isinstance(given, int | float) and not isinstance(given, bool):
        return _from_number(given)
    return None


def time_text(milliseconds: int) -> str:
    """Write a time as ISO 8601, in UTC."""
    moment = _EPOCH + milliseconds * _MILLISECOND
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _from_number(number: float) -> int | None:
    if not 0 <= number < _UNIT_LIMIT * 10**6:
        return None
    if number < _UNIT_LIMIT:
        return round(number * 1000)
    return int(number) if number < _UNIT_LIMIT * 1000 else int(number) // 1000


def _from_usual_iso(text: str) -> int | None:
    try:
        return (datetime.fromisoformat(text) - _EPOCH) // _MILLISECOND
    except ValueError:
        return None


def _from_iso(text: str) -> int | None:
    match = _ISO.fullmatch(text)
    if match is None:
        return None
    year, month, day, hour, minute, second = (int(each or 0) for each in match.groups()[:6])
    fraction, sign, offset_hours, offset_minutes = match.groups()[6:]
    offset = timedelta(hours=int(offset_hours or 0), minutes=int(offset_minutes or 0))
    try:
        local = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
        moment = local + offset if sign == "-" else local - offset
    except (ValueError, OverflowError):
        return None
    return (moment - _EPOCH) // _MILLISECOND + int((fraction or "").ljust(3, "0")[:3])
