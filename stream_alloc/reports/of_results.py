"""Builds the report of `results`: the answer, its tables and its plots."""

from collections.abc import Iterator

from stream_alloc.analysis.comparisons import FEWEST_IN_A_BIN
from stream_alloc.analysis.shapes import Comparison, Figures, Results
from stream_alloc.experiment import Experiment
from stream_alloc.presentation.differences import OutcomeWords, signed, signed_percent, signed_span
from stream_alloc.presentation.numbers import UNKNOWN, number, percent, whole
from stream_alloc.presentation.words import plural, quoted
from stream_alloc.reports import answer, terms
from stream_alloc.reports.content import (
    LISTED_BINS,
    Forest,
    ForestRow,
    Listing,
    ReportText,
)

_MOST_GROUPS = 60
_MOST_FORESTS = 12
_MOST_CORRECTIONS = 100
_EVERYONE = "All subjects"
_WELFARE = "Difference in welfare score"
_WHO = "Who should get what"


def findings(experiment: Experiment, results: Results, *, by_group: bool = True) -> ReportText:
    """Write the text and tables of the results.

    A page turns `by_group` off, since its plots show the same figures as that table.
    """
    words = OutcomeWords(experiment)
    listings = [
        _overall(results, words),
        *([_groups(results, words)] if by_group else []),
        _rules(experiment, results),
        _recommendations(experiment, results),
        _arrivals(results),
        _flow(results),
        _missing(results, words),
        _interventions(results),
        _corrections(results),
    ]
    return ReportText(
        answer.headline(results),
        _basis(experiment, results),
        answer.summary(experiment, results),
        answer.cautions(experiment, results),
        [listing for listing in listings if listing.rows],
    )


def _basis(experiment: Experiment, results: Results) -> str:
    analysed = sum(each["analysed"] for each in results["flow"]["treatments"].values())
    state = "These are the final results" if results["final"] else "These are the results so far"
    text = (
        f"{state}, from {plural(analysed, 'subject')} up to the end of batch "
        f"{results['batches']:,}. A {experiment.outcome.better} outcome is better."
    )
    if models := results["models"]:
        text += f" Treatments were chosen with the help of {plural(models, 'fitted model')}."
    return text


def forests(experiment: Experiment, results: Results) -> Iterator[Forest]:
    """Lay out a plot for each treatment, of its difference from the control in each group.

    The difference is in what the experiment ranks by: the mean outcome, or else the welfare.
    """
    rows, remark = _shown_groups(results)
    is_higher_better = experiment.welfare.kind != "mean" or experiment.outcome.better == "higher"
    drawable = [row["treatment"] for row in rows if answer.interval_of(row.get("welfare", row))]
    for name in list(dict.fromkeys(drawable))[:_MOST_FORESTS]:
        own = [row for row in rows if row["treatment"] == name]
        sides = [f"{quoted([each])} is better" for each in (results["control"], name)]
        left, right = sides if is_higher_better else sides[::-1]
        yield Forest(
            f"{quoted([name])} compared with {quoted([results['control']])}",
            f"{_how_to_read_a_forest(experiment, results, own)} {remark}",
            experiment.treatments.index(name),
            left,
            right,
            [_forest_row(row, before) for row, before in zip(own, [own[0], *own], strict=False)],
        )


def _how_to_read_a_forest(experiment: Experiment, results: Results, rows: list[Comparison]) -> str:
    what = OutcomeWords(experiment).heading if experiment.welfare.kind == "mean" else terms.WELFARE
    sentences = [
        f"Each dot is the estimated difference in {what} for one group of subjects.",
        f"The thin line is its {answer.confidence(results)} interval, which holds however often "
        "you check the results.",
    ]
    if results["final"]:
        sentences.append("The thick line is the final interval, which is also given in brackets.")
    sentences.append("Where an interval crosses zero, the difference may be chance.")
    if any(row["differs_from_rest"] for row in rows):
        sentences.append(
            "A star marks a group whose difference is clearly unlike that of the other subjects, "
            "even allowing for how many groups were tested."
        )
    return " ".join(sentences)


def _forest_row(row: Comparison, before: Comparison) -> ForestRow:
    figures = row.get("welfare", row)
    ends = answer.interval_of(figures)
    group = _EVERYONE if row["kind"] == "all" else row["group"]
    return ForestRow(
        f"{group} ★" if row["differs_from_rest"] else group,
        _with_interval(figures) if ends else f"cannot tell: {row['note']}",
        figures["difference"] if ends else None,
        figures["interval"],
        figures["final_interval"],
        (row["kind"], row["covariate"]) != (before["kind"], before["covariate"]),
    )


def _with_interval(figures: Figures) -> str:
    ends = answer.interval_of(figures)
    return f"{signed(figures['difference'])} ({signed_span(ends)})" if ends else UNKNOWN


