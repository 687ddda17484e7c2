"""Each kind of page stands alone, keeps users' text as text, and draws the right figures."""

import json
from html.parser import HTMLParser

import pytest
import tomli_w

from stream_alloc import Engine
from stream_alloc.presentation.numbers import number, percent
from stream_alloc.presentation.scale import Scale
from stream_alloc.reports import of_status
from tests.support.cli import invoke
from tests.support.events import (
    SECRET,
    arrival,
    boundary,
    experiment,
    of_type,
    outcome,
    restart,
)
from tests.support.site import write_experiment

GOOD, BAD, LEVEL = "<script>alert(1)</script>", "[red]$\\frac{a$ {{7*7}}", '"><img src=x>, y'
DESIGN = {"treatments": [GOOD, BAD], "covariates": {"g": {"levels": [LEVEL, "unused"]}}}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


def trial_events(engine, batches, first=0):
    """Ten subjects a batch, whose outcomes come at once."""
    events, outputs = [], []

    def handle(event):
        events.append(event)
        outputs.extend(caused := engine.handle(event))
        return caused

    for batch in range(first, first + batches):
        for subject in range(10 * batch, 10 * batch + 10):
            [given] = handle(arrival(subject, g=LEVEL))
            handle(outcome(subject, given["treatment"] == GOOD))
        handle(boundary(batch))
    return events, outputs


def command(kind, folder):
    file, data = write_experiment(folder / "trial.toml", **DESIGN), folder / "data"
    quick = ["--runs", 2, "--processes", 1]
    if kind == "replay":
        level = LEVEL.replace('"', '""')
        data.write_text("g,arm,y\n" + f'"{level}",{GOOD},1\n"{level}",{BAD},0\n' * 50)
        return [file, data, "--treatment", "arm", "--outcome", "y", "--batch-size", 10, *quick]
    if kind == "simulate":
        means = {GOOD: {"mean": 0.9}, BAD: {"mean": 0.1}}
        data.write_text(tomli_w.dumps({"subjects": 200, "batch_size": 20, "treatments": means}))
        return [file, data, *quick]
    if kind == "plan":
        return [file, "--difference", 0.8, "--subjects", 200, "--batch-size", 20, *quick]
    events, _ = trial_events(Engine(experiment(**DESIGN), SECRET), 6)
    data.write_text("\n".join(map(json.dumps, events)))
    invoke("run", file, data, "--state", folder / "state")
    return [file, "--state", folder / "state"]


@pytest.mark.parametrize("kind", ["replay", "simulate", "plan", "status"])
def test_a_page_is_whole_and_inert(tmp_path, kind):
    printed = invoke(kind, *command(kind, tmp_path), "--report", tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert page.tags.count("svg") >= 3 and "Map of the bins" in page.text
    assert not {"script", "img", "link", "iframe"} & set(page.tags)
    links = [value for name, value in page.attributes if name.endswith(("src", "href"))]
    assert all(link.startswith("#") for link in links) and "@import" not in page.text
    assert json.dumps(LEVEL) in page.text and "nan" not in page.text.split()
    if kind != "plan":
        assert GOOD in page.text and BAD in page.text
    if kind == "replay":
        assert GOOD in printed and BAD in printed


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("events", "words"),
    [
        ([], "No subject has been reported yet"),
        ([arrival("s")], "No batch has been counted"),
        ([arrival("s"), restart("r")], "since the last restart"),
    ],
)
def test_an_experiment_with_nothing_to_show_still_gets_a_page(tmp_path, events, words):
    file, state = write_experiment(tmp_path / "trial.toml"), tmp_path / "state"
    (tmp_path / "few.jsonl").write_text("\n".join(map(json.dumps, events)))
    invoke("run", file, tmp_path / "few.jsonl", "--state", state)
    invoke("status", file, "--state", state, "--report", tmp_path / "page.html")
    assert words in Page(tmp_path / "page.html").text


def test_the_status_pictures_follow_the_season_since_the_last_restart():
    design = experiment(**DESIGN)
    engine = Engine(design, SECRET)
    _, before = trial_events(engine, 2)
    before += engine.handle(restart("r"))
    _, after = trial_events(engine, 6, first=2)
    engine.handle(arrival("in the open batch", g=LEVEL))
    [elimination] = of_type(after, "elimination")
    subjects = 10 * (elimination["batch"] - 2)
    past = of_type(before + after + after[:25], "status")  # some are published twice
    pictures = of_status.pictures(design, engine.status(), past)
    assert pictures.assigned.values[-1].tolist() == [61 - subjects / 2, subjects / 2]
    assert pictures.interval_histories[0].exits == {1: subjects}
    assert [curve.values[-1] for curve in pictures.regret.values()] == [subjects / 2, 30.5]
    assert [(tile.treatment, tile.is_settled) for tile in pictures.tiles] == [
        (0, True),
        (None, False),
    ]


def test_where_lower_is_better_welfare_reads_like_the_outcome():
    scale = Scale(experiment(outcome={"range": [60, 220], "better": "lower", "deadline": 0}))
    assert (scale.show(-131.25), scale.show_interval([-135.0, -128.0])) == ("131.2", "128 to 135")
    assert scale.label == "Mean outcome (lower is better)"


def test_figures_are_rounded_without_misleading():
    assert [percent(share) for share in (0, 0.001, 0.999, 1)] == ["0%", "<1%", ">99%", "100%"]
    assert [number(value) for value in (-0.0, 100, 20365.4, 0.01234)] == [
        "0",
        "100",
        "20,365",
        "0.0123",
    ]
