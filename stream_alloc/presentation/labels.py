"""Takes a bin's label apart."""

import re

_PART = re.compile(r'(?:"(?:[^"\\]|\\.)*"|[^,"])+')


def label_parts(label: str) -> list[str]:
    """Split a bin's label into one piece for each covariate.

    >>> label_parts('age<40, town="Bath, UK"')
    ['age<40', 'town="Bath, UK"']
    """
    first, *others = _PART.findall(label) or [label]
    return [first, *(part.removeprefix(" ") for part in others)]
