"""The report of an experiment's results."""

from collections.abc import Iterator

from stream_alloc.analysis.comparisons import FEWEST_IN_A_BIN
from stream_alloc.analysis.shapes import Comparison, Figures, Results
from stream_alloc.experiment import Experiment
from stream_alloc.presentation.differences import OutcomeWords, signed, signed_percent, signed_span
from stream_alloc.presentation.numbers import UNKNOWN, number, percent, whole
from stream_alloc.presentation.words import plural, quoted
from stream_alloc.reports import answer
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
_WHO = "Who should get what"


def findings(experiment: Experiment, results: Results, *, by_group: bool = True) -> ReportText:
    """A page leaves out the table `by_group`, since its forest plots hold the same."""
    words = OutcomeWords(experiment)
    analysed = sum(each["analysed"] for each in results["flow"]["treatments"].values())
    state = "Final" if results["final"] else "Interim"
    models = (
        f" The allocation used {plural(count, 'model')}." if (count := results["models"]) else ""
    )
    listings = [
        _overall(results, words),
        *([_groups(results, words)] if by_group else []),
        _rules(experiment, results),
        _recommendations(results),
        _arrivals(results),
        _flow(results),
        _missing(results, words),
        _interventions(results),
        _corrections(results),
    ]
    return ReportText(
        answer.headline(results),
        f"{state} results, from {plural(analysed, 'subject')} analysed up to batch "
        f"{results['batches']:,}. A {experiment.outcome.better} outcome is better.{models}",
        answer.summary(experiment, results),
        answer.cautions(experiment, results),
        [listing for listing in listings if listing.rows],
    )


def forests(experiment: Experiment, results: Results) -> Iterator[Forest]:
    """Of what the experiment ranks by: the welfare, if it weighs risk."""
    rows, remark = _shown_groups(results)
    by_welfare, sure = experiment.welfare.kind != "mean", answer.confidence(results)
    what = "welfare" if by_welfare else OutcomeWords(experiment).heading
    lines = f"A thin line is the {sure} interval that is valid at any time"
    lines += (
        ", and a thick one, like the figures, is the final interval." if results["final"] else "."
    )
    drawable = [row["treatment"] for row in rows if answer.interval_of(row.get("welfare", row))]
    for name in list(dict.fromkeys(drawable))[:_MOST_FORESTS]:
        own = [row for row in rows if row["treatment"] == name]
        sides = [f"{quoted([each])} is better" for each in (results["control"], name)]
        star = (
            " A star marks a group that differs from the rest, allowing for the number of groups."
        )
        note = f"The difference in {what}. {lines}{star * any(r['differs_from_rest'] for r in own)}"
        left, right = sides if by_welfare or experiment.outcome.better == "higher" else sides[::-1]
        yield Forest(
            f"{quoted([name])} against {quoted([results['control']])}",
            f"{note} {remark}",
            experiment.treatments.index(name),
            left,
            right,
            [_forest_row(row, before) for row, before in zip(own, [own[0], *own], strict=False)],
        )


