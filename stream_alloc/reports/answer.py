"""The results in sentences: the answer, and what to bear in mind."""

from collections.abc import Iterator
from operator import itemgetter

from stream_alloc.analysis.shapes import Comparison, Figures, Results
from stream_alloc.experiment import Experiment
from stream_alloc.presentation.differences import OutcomeWords, signed, signed_span
from stream_alloc.presentation.numbers import percent
from stream_alloc.presentation.words import plural, quoted

_SPOKEN_OF = 2  # treatments


def overall(results: Results) -> list[Comparison]:
    return [row for row in results["comparisons"] if row["kind"] == "all"]


def interval_of(figures: Figures) -> list[float] | None:
    """The narrowest that is valid."""
    return figures["final_interval"] or figures["interval"]


def confidence(results: Results) -> str:
    return f"{100 * results['confidence']:.10g}%"


def headline(results: Results) -> str:
    rows, control = overall(results), quoted([results["control"]])
    clauses = []
    for verdict in ("better", "worse"):
        if names := [row["treatment"] for row in rows if row["verdict"] == verdict]:
            who = quoted(names) if len(names) <= 3 else plural(len(names), "treatment")
            clauses.append(f"{who} {'is' if len(names) == 1 else 'are'} {verdict}")
    if clauses:
        first, *second = clauses
        text = ", and ".join([f"{first} than {control}", *second])
        return text if results["final"] else f"So far, {text}"
    if not any(interval_of(row.get("welfare", row)) for row in rows):
        return (
            f"The data cannot {'' if results['final'] else 'yet '}compare anything with {control}"
        )
    return f"No treatment differs clearly from {control} overall" + " so far" * (
        not results["final"]
    )


def summary(experiment: Experiment, results: Results) -> list[str]:
    """The most promising treatments come first."""
    words, sign = OutcomeWords(experiment), 1 if experiment.outcome.better == "higher" else -1

    def rank(row: Comparison) -> tuple[bool, bool, float]:
        lead = row["welfare"]["difference"] if "welfare" in row else sign * (row["difference"] or 0)
        return row["verdict"] != "better", not interval_of(row), -(lead or 0)

    rows = sorted(overall(results), key=rank)[:_SPOKEN_OF]
    sentences = [_sentence(row, words, confidence(results)) for row in rows]
    return [" ".join([*sentences, *_about_groups(results, words)])]


def _sentence(row: Comparison, words: OutcomeWords, sure: str) -> str:
    name, control = quoted([row["treatment"]]), quoted([row["against"]])
    if row["difference"] is None or not (ends := interval_of(row)):
        return f"{name} cannot be compared with {control}: {row['note']}."
    than = "than" if row["difference"] else "from that"
    text = (
        f"With {name}, mean {words.label} is {words.change(row['difference'])} {than} with "
        f"{control} ({sure} interval: {words.changes(ends)})"
    )
    if (welfare := row.get("welfare")) and (ends := interval_of(welfare)):
        difference = f"{signed(welfare['difference'])} ({signed_span(ends)})"
        text += f", and welfare, which weighs risk, differs by {difference}"
    return text + "."


def _about_groups(results: Results, words: OutcomeWords) -> Iterator[str]:
    rows = [row for row in results["comparisons"] if row["kind"] != "all" and interval_of(row)]
    differing = [row for row in rows if row["differs_from_rest"]]
    if differing:
        row = max(differing, key=lambda r: (r["kind"] == "part", abs(r["difference"] or 0)))
        name, group = quoted([row["treatment"]]), row["group"]
        there = f"mean {words.label} is {words.change(row['difference'] or 0)}"
        alike = itemgetter("treatment", "covariate", "verdict")
        if row["only_in_group"] and sum(alike(each) == alike(row) for each in rows) == 1:
            yield f"{name} is shown to be {row['verdict']} only for {group}, where {there}."
        else:
            yield f"The effect of {name} differs between groups: for {group}, {there}."
    elif rows:
        yield "There is no clear sign that the answer differs between groups of subjects."


def cautions(experiment: Experiment, results: Results) -> list[str]:
    return [*_about_the_state(experiment, results), *_about_the_data(experiment, results)]


def _about_the_state(experiment: Experiment, results: Results) -> Iterator[str]:
    waiting = sum(each["waiting"] for each in results["flow"]["treatments"].values())
    is_past = results["season"] < results["seasons"]
    if results["seasons"] > 1:
        yield (
            f"This covers season {results['season']} of {results['seasons']} alone. "
            "--season gives another."
        )
    if results["final"]:
        yield (
            "The final intervals hold only if the time to finish was chosen without looking at "
            "the outcomes. If it was not, use the intervals that are valid at any time."
        )
    elif not is_past:
        state = "is waiting for its last batches" if results["finished"] else "has not finished"
        yield f"The experiment {state}. These intervals are valid however often they are read."
    if waiting:
        why = "were not due at the restart" if is_past else "are not yet counted in every bin"
        yield f"{plural(waiting, 'subject')} left out: their batches {why}."
    last = {each["treatment"]: each["action"] for each in results["interventions"]}
    if names := [name for name in experiment.treatments if last.get(name) == "withdraw"]:
        yield f"{quoted(names)} {'is' if len(names) == 1 else 'are'} withdrawn."
    if len(experiment.treatments) > 2:
        yield f"Each interval has {confidence(results)} confidence alone, and not all together."


def _about_the_data(experiment: Experiment, results: Results) -> Iterator[str]:
    rows = overall(results)
    if names := [row["treatment"] for row in rows if row["stopped_early"]]:
        yield (
            f"For {quoted(names)}, the outcomes themselves cut the comparison short in some bins. "
            "That tends to exaggerate a difference, and the intervals are widened to allow for it."
        )
    for row in rows:
        missing = row["missing"]
        if row["verdict"] and missing and (ends := missing["bounds"]) and ends[0] <= 0 <= ends[1]:
            yield (
                f"Missing outcomes could at worst reverse the difference in means for "
                f"{quoted([row['treatment']])}: {percent(missing['share'])} of its subjects have "
                f"none, and {percent(missing['control_share'])} of the control’s."
            )
        if row["note"] and interval_of(row):
            yield f"For {quoted([row['treatment']])}, {row['note']}."
    flows = results["flow"]["treatments"].values()
    if clipped := sum(each["clipped"] for each in flows):
        yield f"{plural(clipped, 'outcome')} beyond the range counted as its nearest end."
    if late := sum(each["after_counting"] for each in results["corrections"]):
        yield (
            f"Corrections and exclusions that came after counting ({late:,} listed) are in these "
            "figures, but did not change the experiment’s decisions."
        )
