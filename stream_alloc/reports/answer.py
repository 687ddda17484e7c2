"""Words the answer that the terminal, the report and the monitor all open with.

It decides nothing. The advice is the results' own `ship`, which is what the command rolls out.
"""

from collections.abc import Iterator, Mapping
from textwrap import shorten
from typing import Any

from stream_alloc.analysis.shapes import Comparison, Figures, Results, Withdrawal
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.presentation.differences import OutcomeWords, further_words, score_words
from stream_alloc.presentation.shipping import in_a_line, who_gets_what
from stream_alloc.presentation.words import quoted
from stream_alloc.reports.content import Point
from stream_alloc.reports.figures import basis_of, confidence, decisive, interval_of, overall
from stream_alloc.reports.interventions import ending_in_force, pause_in_force, ship_in_force

_SHIP = "stream-alloc ship FILE"
_LONGEST_REASON = 80  # characters, in a headline
_MOST_OUTCOMES = 4  # that get a line in the answer


def headline(results: Results) -> str:
    """Give the decision in one line."""
    best, advised = results["best"], results["ship"]
    if _is_past(results):
        found = f"{quoted([best])} was best" if best else "no treatment was shown to be best"
        return f"In season {results['season']}, {found}"
    if setback := _chief_setback(results):
        return setback
    if shipped := ship_in_force(results["interventions"]):
        name = shipped["treatment"]
        what = f"{quoted([name])} has" if name else "Treatments for different groups have"
        doubt = ", but the results advise otherwise" if _differs(shipped, advised) else ""
        return f"{what} been shipped{doubt}"
    if advised and "rules" in advised:
        return "Give different groups different treatments"
    if advised:
        doubt = "" if results["advice"]["settled"] else ", though another may be as good"
        return f"Give everyone {quoted([advised['treatment']])}{doubt}"
    if any(each["overturns"] for each in results["cautions"]):
        return "Do not act on these results: they may be misleading"
    if best:
        return f"{quoted([best])} is best overall, but may not suit every group"
    if not results["ranking"]:
        return f"The data {'cannot' if results['final'] else 'cannot yet'} compare the treatments"
    return "No treatment is shown to be best" + ("" if results["final"] else " yet")


def points(experiment: Experiment, results: Results) -> list[Point]:
    """Give the rest of the answer. With the headline, it should fit on a phone's first screen."""
    advice, risks = results["advice"], list(_risks(results))
    is_settled = advice["settled"]
    found = [
        Point("Enrolment is paused", list(_pause(results)), "warning"),
        Point("Who gets what", list(_who_gets_what(experiment, results))),
        Point("The gap", list(_gaps(experiment, results))),
        Point(
            "Is it settled?",
            [f"{'Yes' if is_settled else 'No'}. {advice['reason']}"],
            "good" if is_settled else "plain",
        ),
        Point(
            _label_of_risks(results),
            risks or list(_usual_risk(results)),
            "warning" if risks else "plain",
        ),
        Point("Other outcomes", list(_other_outcomes(experiment, results))),
    ]
    return [point for point in found if point.lines]


def _is_past(results: Results) -> bool:
    return results["season"] < results["seasons"]


def _differs(shipped: Mapping[str, Any], advised: Mapping[str, Any] | None) -> bool:
    return advised is not None and who_gets_what(shipped) != who_gets_what(advised)


def _chief_setback(results: Results) -> str | None:
    """Make a headline of the harm or the withdrawal of a treatment that was shipped, or ahead."""
    shipped = ship_in_force(results["interventions"])
    if shipped:
        names, was = [each.treatment for each in who_gets_what(shipped)], "shipped"
    else:
        names, was = results["ranking"][:1], "ahead"
    withdrawn = [each["treatment"] for each in results["withdrawn"]]
    for caught in (each for each in results["guardrails"] if each["treatment"] in names):
        name, outcome = quoted([caught["treatment"]]), quoted([caught["outcome"]])
        if caught["treatment"] in withdrawn:
            return f"{name} was {was}, but is withdrawn: it does harm on {outcome}"
        return f"{name} is {was}, but was shown to do harm on {outcome}"
    for each in (each for each in results["withdrawn"] if each["treatment"] in names):
        reason = shorten(each["reason"] or "", _LONGEST_REASON, placeholder="…").rstrip(".")
        text = f"{quoted([each['treatment']])} was {was}, but is withdrawn"
        return f"{text}: {reason}" if reason else text
    return None


def _pause(results: Results) -> Iterator[str]:
    if (pause := pause_in_force(results["interventions"])) and not _is_past(results):
        yield (
            f"New subjects are turned away until you run stream-alloc resume FILE."
            f"{_reason(pause['reason'])}"
        )


def _who_gets_what(experiment: Experiment, results: Results) -> Iterator[str]:
    if _is_past(results):
        return
    advised, ending = results["ship"], ending_in_force(results["interventions"])
    if shipped := ship_in_force(results["interventions"]):
        yield from _allotments(shipped, "now gets")
        if not shipped.get("everyone"):
            yield "Subjects who were already enrolled keep their treatments."
        if advised and _differs(shipped, advised):
            yield f"The results advise {in_a_line(advised)}. To switch to that, run {_SHIP}."
        return
    if ending and ending.get("roll_out"):
        yield "For now, new subjects get their own bin’s leader, which may be ahead only by luck."
    if advised:
        yield from _allotments(advised, "should get")
        # An edition that takes no amendments takes no `ship` either.
        if capabilities_of(experiment).takes_amendments:
            yield f"To roll that out, run {_SHIP}."
    elif ending:
        yield f"No treatment is advised. To choose one yourself, run {_SHIP} TREATMENT."
    else:
        yield "No treatment is advised yet, so the experiment goes on choosing."


