"""Builds the words and tables of `results`: the answer, then the groups, then the method."""

from stream_alloc.analysis.shapes import Comparison, Correction, Results
from stream_alloc.experiment import Experiment
from stream_alloc.presentation.cells import name_of
from stream_alloc.presentation.differences import (
    OutcomeWords,
    further_words,
    score_words,
    signed_percent,
)
from stream_alloc.presentation.numbers import UNKNOWN, number, percent, whole
from stream_alloc.presentation.words import plural, quoted
from stream_alloc.reports import answer, commentary, figures
from stream_alloc.reports.content import Listing, ReportText
from stream_alloc.reports.interventions import what_it_did

_MOST_GROUPS = 60
_MOST_CORRECTIONS = 100


def findings(experiment: Experiment, results: Results, *, by_group: bool = True) -> ReportText:
    """Write the text and tables of the results.

    A page turns `by_group` off, since its plots show the same figures as that table.
    """
    listings = [
        _guessed_rules(results),
        *([_groups(experiment, results)] if by_group else []),
        *_overall(experiment, results),
        _other_outcomes(experiment, results),
        _arrivals(results),
        _flow(experiment, results),
        _missing(results, OutcomeWords(experiment)),
        _interventions(results),
        _corrections(results),
    ]
    return ReportText(
        headline=answer.headline(results),
        points=answer.points(experiment, results),
        basis=_basis(experiment, results),
        summary=commentary.about_groups(experiment, results),
        listings=[listing for listing in listings if listing.rows],
        cautions=commentary.about_the_method(experiment, results),
    )


def _basis(experiment: Experiment, results: Results) -> str:
    analysed = sum(each["analysed"] for each in results["flow"]["treatments"].values())
    state = "These are the final results" if results["final"] else "These are the results so far"
    text = (
        f"{state}. They cover {plural(analysed, 'subject')}, up to the end of batch "
        f"{results['batches']:,}. A {experiment.outcome.better} outcome is better."
    )
    if models := results["models"]:
        text += f" Treatments were chosen with the help of {plural(models, 'fitted model')}."
    return text


def shown_groups(results: Results) -> tuple[list[Comparison], str]:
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


def _overall(experiment: Experiment, results: Results) -> list[Listing]:
    """Tabulate the leader against its rivals, and each treatment against the control."""
    rows, contrasts = figures.overall(results), figures.telling_contrasts(results)
    title = f"Each treatment against {quoted([results['control']])}"
    names = {"Treatment": [row["treatment"] for row in rows]}
    listings = [_comparisons(experiment, title, names, rows)]
    if contrasts:
        title = f"The lead of {quoted([contrasts[0]['treatment']])} over each other treatment"
        names = {"Against": [row["against"] for row in contrasts]}
        listings.insert(0, _comparisons(experiment, title, names, contrasts))
    return listings


def _other_outcomes(experiment: Experiment, results: Results) -> Listing:
    rows: list[list[str]] = []
    for name in results["outcomes"]:
        words = further_words(experiment, name)
        rows += (
            [
                f"{words.label} ({words.gap_unit})" if words.gap_unit else words.label,
                row["treatment"],
                figures.means_of(row, words),
                figures.with_interval(row, words),
                figures.verdict_of(row),
                figures.basis_of(row),
            ]
            for row in figures.overall(results, name)
        )
    return Listing(
        f"Other outcomes: each treatment against {quoted([results['control']])}",
        ["Outcome", "Treatment", "Means", "Difference", "Verdict", "Rests on"],
        rows,
        "The difference’s interval is in brackets. A verdict does not allow for the number of "
        "outcomes, so among many, one may stand out by luck.",
    )


def _comparisons(
    experiment: Experiment, title: str, names: dict[str, list[str]], rows: list[Comparison]
) -> Listing:
    words = OutcomeWords(experiment)
    columns = names | {
        "Means": [figures.means_of(row, words) for row in rows],
        **_differences(experiment, rows),
        "Any-time interval": [
            score_words(experiment).signed_span(figures.decisive(row)["interval"])
            for row in rows
            if any(each["final_interval"] for each in rows)
        ],
        "Relative change": [_relative(row) for row in rows],
        "Verdict": [figures.verdict_of(row) for row in rows],
        "Rests on": [figures.basis_of(row) for row in rows],
    }
    shown = {heading: cells for heading, cells in columns.items() if set(cells) - {UNKNOWN}}
    lines = list(zip(*shown.values(), strict=True)) if "Means" in shown else []
    return Listing(title, list(shown), lines, _about_differences(words))


