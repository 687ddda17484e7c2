"""Words what follows the answer: how groups of subjects differ, and notes on the method."""

from collections.abc import Iterator
from operator import itemgetter

from stream_alloc.analysis.shapes import Results, Targeting
from stream_alloc.experiment import Experiment
from stream_alloc.presentation.differences import OutcomeWords
from stream_alloc.presentation.words import plural, quoted
from stream_alloc.reports.figures import confidence, interval_of, overall

GUESSED_RULES = "A guess at which treatment suits which subjects"


def about_groups(experiment: Experiment, results: Results) -> list[str]:
    """Say in a paragraph whether the answer differs between groups, if there are any."""
    sentences = list(_standing_out(results, OutcomeWords(experiment)))
    if found := results["targeting"]:
        sentences += _about_rules(results, found)
    return [" ".join(sentences)] if sentences else []


def has_guessed_rules(results: Results) -> bool:
    """Tell whether there are rules for groups that are not part of the advice."""
    found = results["targeting"]
    return found is not None and len(found["rules"]) > 1 and "rules" not in (results["ship"] or {})


def _standing_out(results: Results, words: OutcomeWords) -> Iterator[str]:
    """Name the group in which a treatment's effect stands out most, if there is one."""
    rows = [row for row in results["comparisons"] if row["kind"] != "all" and interval_of(row)]
    differing = [row for row in rows if row["differs_from_rest"]]
    if differing:
        row = max(differing, key=lambda r: (r["kind"] == "part", abs(r["difference"] or 0)))
        name, group = quoted([row["treatment"]]), row["group"]
        change, control = words.change(row["difference"] or 0), quoted([row["against"]])
        there = f"{words.measure} is {change} than with {control}"
        alike = itemgetter("treatment", "covariate", "verdict")
        if row["only_in_group"] and sum(alike(each) == alike(row) for each in rows) == 1:
            yield f"{name} is shown to be {row['verdict']} only for subjects with {group}."
            yield f"For them, {there}."
        else:
            yield (
                f"The effect of {name} differs between groups of subjects. For those with {group}, "
                f"{there}."
            )
    elif rows and not (results["targeting"] and results["targeting"]["rules"]):
        yield "There is no clear sign that the answer differs between groups of subjects."


def _about_rules(results: Results, found: Targeting) -> Iterator[str]:
    if not found["rules"]:
        yield f"There are no rules for who should get which treatment: {found['note']}."
        return
    if found["covariates"] and found["one_suits_all"] is not None:
        yield f"The differences between treatments depend on {quoted(found['covariates'])}."
    if found["one_suits_all"]:
        yield "No group of subjects is shown to need a different treatment from the others."
    elif has_guessed_rules(results):
        yield f"The table “{GUESSED_RULES}” is not advice, and stream-alloc ship does not use it."
    if found["note"] and not found["one_suits_all"]:
        yield f"The data cannot show what choosing by group would gain: {found['note']}."


def about_the_method(experiment: Experiment, results: Results) -> list[str]:
    """List what a careful reader should know of how the figures were worked out."""
    return [
        *_about_intervals(experiment, results),
        *_about_baselines(results),
        *_about_the_data(experiment, results),
    ]


def _about_baselines(results: Results) -> Iterator[str]:
    fits = {"the outcome": results["baseline"]}
    fits |= {quoted([name]): each["baseline"] for name, each in results["outcomes"].items()}
    for outcome, fit in fits.items():
        if fit is None:
            continue
        covariate, subjects = quoted([fit["covariate"]]), plural(fit["subjects"], "subject")
        if fit["slope"]:
            yield (
                f"The differences in {outcome} are adjusted for the baseline {covariate}, which is "
                f"known for {subjects}. Any others are taken to have the average baseline."
            )
        else:
            yield (
                f"The baseline {covariate} does not narrow the intervals of {outcome} so far. It "
                f"is known for {subjects} who have been analysed."
            )


def _about_intervals(experiment: Experiment, results: Results) -> Iterator[str]:
    meaning = (
        "An interval is the range in which the true difference lies, with "
        f"{confidence(results)} confidence."
    )
    if results["final"]:
        yield (
            f"{meaning} The answer uses the final intervals, which hold only if you chose when to "
            "finish without looking at the outcomes. If you stopped because of what you saw, use "
            "the wider ones under “Any-time interval”."
        )
    else:
        yield (
            f"{meaning} You may check these results as often as you like, because the intervals "
            "are made wide enough to allow for that."
        )
    if len(experiment.treatments) > 2:
        yield (
            "Two treatments are compared only on the subjects who could have had either, so one "
            "treatment’s mean can differ from row to row. A verdict allows for the number of "
            "treatments, so it can be unclear even where an interval leaves out zero."
        )
    if names := [row["treatment"] for row in overall(results) if row["stopped_early"]]:
        yield (
            f"For some subjects, the experiment stopped comparing {quoted(names)} with the control "
            "early, because a treatment was doing badly. Stopping at such a moment tends to "
            "exaggerate a difference, so the intervals have been widened to allow for it."
        )
    if experiment.allocation.method == "pooled" and not experiment.allocation.min_probability:
        yield (
            "The method “pooled” soon stops giving subjects a treatment that looks worse for them, "
            "so these comparisons rest mostly on the earliest subjects. For narrower intervals, "
            "set min_probability under [allocation], for example to 0.05."
        )
    if (found := results["targeting"]) and found["gain"]:
        yield (
            "Rules for groups tend to look too good on the data that they came from. So their "
            "benefit was measured by finding rules from four fifths of the subjects and testing "
            "them on the other fifth, five times over."
        )


def _about_the_data(experiment: Experiment, results: Results) -> Iterator[str]:
    if results["seasons"] > 1:
        yield (
            "The experiment was restarted, and each stretch between restarts is called a season. "
            f"These results cover only season {results['season']} of {results['seasons']}. To see "
            "another, run stream-alloc results with --season."
        )
    if waiting := sum(each["waiting"] for each in results["flow"]["treatments"].values()):
        left_out = f"These results leave out {plural(waiting, 'subject')}"
        if results["season"] < results["seasons"]:
            yield f"{left_out}, whose outcomes were not yet due when the experiment was restarted."
        else:
            yield (
                f"{left_out} for now. A batch of subjects is included only once all of it has been "
                "counted, because the outcomes that come back first may not be typical."
            )
    for row in overall(results):
        if row["note"]:
            yield f"For {quoted([row['treatment']])} against the control, {row['note']}."
    found = results["targeting"]
    if found and found["rules"] and len(found["treatments"]) < len(experiment.treatments):
        yield f"Only {quoted(found['treatments'])} were considered for the rules for groups."
    if late := results["flow"]["late_outcomes"]:
        yield f"These results ignore {plural(late, 'outcome')} that came after the deadline."
    if late := sum(each["after_counting"] for each in results["corrections"]):
        yield (
            f"Of the corrections and exclusions, {late:,} came after the experiment had already "
            "counted the subject. These results include such changes, but the experiment’s own "
            "decisions, such as dropping a treatment, were made without them."
        )
