"""Puts an experiment's results into sentences: the answer, and what to bear in mind."""

from collections.abc import Iterator
from operator import itemgetter

from stream_alloc.analysis.shapes import Comparison, Figures, Results, Targeting
from stream_alloc.experiment import Experiment
from stream_alloc.inputs.withdrawals import withdrawn_after
from stream_alloc.presentation import verdicts
from stream_alloc.presentation.differences import OutcomeWords
from stream_alloc.presentation.numbers import percent
from stream_alloc.presentation.words import plural, quoted


def overall(results: Results) -> list[Comparison]:
    """Pick the comparisons that cover all subjects, one for each treatment."""
    return [row for row in results["comparisons"] if row["kind"] == "all"]


def interval_of(figures: Figures) -> list[float] | None:
    """Pick the interval to quote: the final one if there is one, since it is narrower."""
    return figures["final_interval"] or figures["interval"]


def confidence(results: Results) -> str:
    return f"{100 * results['confidence']:.10g}%"


def headline(results: Results) -> str:
    """Give the answer in one line."""
    rows, control, is_final = overall(results), results["control"], results["final"]
    if not any(interval_of(row.get("welfare", row)) for row in rows):
        verb = "cannot" if is_final else "cannot yet"
        return f"The data {verb} show how any treatment compares with {quoted([control])}"
    found = {row["treatment"]: row["verdict"] for row in rows}
    return verdicts.headline(found, control, is_final=is_final)


def summary(experiment: Experiment, results: Results) -> list[str]:
    """Give the answer in a paragraph or two, with the most promising treatments first."""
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
    """Say whether it pays to give different subjects different treatments."""
    best, covariates = quoted([found["overall_best"] or ""]), found["covariates"]
    table = "the rules under “Who should get what”"
    unknown_gain = f"The data cannot show whether they beat giving everyone {best}"
    if found["one_suits_all"] is None:
        yield (
            f"The experiment has learnt to choose each subject’s treatment by {quoted(covariates)}."
            f" Its choices are summed up by {table}, which are only a best guess. {unknown_gain}: "
            f"{found['note']}."
        )
        return
    if covariates:
        yield f"The differences between treatments depend on {quoted(covariates)}."
    if found["one_suits_all"]:
        yield (
            f"{'Even so, as' if covariates else 'As'} far as the data can tell, one treatment "
            "suits all: choosing a treatment for each kind of subject is not shown to beat giving "
            f"everyone {best}."
        )
    elif gain := _measured(found["gain"]):
        against = verdicts.mean_against(words, gain, f"if everyone got {best}", sure)
        yield f"If subjects are treated by {table}, {against}."
        if min(sign * end for end in gain[1]) <= 0:
            yield "Judged by that interval, the rules are not shown to gain anything."
    else:
        yield f"To see which treatment suits which subjects, read {table}."
        yield f"{unknown_gain}: {found['note']}."


def _about_groups(results: Results, words: OutcomeWords) -> Iterator[str]:
    """Name the group in which a treatment's effect stands out most, if there is one."""
    rows = [row for row in results["comparisons"] if row["kind"] != "all" and interval_of(row)]
    differing = [row for row in rows if row["differs_from_rest"]]
    if differing:
        row = max(differing, key=lambda r: (r["kind"] == "part", abs(r["difference"] or 0)))
        name, group = quoted([row["treatment"]]), row["group"]
        change, control = words.change(row["difference"] or 0), quoted([row["against"]])
        there = f"mean {words.label} is {change} than with {control}"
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


def cautions(experiment: Experiment, results: Results) -> list[str]:
    """List what could mislead someone who reads only the answer."""
    return [*_about_the_state(experiment, results), *_about_the_data(experiment, results)]


def _about_the_state(experiment: Experiment, results: Results) -> Iterator[str]:
    waiting = sum(each["waiting"] for each in results["flow"]["treatments"].values())
    is_past = results["season"] < results["seasons"]
    if results["seasons"] > 1:
        yield (
            "The experiment was restarted, and each stretch between restarts is called a season. "
            f"These results cover only season {results['season']} of {results['seasons']}. Use "
            "--season to see another."
        )
    if results["final"]:
        yield (
            "The answer uses the final intervals, which hold only if you chose when to finish "
            "without looking at the outcomes. If you stopped because of what you saw, use the "
            "wider intervals in the column “Any-time interval”."
        )
    elif not is_past:
        state = "is waiting for its last outcomes" if results["finished"] else "has not finished"
        yield (
            f"The experiment {state}. You may check these results as often as you like: the "
            "intervals are made wide enough to allow for that."
        )
    if waiting:
        left_out = f"These results leave out {plural(waiting, 'subject')}"
        if is_past:
            yield f"{left_out}, whose outcomes were not yet due when the experiment was restarted."
        else:
            yield (
                f"{left_out} for now. A batch of subjects is included only once all of it has been "
                "counted, because the outcomes that come back first may not be typical."
            )
    if names := _withdrawn(experiment, results):
        yield verdicts.withdrawn(names)
    if len(experiment.treatments) > 2:
        yield (
            f"The {confidence(results)} confidence applies to each interval on its own. With "
            "several treatments, the chance that at least one interval misses is higher."
        )


def _withdrawn(experiment: Experiment, results: Results) -> list[str]:
    withdrawn: list[str] = []
    for event in results["interventions"]:
        withdrawn = withdrawn_after(withdrawn, event["action"], event["treatment"])
    return [name for name in experiment.treatments if name in withdrawn]


def _about_the_data(experiment: Experiment, results: Results) -> Iterator[str]:
    rows = overall(results)
    if names := [row["treatment"] for row in rows if row["stopped_early"]]:
        yield (
            f"For some subjects, the experiment stopped comparing {quoted(names)} with the control "
            "early, because a treatment was falling behind. Stopping at such a moment tends to "
            "exaggerate a difference, so the intervals have been widened to allow for it."
        )
    for row in rows:
        name, missing = quoted([row["treatment"]]), row["missing"]
        if row["verdict"] and missing and (ends := missing["bounds"]) and ends[0] <= 0 <= ends[1]:
            yield (
                f"Outcomes are missing for {percent(missing['share'])} of the subjects who got "
                f"{name}, and for {percent(missing['control_share'])} of those who got the "
                "control. In the worst case, those outcomes could reverse the difference in means."
            )
        if row["note"] and interval_of(row):
            yield f"For {name}, {row['note']}."
    if experiment.allocation.method == "pooled" and not experiment.allocation.min_probability:
        yield (
            "The method “pooled” soon stops giving subjects a treatment that looks worse for them, "
            "so these comparisons rest mostly on the earliest subjects. For narrower intervals, "
            "set min_probability under [allocation], for example to 0.05."
        )
    if (found := results["targeting"]) and not found["rules"]:
        yield f"There are no rules for who should get which treatment: {found['note']}."
    if late := results["flow"]["late_outcomes"]:
        yield f"These results ignore {plural(late, 'outcome')} that came after the deadline."
    flows = results["flow"]["treatments"].values()
    if clipped := sum(each["clipped"] for each in flows):
        yield (
            f"{plural(clipped, 'outcome')} lay outside the range in the experiment file. Such an "
            "outcome is counted as the nearest end of the range."
        )
    if late := sum(each["after_counting"] for each in results["corrections"]):
        yield (
            f"Of the corrections and exclusions listed, {late:,} came after the experiment had "
            "already counted the subject. These results include such changes, but the "
            "experiment’s own decisions, such as dropping a treatment, were made without them."
        )