def _shown_groups(results: Results) -> tuple[list[Comparison], str]:
    """Choose the comparisons that fit in a report, and say so if some are left out.

    All subjects come first, then groups by one covariate, then bins. Larger groups go first.
    """
    rows = results["comparisons"]
    ranked = sorted(rows, key=lambda r: (r["kind"] != "all", r["kind"] == "bin", -r["subjects"]))
    groups = list(dict.fromkeys(row["group"] for row in ranked))
    shown = set(groups[:_MOST_GROUPS])
    remark = ""
    if len(groups) > _MOST_GROUPS:
        remark = (
            f"Only {_MOST_GROUPS} of the {len(groups):,} groups are shown; --json has them all."
        )
    return [row for row in rows if row["group"] in shown], remark


def _overall(results: Results, words: OutcomeWords) -> Listing:
    rows = answer.overall(results)
    columns = {
        "Treatment": [row["treatment"] for row in rows],
        "Mean": [number(row["mean"], 4) for row in rows],
        "Control’s mean": [number(row["control_mean"], 4) for row in rows],
        "Difference": [signed(row["difference"]) for row in rows],
        "Final interval": [signed_span(row["final_interval"]) for row in rows],
        "Any-time interval": [signed_span(row["interval"]) for row in rows],
        "Change in %": [_relative(row) for row in rows],
        _WELFARE: [_with_interval(row["welfare"]) for row in rows if "welfare" in row],
    }
    shown = {heading: cells for heading, cells in columns.items() if set(cells) - {UNKNOWN}}
    sure = answer.confidence(results)
    notes = [
        f"The table gives the {words.heading}. An interval is the range in which the true "
        f"difference lies, with {sure} confidence. The any-time interval holds however often you "
        "check the results."
    ]
    if "Final interval" in shown:
        notes.append("The final interval is meant to be read once, at the planned end.")
    notes.append(
        "Each treatment is compared only with those control subjects who could have been given it."
    )
    return Listing(
        f"Each treatment compared with {quoted([results['control']])}",
        list(shown),
        list(zip(*shown.values(), strict=True)) if len(shown) > 1 else [],
        " ".join(notes),
    )


def _relative(row: Comparison) -> str:
    return signed_percent(row["relative"]["difference"]) if row["relative"] else UNKNOWN


def _groups(results: Results, words: OutcomeWords) -> Listing:
    rows, remark = _shown_groups(results)
    lines = []
    for row in (row for row in rows if row["kind"] != "all"):
        note = "unlike the other subjects" if row["differs_from_rest"] else row["note"] or ""
        figures = [
            _with_interval(row),
            *([_with_interval(row["welfare"])] if "welfare" in row else []),
        ]
        lines.append([row["group"], row["treatment"], whole(row["subjects"]), *figures, note])
    welfare = [_WELFARE] if any("welfare" in row for row in rows) else []
    headings = ["Group", "Treatment", "Subjects", "Difference", *welfare, ""]
    note = (
        f"Each row gives the treatment’s difference from the control in {words.heading}, with its "
        f"{answer.confidence(results)} interval in brackets. {remark}"
    )
    return Listing("The same comparison in each group of subjects", headings, lines, note)


def _rules(experiment: Experiment, results: Results) -> Listing:
    found, headings = results["targeting"], ["Who", "Treatment", "Share of subjects"]
    if not (found and found["rules"]):
        return Listing(_WHO, headings, [])
    rows = [[each["who"], each["treatment"], percent(each["share"])] for each in found["rules"]]
    notes = []
    if len(rows) > 1:
        notes.append("Read from the top: a subject gets the treatment in the first row that fits.")
    if found["gain"]:
        notes.append(
            "Rules tend to look too good on the data that they came from. So their benefit was "
            "measured by finding rules from four fifths of the subjects and testing them on the "
            "other fifth, five times over."
        )
    if len(found["treatments"]) < len(experiment.treatments):
        notes.append(f"Only {quoted(found['treatments'])} were considered for these rules.")
    if len(rows) > 1:
        notes.append("The rules are advice for you: the experiment itself does not follow them.")
    return Listing(_WHO, headings, rows, " ".join(notes))


