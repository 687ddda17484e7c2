"""The other ways in which a person might have typed an id, such as P-001 for p1."""

import re
import unicodedata

_SEPARATORS = re.compile(r"[\W_]+")
_LETTERS_OR_DIGITS = re.compile(r"[^\W\d_]+|\d+")
_LAST_NUMBER = re.compile(r"[0-9]+$")
_MOST_PADDED_DIGITS = 5


def other_spellings(subject: str) -> list[str]:
    """Vary an id's capitals, separators and leading zeros."""
    forms = []
    for plain in _paddings(unicodedata.normalize("NFKC", subject)):
        forms.append(plain)
        for separator in ("-", "", " ", "_"):
            forms.append(_SEPARATORS.sub(separator, plain))
            forms.append(separator.join(_LETTERS_OR_DIGITS.findall(plain)))
    spellings = [case(form) for form in forms for case in (str, str.upper, str.lower, str.title)]
    return [each for each in dict.fromkeys(spellings) if each.strip() and each != subject]


def _paddings(subject: str) -> list[str]:
    """List an id with each count of zeros before the number that ends it."""
    number = _LAST_NUMBER.search(subject)
    if number is None:
        return [subject]
    start, digits = subject[: number.start()], number[0].lstrip("0")
    return [subject, *(start + digits.zfill(n + 1) for n in range(_MOST_PADDED_DIGITS))]
