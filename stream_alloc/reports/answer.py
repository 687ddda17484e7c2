"""The results in sentences: the answer, and what to bear in mind."""

from collections.abc import Iterator
from operator import itemgetter

from stream_alloc.analysis.shapes import Comparison, Figures, Results, Targeting
from stream_alloc.experiment import Experiment
from stream_alloc.presentation import verdicts
from stream_alloc.presentation.differences import OutcomeWords
from stream_alloc.presentation.numbers import percent
from stream_alloc.presentation.words import plural, quoted


def overall(results: Results) -> list[Comparison]:
    return [row for row in results["comparisons"] if row["kind"] == "all"]


def interval_of(figures: Figures) -> list[float] | None:
    """The narrowest that is valid."""
    return figures["final_interval"] or figures["interval"]


def confidence(results: Results) -> str:
    return f"{100 * results['confidence']:.10g}%"


def headline(results: Results) -> str:
    rows, control, is_final = overall(results), results["control"], results["final"]
    if not any(interval_of(row.get("welfare", row)) for row in rows):
        return (
            f"The data cannot {'' if is_final else 'yet '}compare anything with {quoted([control])}"
        )
    found = {row["treatment"]: row["verdict"] for row in rows}
    return verdicts.headline(found, control, is_final=is_final)


def summary(experiment: Experiment, results: Results) -> list[str]:
    """The most promising treatments come first."""
    words, sign = OutcomeWords(experiment), 1 if experiment.outcome.better == "higher" else -1

    def rank(row: Comparison) -> tuple[bool, bool, float]:
        lead = row["welfare"]["difference"] if "welfare" in row else sign * (row["difference"] or 0)
        return row["verdict"] != "better", not interval_of(row), -(lead or 0)

    rows = sorted(overall(results), key=rank)[: verdicts.SPOKEN_OF]
    sentences = [_sentence(row, words, confidence(results)) for row in rows]
    paragraphs = [" ".join([*sentences, *_about_groups(results, words)])]
    if (found := results["targeting"]) and found["rules"]:
        paragraphs.append(" ".join(_about_rules(found, words, sign, confidence(results))))
    return paragraphs


def _measured(figures: Figures | None) -> verdicts.Measured | None:
    if not figures or figures["difference"] is None or not (ends := interval_of(figures)):
        return None
    return figures["difference"], ends


def _sentence(row: Comparison, words: OutcomeWords, sure: str) -> str:
    name, control = row["treatment"], row["against"]
    if not (mean := _measured(row)):
        return verdicts.not_compared(name, control, row["note"])
    return verdicts.compared(words, name, control, sure, mean, _measured(row.get("welfare")))


def _about_rules(found: Targeting, words: OutcomeWords, sign: int, sure: str) -> Iterator[str]:
    best, covariates = quoted([found["overall_best"] or ""]), found["covariates"]
    if found["one_suits_all"] is None:
        yield (
            f"The allocation has come to choose by {quoted(covariates)}. The rules under “Who "
            "should get what” sum that up, but are only a best guess, and the data cannot tell "
            f"what they gain over giving everyone {best}: {found['note']}."
        )
        return
    if covariates:
        yield f"The differences between treatments depend on {quoted(covariates)}."
    if found["one_suits_all"]:
        yield (
            f"{'Even so, as' if covariates else 'As'} far as the data can tell, one treatment "
            f"suits all: no rule is shown to beat giving everyone {best}."
        )
    elif gain := _measured(found["gain"]):
        against = verdicts.mean_against(words, gain, f"if everyone got {best}", sure)
        yield f"By the rules under “Who should get what”, {against}."
        if min(sign * end for end in gain[1]) <= 0:
            yield "So they are not shown to gain anything."
    else:
        yield (
            "The rules under “Who should get what” sum that up. The data cannot tell what they "
            f"gain over giving everyone {best}: {found['note']}."
        )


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
    elif rows and not (results["targeting"] and results["targeting"]["rules"]):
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
        yield verdicts.withdrawn(names)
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
    if experiment.allocation.method == "pooled" and not experiment.allocation.min_probability:
        yield (
            "“pooled” soon stops giving a subject what looks worse, so these figures rest mostly "
            "on the earliest subjects. allocation.min_probability, such as 0.05, narrows them."
        )
    if (found := results["targeting"]) and not found["rules"]:
        yield f"No rules sum up who should get what: {found['note']}."
    if late := results["flow"]["late_outcomes"]:
        yield f"{plural(late, 'outcome')} came after the deadline, and counted for nothing."
    flows = results["flow"]["treatments"].values()
    if clipped := sum(each["clipped"] for each in flows):
        yield f"{plural(clipped, 'outcome')} beyond the range counted as its nearest end."
    if late := sum(each["after_counting"] for each in results["corrections"]):
        yield (
            f"Corrections and exclusions that came after counting ({late:,} listed) are in these "
            "figures, but did not change the experiment’s decisions."
        )
