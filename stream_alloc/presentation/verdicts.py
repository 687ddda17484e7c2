"""Puts the comparison with the control into sentences, for the results and the monitor alike."""

from collections.abc import Mapping, Sequence

from stream_alloc.presentation.differences import OutcomeWords, signed, signed_span
from stream_alloc.presentation.words import plural, quoted

SPOKEN_OF = 2  # how many treatments get a sentence of their own
# A difference, and its interval.
Measured = tuple[float, Sequence[float]]


def headline(verdicts: Mapping[str, str | None], control: str, *, is_final: bool) -> str:
    """Say in one line which treatments are better or worse than the control.

    `verdicts` has "better", "worse" or None for each treatment that could be compared.
    """
    clauses, against = [], quoted([control])
    for verdict in ("better", "worse"):
        if names := [name for name, each in verdicts.items() if each == verdict]:
            who = quoted(names) if len(names) <= 3 else plural(len(names), "treatment")
            clauses.append(f"{who} {'is' if len(names) == 1 else 'are'} {verdict}")
    if not clauses:
        unclear = f"No treatment is clearly better or worse than {against} overall"
        return unclear if is_final else f"{unclear} so far"
    text = ", and ".join([f"{clauses[0]} than {against}", *clauses[1:]])
    return text if is_final else f"So far, {text}"


def compared(
    words: OutcomeWords,
    name: str,
    control: str,
    sure: str,
    mean: Measured,
    welfare: Measured | None,
) -> str:
    """Say how one treatment differs from the control. `sure` is the confidence, such as "95%"."""
    text = f"With {quoted([name])}, {mean_against(words, mean, f'with {quoted([control])}', sure)}"
    if welfare:
        difference = f"{signed(welfare[0])} ({signed_span(welfare[1])})"
        text += (
            ". Treatments are ranked by a welfare score, which also counts how much outcomes "
            f"vary. That score, for which higher is better, differs by {difference}"
        )
    return text + "."


def mean_against(words: OutcomeWords, mean: Measured, other: str, sure: str) -> str:
    """Say how the mean outcome differs from `other`, as a clause of a sentence."""
    difference, ends = mean
    than = "than" if difference else "from that"
    return (
        f"mean {words.label} is {words.change(difference)} {than} {other} "
        f"({sure} interval: {words.changes(ends)})"
    )


def not_compared(name: str, control: str, reason: str | None) -> str:
    return f"{quoted([name])} cannot be compared with {quoted([control])}: {reason}."


def withdrawn(names: Sequence[str]) -> str:
    verb, pronoun = ("is", "it") if len(names) == 1 else ("are", "them")
    return f"{quoted(names)} {verb} withdrawn, so no new subject gets {pronoun}."
