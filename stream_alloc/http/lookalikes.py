"""The other ways in which a person might have typed an id, such as P-001 for p001."""

import re
import unicodedata

_SEPARATORS = re.compile(r"[\W_]+")
_LETTERS_OR_DIGITS = re.compile(r"[^\W\d_]+|\d+")


def other_spellings(subject: str) -> list[str]:
    """Vary an id's capitals, and what separates its parts. There are under 30 such spellings."""
    plain = unicodedata.normalize("NFKC", subject)
    forms = [plain]
    for separator in ("-", "", " ", "_"):
        forms.append(_SEPARATORS.sub(separator, plain))
        forms.append(separator.join(_LETTERS_OR_DIGITS.findall(plain)))
    spellings = [case(form) for form in forms for case in (str.upper, str.lower, str.title)]
    return [each for each in dict.fromkeys([plain, *spellings]) if each.strip() and each != subject]
