"""The answer that the terminal, the report and the monitor open with."""

import html
import json
import re

from stream_alloc.monitor.view import View
from stream_alloc.presentation.shipping import in_a_line
from stream_alloc.reports import answer
from tests.monitor.trials import START, Watcher, overall, publication
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.shop import Shop

CLEAR = {"current": 0.1, "one page": 0.5, "express": 0.2}
HARM = "two cases of liver injury"


def clear_shop():
    return Shop(lambda treatment, _: CLEAR[treatment]).run(2, 300)


def ship(id, **fields):
    return {"type": "ship", "id": id, **fields}


def said(trial):
    """The headline, and each point's text under its label."""
    results = trial.engine.results()
    points = answer.points(trial.experiment, results)
    return answer.headline(results), {each.label: " ".join(each.lines) for each in points}


def watching(trial):
    return Watcher(trial.experiment, trial.outputs).read_published(publication(trial.engine))


def test_a_clear_winner_is_named_with_its_rates_and_the_command():
    trial = clear_shop()
    (headline, points), gap = said(trial), trial.engine.results()["advice"]["gap"]
    assert headline == "Give everyone “one page”"
    assert list(points) == [
        "Who gets what",
        "The gap",
        "Is it settled?",
        "What could make it wrong",
    ]
    assert points["Who gets what"].endswith("run stream-alloc ship FILE.")
    own, rival, lead, low, high = (
        f"{100 * each:.3g}"
        for each in (gap["mean"], gap["control_mean"], gap["difference"], *gap["interval"])
    )
    assert f"conversion is {own}% with “one page” and {rival}% with “express”" in points["The gap"]
    assert f"{lead} percentage points higher (95% interval: {low} to {high} " in points["The gap"]
    assert points["Is it settled?"].startswith("Yes.")


def test_equal_treatments_get_no_advice():
    headline, points = said(Shop(lambda *_: 0.2).run(2, 300))
    assert headline == "No treatment is shown to be best yet"
    assert "ship" not in points["Who gets what"] and points["Is it settled?"].startswith("No.")


def test_new_subjects_get_what_the_answer_says_once_its_advice_is_shipped():
    best = {"mobile": "one page", "desktop": "current"}
    trial = Shop(lambda treatment, device: 0.6 if treatment == best[device] else 0.1).run(3, 400)
    headline, points = said(trial)
    assert headline == "Give different groups different treatments"
    device, first, rest = re.match(
        "Anyone with device=(.+) should get “(.+)”. Everyone else should get “(.+)”",
        points["Who gets what"],
    ).groups()
    trial.send(ship("v1", **trial.engine.results()["ship"]))
    for each in best:
        [given] = trial.send(e.arrival(each, device=each))
        assert given["treatment"] == best[each] == (first if each == device else rest)
    headline, points = said(trial)
    assert headline == "Treatments for different groups have been shipped"
    assert f"Everyone else now gets “{rest}”" in points["Who gets what"]


def test_a_ship_against_the_advice_says_so():
    trial = clear_shop()
    trial.send(ship("v1", treatment="express"))
    headline, points = said(trial)
    assert headline == "“express” has been shipped, but the results advise otherwise"
    assert "The results advise “one page” for everyone." in points["Who gets what"]


def test_a_withdrawn_leader_is_the_headline_even_before_the_results_know_of_it():
    trial = clear_shop()
    watcher = watching(trial)
    watcher.read(*trial.send(e.withdraw("w", "one page") | {"reason": HARM}))
    early = overall(watcher)
    headline, points = said(trial)
    assert headline == early["headline"] == f"“one page” was ahead, but is withdrawn: {HARM}"
    assert HARM in points["What could make it wrong"] and HARM in early["summary"]
    assert "get “one page”" not in points["Who gets what"] + early["summary"]
    trial.send(e.reinstate("r", "one page"))
    assert "withdrawn" not in str(said(trial))


def test_a_caution_that_could_overturn_the_answer_replaces_it():
    trial = Shop(lambda *_: 0.3).run(2, 450)
    buyers = {each["subject"] for each in e.of_type(trial.events, "outcome")}
    failures = [
        each["subject"]
        for each in trial.rows
        if each["treatment"] == "express" and each["subject"] not in buyers
    ]
    for subject in failures[:130]:
        trial.send(e.exclude(subject))
    headline, points = said(trial)
    cautions = trial.engine.results()["cautions"]
    assert cautions[0]["kind"] == "uneven_exclusions"
    assert headline.startswith("Do not act") and "ship" not in points["Who gets what"]
    assert list(points.values())[-1] == " ".join(each["message"] for each in cautions)


def test_a_pause_comes_first_until_it_ends():
    trial = clear_shop()
    trial.send(e.pause("p", reason="no stock"))
    label, text = next(iter(said(trial)[1].items()))
    assert label == "Enrolment is paused" and "no stock" in text
    trial.send(e.resume("r"))
    assert "paused" not in str(said(trial))


def test_the_terminal_the_report_and_the_monitor_open_with_the_same_words(tmp_path):
    trial = clear_shop()
    trial.send(e.correction("s0", "late", 1))
    trial.send(e.withdraw("w", "express") | {"reason": HARM})
    trial.finish()
    headline, points = said(trial)
    opening = " ".join([headline, *(f"{label} {text}" for label, text in points.items())])
    printed = invoke("results", *trial.saved(tmp_path), "--report", tmp_path / "r.html")
    assert " ".join(printed.split()).startswith(opening.replace(headline, f"{headline}.", 1))
    watcher = watching(trial)
    served = View(watcher.seen, blind=False).report(is_ready=True).decode()
    for page in (served, (tmp_path / "r.html").read_text(encoding="utf-8")):
        assert opening in " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())
    shown = overall(watcher)
    assert (shown["headline"], shown["summary"]) == (headline, " ".join(points.values()))


def test_an_action_has_the_same_batch_and_words_in_the_results_and_on_the_monitor():
    trial = clear_shop()
    before = publication(trial.engine)
    trial.send(e.amend("v2", trial.table | {"allocation": {"holdout": 0.2}}))
    trial.finish().send(ship("v1", treatment="one page", everyone=True))
    batches = [each["batch"] for each in trial.engine.results()["interventions"]]
    for records in (before, publication(trial.engine)):
        watcher = Watcher(trial.experiment, trial.outputs).read_published(records)
        shipped, finished, amended = View(watcher.seen, blind=False).page(START, "", 1)["actions"]
        assert [each["batch"] for each in (amended, finished, shipped)] == batches == [3, 3, 4]
        assert shipped["what"].startswith(in_a_line({"treatment": "one page"}))
    assert re.fullmatch(r"allocation.holdout was .* and is now 0.2", amended["what"])


def test_a_blind_monitor_says_that_something_was_shipped_but_not_what():
    trial = clear_shop()
    trial.send(ship("v1", treatment="one page", reason="one page won"))
    page = View(watching(trial).seen, blind=True).page(START, "", 1)
    assert page["shipped"] and page["finished"] and "one page" not in json.dumps(page)


def test_the_last_seasons_eliminations_are_not_listed_after_a_restart():
    def listed():
        view = View(Watcher(trial.experiment, trial.outputs).seen, blind=False)
        return {each["batch"] for each in view.page(START, "", 1)["eliminations"]}

    trial = Shop(lambda treatment, _: 1 if treatment == "express" else 0).run(1, 300)
    assert listed() == {1}
    trial.send(e.restart("r"))
    assert listed() == set()
    trial.run(1, 300)
    assert listed() == {2}