def _forest_row(row: Comparison, before: Comparison) -> ForestRow:
    figures = row.get("welfare", row)
    ends = answer.interval_of(figures)
    return ForestRow(
        _EVERYONE if row["kind"] == "all" else row["group"] + " ★" * row["differs_from_rest"],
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
    """Everyone and the parts come before any bin, and larger groups before smaller."""
    rows = results["comparisons"]
    ranked = sorted(rows, key=lambda r: (r["kind"] != "all", r["kind"] == "bin", -r["subjects"]))
    groups = list(dict.fromkeys(row["group"] for row in ranked))
    shown = set(groups[:_MOST_GROUPS])
    remark = f"These are {_MOST_GROUPS} of {len(groups):,} groups; --json has them all."
    return [row for row in rows if row["group"] in shown], remark * (len(groups) > _MOST_GROUPS)


def _overall(results: Results, words: OutcomeWords) -> Listing:
    rows = answer.overall(results)
    columns = {
        "Treatment": [row["treatment"] for row in rows],
        "Mean": [number(row["mean"], 4) for row in rows],
        "Control’s": [number(row["control_mean"], 4) for row in rows],
        "Difference": [signed(row["difference"]) for row in rows],
        "Final interval": [signed_span(row["final_interval"]) for row in rows],
        "At any time": [signed_span(row["interval"]) for row in rows],
        "Relative": [signed_percent((r := row["relative"]) and r["difference"]) for row in rows],
        "Welfare": [_with_interval(row["welfare"]) for row in rows if "welfare" in row],
    }
    shown = {heading: cells for heading, cells in columns.items() if set(cells) - {UNKNOWN}}
    return Listing(
        f"Against {quoted([results['control']])}",
        list(shown),
        list(zip(*shown.values(), strict=True)) if len(shown) > 1 else [],
        f"The {words.heading}, with {answer.confidence(results)} intervals. Each treatment is "
        "compared only with controls who could have had it.",
    )


def _groups(results: Results, words: OutcomeWords) -> Listing:
    rows, remark = _shown_groups(results)
    lines = []
    for row in (row for row in rows if row["kind"] != "all"):
        note = "differs from the rest" if row["differs_from_rest"] else row["note"] or ""
        figures = [
            _with_interval(row),
            *([_with_interval(row["welfare"])] if "welfare" in row else []),
        ]
        lines.append([row["group"], row["treatment"], whole(row["subjects"]), *figures, note])
    welfare = ["Welfare"] * any("welfare" in row for row in rows)
    headings = ["Group", "Treatment", "Subjects", "Difference", *welfare, ""]
    return Listing("By group", headings, lines, f"The difference in {words.heading}. {remark}")


def _rules(experiment: Experiment, results: Results) -> Listing:
    found, headings = results["targeting"], ["Who", "Treatment", "Share of subjects"]
    if not (found and found["rules"]):
        return Listing(_WHO, headings, [])
    rows = [[each["who"], each["treatment"], percent(each["share"])] for each in found["rules"]]
    notes = ["The first rule that fits decides."] * (len(rows) > 1)
    if found["gain"]:
        notes.append("For their gain, each subject tests rules that were found without it.")
    if len(found["treatments"]) < len(experiment.treatments):
        notes.append(f"The choice is among {quoted(found['treatments'])}.")
    if len(rows) > 1:
        notes.append("A roll-out goes by bin, and not by these.")
    return Listing(_WHO, headings, rows, " ".join(notes))


def _recommendations(results: Results) -> Listing:
    """Among many bins, one with a handful of subjects says nothing that the rules do not."""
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
    note = "What a roll-out gives: a best guess, while others remain."
    if len(rows) < results["bins"]:
        note += f" These are the {len(rows)} largest of {results['bins']:,} bins; `status` has all."
    title = "Bin by bin" if found and found["rules"] else _WHO
    return Listing(title, ["Bin", "Treatment", "Not ruled out", "Subjects"], rows, note)


def _arrivals(results: Results) -> Listing:
    flow = results["flow"]
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in flow["rejected_for"].items())
    optional = {
        "Forced, and in no statistic": flow["forced"],
        "Given the roll-out": flow["rolled_out"],
        "In other seasons": flow["other_seasons"],
    }
    counts = {
        "Arrived": flow["arrived"],
        f"Rejected ({reasons})" if reasons else "Rejected": flow["rejected"],
        **{name: count for name, count in optional.items() if count},
        "Assigned at random": flow["assigned"],
    }
    return Listing("Flow of subjects", ["", "Subjects"], [[k, whole(n)] for k, n in counts.items()])


def _flow(results: Results) -> Listing:
    flows = {name: dict(each) for name, each in results["flow"]["treatments"].items()}
    headings = {
        "assigned": "Assigned",
        "excluded": "Excluded",
        "waiting": "Not counted",
        "missing": "Missing",
        "rejected": "Invalid outcome",
        "analysed": "Analysed",
        "stand_ins": "Stand-ins",
        "clipped": "Clipped",
        "corrected": "Corrected",
    }
    always = ("assigned", "excluded", "missing", "analysed")
    keys = [key for key in headings if key in always or any(each[key] for each in flows.values())]
    rows = [[name, *(f"{each[key]:,}" for key in keys)] for name, each in flows.items()]
    note = "Any column after Analysed is a part of it." * (keys[-1] != "analysed")
    return Listing("After assignment", ["Treatment", *(headings[key] for key in keys)], rows, note)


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
        ["Treatment", "Its missing, and the control’s", "Difference", "At worst", "Tipping point"],
        rows,
        "The results take missing outcomes to be like the known ones of the same bin and "
        "treatment. At worst they lie at opposite ends of the range. If they were off by the "
        "tipping point, one way for the treatment and the other for the control, the difference "
        "would vanish.",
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
    return Listing("Amendments and other changes", ["Batch", "Event", "What", "Reason"], rows)


def _corrections(results: Results) -> Listing:
    rows = [
        [
            each["subject"],
            each["treatment"],
            "excluded"
            if each["type"] == "exclude"
            else f"{number(each['before'], 6)} became {number(each['value'], 6)}",
            "after counting" if each["after_counting"] else "in time",
            each["reason"] or "",
        ]
        for each in results["corrections"][:_MOST_CORRECTIONS]
    ]
    total = results["corrections_in_all"]
    note = f"These are the first {len(rows)} of {total:,}; `export` has them all." * (
        total > len(rows)
    )
    headings = ["Subject", "Treatment", "What", "When", "Reason"]
    return Listing("Corrections and exclusions", headings, rows, note)