def _allotments(ship: Mapping[str, Any], verb: str) -> Iterator[str]:
    *groups, rest = who_gets_what(ship)
    for place, (who, treatment) in enumerate(groups):
        yield f"Anyone {'else ' if place else ''}with {who} {verb} {quoted([treatment])}."
    yield f"{rest.who.capitalize()} {verb} {quoted([rest.treatment])}."


def _gaps(experiment: Experiment, results: Results) -> Iterator[str]:
    sure, gap = confidence(results), results["advice"]["gap"]
    if "rules" in (results["ship"] or {}) and (gain := _gain(experiment, results)):
        yield gain
        return
    if not gap:
        return
    yield _lead(experiment, gap, sure)
    # The gain over the control is what most readers came for.
    for row in results["contrasts"]:
        is_wanted = row["against"] == results["control"] and row["treatment"] == gap["treatment"]
        if is_wanted and row["against"] != gap["against"] and interval_of(decisive(row)):
            than = f" than with {quoted([row['against']])}"
            change = _change(decisive(row), score_words(experiment), sure, than)
            yield f"With {quoted([row['treatment']])} it is {change}, from {basis_of(row)}."


def _gain(experiment: Experiment, results: Results) -> str | None:
    """Compare the rules for groups with the best single treatment, if that could be measured."""
    rules, words = results["targeting"], OutcomeWords(experiment)
    if not (rules and rules["gain"] and (ends := interval_of(rules["gain"]))):
        return None
    everyone = quoted([rules["overall_best"] or ""])
    change = _change(rules["gain"], words, confidence(results), f" than if everyone got {everyone}")
    text = f"With these rules, {words.measure} is {change}."
    return f"{text} So they are not shown to gain anything." if ends[0] <= 0 <= ends[1] else text


def _lead(experiment: Experiment, gap: Comparison, sure: str) -> str:
    """Compare the leader with the next best."""
    leader, rival = quoted([gap["treatment"]]), quoted([gap["against"]])
    words, score = OutcomeWords(experiment), score_words(experiment)
    if gap["mean"] is None or gap["control_mean"] is None:
        return f"{leader} cannot be compared with {rival}: {gap['note']}."
    means = (
        f"{_capitalised(words.measure)} is {words.level(gap['mean'])} with "
        f"{leader} and {words.level(gap['control_mean'])} with {rival}, from {basis_of(gap)}."
    )
    if not (change := _change(decisive(gap), score, sure)):
        return f"{means} There is no interval: {gap['note']}."
    if "welfare" in gap:
        return f"{means} The welfare score, which also weighs risk, is {change} with {leader}."
    return f"{means} That is {change}."


def _other_outcomes(experiment: Experiment, results: Results) -> Iterator[str]:
    """Give a line for each further outcome: on a treatment that is worse, or else on the best."""
    sure, names = confidence(results), list(results["outcomes"])
    for name in names[:_MOST_OUTCOMES]:
        rows, words = overall(results, name), further_words(experiment, name)
        row = next((each for each in rows if each["verdict"] == "worse"), rows[0])
        than = f" with {quoted([row['treatment']])} than with {quoted([row['against']])}"
        if change := _change(row, words, sure, than):
            verdict = f" That is {row['verdict']}." if row["verdict"] else ""
            is_ratio = words.measure == words.label
            measure = f"The ratio {words.label}" if is_ratio else _capitalised(words.measure)
            yield f"{measure} is {change}.{verdict}"
        else:
            yield f"There is no interval for {words.label}: {row['note']}."
    if others := names[_MOST_OUTCOMES:]:
        yield f"The table of other outcomes also has {quoted(others)}."


def _capitalised(text: str) -> str:
    return text[0].upper() + text[1:]


def _change(figures: Figures, words: OutcomeWords, sure: str, than: str = "") -> str | None:
    if figures["difference"] is None or not (ends := interval_of(figures)):
        return None
    change = words.change(figures["difference"])
    return f"{change}{than} ({sure} interval: {words.brief_changes(ends)})"


def _label_of_risks(results: Results) -> str:
    """Name several cautions in the label, since their messages may run off a phone's screen."""
    kinds = dict.fromkeys(each["kind"].replace("_", " ") for each in results["cautions"])
    label = "What could make it wrong"
    is_long = len(results["cautions"]) + len(results["withdrawn"]) > 1
    return f"{label}: {', '.join(kinds)}" if kinds and is_long else label


def _risks(results: Results) -> Iterator[str]:
    # A guardrail's caution says all that its withdrawal would.
    told = {each["treatment"] for each in results["guardrails"] if not each["reinstated"]}
    yield from (_withdrawal(each) for each in results["withdrawn"] if each["treatment"] not in told)
    yield from (each["message"] for each in results["cautions"])


def _withdrawal(withdrawal: Withdrawal) -> str:
    name = quoted([withdrawal["treatment"]])
    return f"{name} is withdrawn, so no new subject gets it.{_reason(withdrawal['reason'])}"


def _usual_risk(results: Results) -> Iterator[str]:
    if not results["ranking"]:
        return
    text = "The checks found nothing wrong with the data."
    if results["final"]:
        text += " The interval is too narrow if you chose when to finish by looking at the results."
    yield text


def _reason(reason: str | None) -> str:
    return f" The reason given: {reason.rstrip('.')}." if reason else ""