def _differences(experiment: Experiment, rows: list[Comparison]) -> dict[str, list[str]]:
    words = OutcomeWords(experiment)
    columns = {"Difference": [figures.with_interval(row, words) for row in rows]}
    if experiment.welfare.kind != "mean":
        score = score_words(experiment)
        cells = [figures.with_interval(figures.decisive(row), score) for row in rows]
        columns["Difference in welfare score"] = cells
    return columns


def _about_differences(words: OutcomeWords) -> str:
    unit = f", in {words.gap_unit}" if words.gap_unit else ""
    return f"The difference is in {words.measure}{unit}. Its interval is in brackets."


def _relative(row: Comparison) -> str:
    return signed_percent(row["relative"]["difference"]) if row["relative"] else UNKNOWN


def _groups(experiment: Experiment, results: Results) -> Listing:
    shown, remark = shown_groups(results)
    rows = [row for row in shown if row["kind"] != "all"]
    columns = {
        "Group": [row["group"] for row in rows],
        "Treatment": [row["treatment"] for row in rows],
        "Subjects": [whole(row["subjects"]) for row in rows],
        **_differences(experiment, rows),
        "": [
            "unlike the other subjects" if row["differs_from_rest"] else row["note"] or ""
            for row in rows
        ],
    }
    return Listing(
        f"Each treatment against {quoted([results['control']])}, in each group",
        list(columns),
        list(zip(*columns.values(), strict=True)),
        f"{_about_differences(OutcomeWords(experiment))} {remark}",
    )


def _guessed_rules(results: Results) -> Listing:
    found = results["targeting"]
    rules = found["rules"] if found and commentary.has_guessed_rules(results) else []
    return Listing(
        commentary.GUESSED_RULES,
        ["Who", "Treatment", "Share of subjects"],
        [[each["who"], each["treatment"], percent(each["share"])] for each in rules],
        "Read from the top: the first row that fits a subject decides.",
    )


def _arrivals(results: Results) -> Listing:
    flow = results["flow"]
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in flow["rejected_for"].items())
    optional = {
        "Given a treatment on request (forced), and not analysed": flow["forced"],
        "Given the treatment that was rolled out": flow["rolled_out"],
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


def _flow(experiment: Experiment, results: Results) -> Listing:
    flows = {name: dict(each) for name, each in results["flow"]["treatments"].items()}
    headings = {
        "assigned": "Assigned",
        "excluded": "Excluded",
        "waiting": "Not yet counted",
        "missing": "No outcome",
        "rejected": "Invalid outcome",
        "analysed": "Analysed",
        "stand_ins": name_of("missing", experiment).capitalize(),
        "clipped": "Clipped",
        "corrected": "Corrected",
    }
    always = ("assigned", "analysed")
    keys = [key for key in headings if key in always or any(each[key] for each in flows.values())]
    rows = [[name, *(f"{each[key]:,}" for key in keys)] for name, each in flows.items()]
    parts_of_analysed = {
        "stand_ins": f"“{headings['stand_ins']}” counts those for whom no outcome was sent.",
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
            words.signed(row["difference"]),
            words.signed_span(found["bounds"]),
            words.gap(found["tipping_point"]),
        ]
        for row in figures.overall(results)
        if (found := row["missing"])
    ]
    return Listing(
        "How far missing or excluded outcomes could move the answer",
        ["Treatment", "Unknown for it and the control", "Difference", "At worst", "Tipping point"],
        rows,
        "The results assume that a missing outcome is like the known outcomes of similar subjects "
        "on the same treatment. “At worst” shows where the difference could lie if the missing "
        "outcomes were all at the ends of the range. The tipping point is how wrong the assumption "
        "must be to erase the difference: the treatment’s missing outcomes would have to be off by "
        "that much in one direction, and the control’s by that much in the other.",
    )


def _interventions(results: Results) -> Listing:
    rows = [
        [each["action"], whole(each["batch"]), what_it_did(each), each["reason"] or ""]
        for each in results["interventions"]
    ]
    return Listing("Changes made to the experiment", ["Action", "Batch", "What", "Reason"], rows)


def _corrections(results: Results) -> Listing:
    rows = [
        [
            each["subject"],
            each["treatment"],
            _what_changed(each),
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


def _what_changed(correction: Correction) -> str:
    if correction["type"] == "exclude":
        return "excluded"
    if correction["type"] == "include":
        return "included again"
    before, value = correction["before"], correction["value"]
    name, bin = correction["name"], correction["bin"]
    changes = [f"covariates corrected to {bin}"] if bin else []
    if before != value or not bin:
        change = f"{number(before, 6)} became {number(value, 6)}"
        changes.append(f"{name}: {change}" if name else change)
    text = ", and ".join(changes)
    if correction["late"]:
        text += " (a first value, sent late)"
    return f"{text}, but the subject is still excluded" if correction["still_excluded"] else text