def _recommendations(experiment: Experiment, results: Results) -> Listing:
    """List each bin's recommended treatment. Where bins are many, tiny ones are left out."""
    bins, found = results["recommendations"], results["targeting"]
    if results["bins"] > LISTED_BINS:
        bins = [each for each in bins if each["subjects"] >= FEWEST_IN_A_BIN]
    largest = {each["bin"] for each in sorted(bins, key=lambda b: -b["subjects"])[:LISTED_BINS]}
    rows = []
    for each in (each for each in bins if each["bin"] in largest):
        others = [name for name in each["remaining"] if name != each["treatment"]]
        rivals = quoted(others) if 0 < len(others) <= 3 else plural(len(others), "other")
        label = _EVERYONE if each["bin"] == "all" else each["bin"]
        rows.append(
            [label, each["treatment"], rivals if others else "none", whole(each["subjects"])]
        )
    note = (
        f"{terms.explain_bins(experiment)} If you finish with a roll-out, each new subject gets "
        "the treatment recommended for their bin. Where other treatments are not ruled out, the "
        "recommendation is only a best guess."
    )
    if len(rows) < results["bins"]:
        note += (
            f" Only the {len(rows)} largest of {results['bins']:,} bins are shown; "
            "`status --json` has them all."
        )
    title = "The recommended treatment for each group" if found and found["rules"] else _WHO
    return Listing(title, ["Bin", "Recommended", "Not ruled out", "Subjects"], rows, note)


def _arrivals(results: Results) -> Listing:
    flow = results["flow"]
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in flow["rejected_for"].items())
    optional = {
        "Given a treatment on request (forced), and not analysed": flow["forced"],
        "Given the recommended treatment after the finish": flow["rolled_out"],
        "Enrolled in another season (before or after a restart)": flow["other_seasons"],
    }
    counts = {
        "Arrived": flow["arrived"],
        f"Turned away ({reasons})" if reasons else "Turned away": flow["rejected"],
        **{name: count for name, count in optional.items() if count},
        "Given a treatment at random": flow["assigned"],
    }
    rows = [[name, whole(count)] for name, count in counts.items()]
    return Listing("What happened to the subjects who arrived", ["", "Subjects"], rows)


def _flow(results: Results) -> Listing:
    flows = {name: dict(each) for name, each in results["flow"]["treatments"].items()}
    headings = {
        "assigned": "Assigned",
        "excluded": "Excluded",
        "waiting": "Not yet counted",
        "missing": "No outcome",
        "rejected": "Invalid outcome",
        "analysed": "Analysed",
        "stand_ins": "Stand-ins",
        "clipped": "Clipped",
        "corrected": "Corrected",
    }
    always = ("assigned", "excluded", "missing", "analysed")
    keys = [key for key in headings if key in always or any(each[key] for each in flows.values())]
    rows = [[name, *(f"{each[key]:,}" for key in keys)] for name, each in flows.items()]
    parts_of_analysed = {
        "stand_ins": "“Stand-ins” counts those with no outcome, who got the value of `missing`.",
        "clipped": "“Clipped” counts those whose outcome was moved to the range’s nearest end.",
        "corrected": "“Corrected” counts those whose outcome was replaced by a correction.",
    }
    notes = [text for key, text in parts_of_analysed.items() if key in keys]
    if notes:
        notes.insert(0, "The subjects in any column after “Analysed” are among those analysed.")
    return Listing(
        "What happened after they were given a treatment",
        ["Treatment", *(headings[key] for key in keys)],
        rows,
        " ".join(notes),
    )


def _missing(results: Results, words: OutcomeWords) -> Listing:
    rows = [
        [
            row["treatment"],
            f"{percent(found['share'])} and {percent(found['control_share'])}",
            signed(row["difference"]),
            signed_span(found["bounds"]),
            words.amount(found["tipping_point"]),
        ]
        for row in answer.overall(results)
        if (found := row["missing"])
    ]
    return Listing(
        "How far missing outcomes could move the answer",
        ["Treatment", "Missing for it and the control", "Difference", "At worst", "Tipping point"],
        rows,
        "The results assume that a missing outcome is like the known outcomes of similar subjects "
        "on the same treatment. “At worst” shows where the difference could lie if the missing "
        "outcomes were all at the ends of the range. The tipping point is how wrong the assumption "
        "must be to erase the difference: the treatment’s missing outcomes would have to be off by "
        "that much in one direction, and the control’s by that much in the other.",
    )


def _interventions(results: Results) -> Listing:
    rows = [
        [
            whole(each["batch"]),
            f"{each['action']} ({each['id']})",
            each["treatment"] or "; ".join(each["changes"]),
            each["reason"] or "",
        ]
        for each in results["interventions"]
    ]
    return Listing(
        "Changes made to the experiment", ["Batch", "Event (id)", "What", "Reason"], rows
    )


def _corrections(results: Results) -> Listing:
    rows = [
        [
            each["subject"],
            each["treatment"],
            "excluded"
            if each["type"] == "exclude"
            else f"{number(each['before'], 6)} became {number(each['value'], 6)}",
            "after it was counted" if each["after_counting"] else "before it was counted",
            each["reason"] or "",
        ]
        for each in results["corrections"][:_MOST_CORRECTIONS]
    ]
    total = results["corrections_in_all"]
    note = ""
    if total > len(rows):
        note = f"Only the first {len(rows)} of {total:,} are shown; `export` has them all."
    headings = ["Subject", "Treatment", "What", "When", "Reason"]
    return Listing("Corrections and exclusions", headings, rows, note)
