"""How the monitor shows the reporter's results, and what it says when it has none."""

import json
import random

import pytest
from pytest import approx
from scipy.special import ndtr

from stream_alloc import Engine, Experiment
from stream_alloc.analysis import published
from stream_alloc.analysis.chances import chances_of_best
from stream_alloc.analysis.intervals import Uncertainty
from stream_alloc.analysis.trend import MOST_POINTS
from stream_alloc.monitor.publications import RESULTS_PATIENCE_SECONDS
from stream_alloc.monitor.view import View
from stream_alloc.presentation.axis import axis
from stream_alloc.presentation.differences import signed, signed_span
from stream_alloc.reports import answer, commentary, figures, of_status
from tests.monitor.trials import START, Watcher, drifting_trial, heartbeat, overall, publication
from tests.support import events as e

PRESSURE = {"range": [60, 220], "better": "lower", "label": "pressure", "unit": "mmHg"}
TWO = {"treatments": ["a", "b"]}
DESIGN = e.experiment(edition=2, outcome=PRESSURE, covariates=e.GROUPS)


def pressure(rng, given):
    level = 150 - given["batch"] - (12 if given["treatment"] == "b" else 0)
    return None if rng.random() < 0.1 else min(220, max(60, rng.gauss(level, 15)))


def watching(design, engine, outputs):
    return Watcher(design, outputs).read_published(publication(engine))


def report(watcher):
    return View(watcher.seen, blind=False).report(is_ready=True)


def rows(watcher):
    return {row["treatment"]: row for row in overall(watcher)["rows"]}


@pytest.fixture(scope="module")
def trial():
    """The outputs of eight batches, the records published after them, and the results."""
    engine, outputs = drifting_trial(DESIGN, 0, 8, 60, pressure)
    return outputs, publication(engine), engine.results()


@pytest.mark.parametrize("edition", [1, 2])
def test_it_shows_the_figures_and_sentences_of_the_results_before_and_after_the_finish(edition):
    outcome = {"range": [60, 220], "better": "lower", "deadline": 1}
    design = e.experiment(edition=edition, outcome=outcome)
    engine, outputs = drifting_trial(design, 0, 8, 60, pressure, delay=0)
    stages = {"interval": []}
    if edition == 2:
        stages["final_interval"] = [e.finish("f"), e.boundary("last")]
    for quoted, events in stages.items():
        outputs += e.handle_all(engine, events)
        watcher, results = watching(design, engine, outputs), engine.results()
        shown = overall(watcher)
        assert shown["final"] == (quoted == "final_interval")
        assert shown["headline"] == answer.headline(results) == "Give everyone “b”"
        assert shown["points"] == [each._asdict() for each in answer.points(design, results)]
        assert set(commentary.about_the_method(design, results)) < set(shown["notes"])
        for expected in figures.overall(results):
            row = rows(watcher)[expected["treatment"]]
            assert row["verdict"] == expected["verdict"]
            assert row["shown"]["interval"] == signed_span(expected[quoted])
            assert [row["shown"]["bar"][end] for end in ("low", "high")] == expected[quoted]


def test_statuses_alone_give_no_estimate(trial):
    outputs, records, _ = trial
    for watcher in (Watcher(DESIGN), Watcher(DESIGN, outputs)):
        shown = overall(watcher)
        assert (shown["headline"], shown["as_of"]) == ("There are no results yet", None)
        assert {(row["difference"], row["chance_of_best"]) for row in shown["rows"]} == {
            (None, None)
        }
    with_results = overall(watcher.read_published(records))
    assert with_results.keys() == shown.keys() and with_results["as_of"]["batch"] == 9


def test_before_any_outcome_it_says_so():
    engine = Engine(DESIGN, e.SECRET)
    watcher = watching(
        DESIGN, engine, e.handle_all(engine, [e.arrival(1, group="x"), e.boundary(1)])
    )
    assert "cannot yet compare" in overall(watcher)["headline"]
    assert rows(watcher)["b"]["shown"]["verdict"] == "cannot tell"


@pytest.mark.parametrize("first", ["status", "control"])
def test_an_earlier_seasons_results_go_as_soon_as_either_topic_tells_of_the_restart(first):
    engine, outputs = drifting_trial(DESIGN, 0, 4, 60, pressure)
    watcher = watching(DESIGN, engine, outputs)
    assert rows(watcher)["b"]["difference"]
    watcher.read(*e.of_type(engine.handle(e.restart("r")), first))
    shown = overall(watcher)
    assert "no results yet since the experiment was restarted" in shown["headline"]
    assert rows(watcher)["b"]["difference"] is None and not shown["history"]["batches"]
    shown = overall(watcher.read_published(publication(engine)))
    assert shown["as_of"] and "only season 2 of 2" in " ".join(shown["notes"])


def test_a_welfare_that_weighs_risk_decides_the_verdict():
    def value(rng, given):
        return rng.uniform(0.1, 0.9) if given["treatment"] == "a" else rng.uniform(0.4, 0.6)

    design = e.experiment(edition=2, welfare={"kind": "mean_variance", "risk_aversion": 8}, **TWO)
    engine, outputs = drifting_trial(design, 0, 6, 60, value)
    row, [expected] = (
        rows(watching(design, engine, outputs))["b"],
        figures.overall(engine.results()),
    )
    assert row["interval"][0] < 0 < row["interval"][1]
    assert row["verdict"] == "better" and row["chance_of_best"] > 0.99
    assert row["welfare"] == expected["welfare"]
    assert row["shown"]["bar"]["point"] == expected["welfare"]["difference"]


def test_an_added_treatment_gets_a_row_and_a_withdrawal_shows_before_the_next_results():
    design = e.experiment(edition=2, treatments=["a", "c"])
    wider = e.definition(edition=2, treatments=["a", "c", "b"])
    between = {3: [e.amend("v2", wider)]}
    engine, outputs = drifting_trial(design, 0, 8, 60, lambda rng, _: rng.random(), between=between)
    watcher = watching(design, engine, outputs)
    watcher.read(*e.of_type(engine.handle(e.withdraw("w", "c")), "control"))
    assert [name for name, row in rows(watcher).items() if row["withdrawn"]] == ["c"]
    found = rows(watcher.read_published(publication(engine)))
    assert found["b"]["interval"] and found["c"]["chance_of_best"] is None
    assert found["a"]["chance_of_best"] + found["b"]["chance_of_best"] == approx(1)
    from_the_later_file = watching(Experiment.model_validate(wider), engine, [])
    assert rows(from_the_later_file)["b"] == found["b"]


def test_the_chances_of_being_best_allow_for_the_shared_control():
    def difference(value):
        return Uncertainty(value, 2**0.5, degrees_of_freedom=100, size=100, control_share=0.5)

    alike = chances_of_best(DESIGN, {"b": difference(0), "c": difference(0)}, [])
    assert alike == approx(dict.fromkeys("abc", 1 / 3))
    higher_pressure = chances_of_best(DESIGN, {"b": difference(2)}, ["c"])
    assert higher_pressure["b"] == approx(ndtr(-(2**0.5)), abs=1e-3)


def test_a_treatment_that_came_back_is_marked():
    design = e.experiment(edition=2)
    engine, outputs = drifting_trial(design, 0, 3, 150, lambda _, it: it["treatment"] == "c")
    outputs += engine.handle(e.withdraw("w", "c"))
    page = View(watching(design, engine, outputs).seen, blind=False).page(START, "", 1)
    states = [cell["shown"]["state_in_words"] for cell in page["bins"][0]["treatments"]]
    assert states == ["returned", "returned", "withdrawn"]
    assert [each["returned_bins"] for each in page["treatments"]] == [1, 1, 0]
    assert page["overall"]["headline"] == "“c” was ahead, but is withdrawn"
    assert "marked “returned”" in " ".join(page["overall"]["notes"])
    report = of_status.findings(design, engine.status(), is_partial=False)
    assert "“a” and “b”" in report.summary[-1]


def test_a_long_history_is_thinned_evenly_and_the_shares_follow_the_allocation():
    design, between = e.experiment(**TWO), {100: [e.withdraw("w", "b")]}
    engine, outputs = drifting_trial(
        design, 0, 200, 2, lambda rng, _: rng.random(), between=between
    )
    watcher = watching(design, engine, outputs)
    history = overall(watcher)["history"]
    steps, [line] = history["allocation"], history["differences"]
    assert MOST_POINTS / 2 <= len(history["batches"]) == len(line["bars"]) <= MOST_POINTS
    assert line["bars"][-1] == rows(watcher)["b"]["shown"]["bar"]
    assert (steps[0]["after"], steps[-1]["to"]) == (0, 200)
    assert max(step["to"] - step["after"] for step in steps) <= 8
    assert steps[1]["shares"] == [0.5, 0.5] and steps[-1]["shares"] == [1, 0]


def test_of_many_treatments_only_the_most_promising_get_a_line():
    def value(rng, given):
        return rng.uniform(0, 0.1) + "abcdefghi".index(given["treatment"]) / 10

    design = e.experiment(edition=2, treatments=list("abcdefghi"), outcome={"deadline": 0})
    history = overall(watching(design, *drifting_trial(design, 0, 2, 180, value, delay=0)))[
        "history"
    ]
    assert [line["treatment"] for line in history["differences"]] == list("defghi")
    assert "6 most promising" in history["note"]


def test_results_in_several_parts_are_joined(trial, monkeypatch):
    outputs, records, results = trial
    monkeypatch.setattr(published, "MOST_RECORD_BYTES", 6000)
    parts = published.records_of(results, json.loads(dict(records)[b"trend"]))
    watcher = Watcher(DESIGN, outputs).read_published(parts)
    assert len(parts) > 2 and not watcher.warnings()
    whole = Watcher(DESIGN, outputs).read_published(records)
    assert overall(watcher) == overall(whole) and report(watcher) == report(whole)
    assert b"could not be read" not in report(whole)
    assert b"could not be read" in report(watcher.read_published(parts[1:]))


def test_a_trend_is_shown_only_with_the_results_that_it_was_published_with(trial):
    outputs, records, _ = trial
    watcher = Watcher(DESIGN, outputs).read_published(records)
    before = overall(watcher)
    other = publication(drifting_trial(DESIGN, 1, 3, 60, pressure)[0])
    assert overall(watcher.read_published(other[:-1])) == before
    shown = overall(watcher.read_published(records[-1:]))
    assert shown["headline"] == before["headline"] and not shown["history"]["batches"]


def test_unreadable_and_foreign_records_are_counted_and_change_nothing(trial):
    outputs, records, _ = trial
    watcher = Watcher(DESIGN, outputs).read_published(records)
    before = overall(watcher)
    bodies = [b"", b"\xff", b"[]", b"{}", b"[" * 100_000]
    wrong = [(key, body) for key in (b"results", b"trend", b"") for body in bodies]
    for changes in ({"name": "other"}, {"control": "b"}, {"treatments": ["a", "p", "q"]}):
        engine, _ = drifting_trial(e.experiment(edition=2, **changes), 0, 2, 9, lambda *_: 1)
        wrong.append(publication(engine)[-1])
    wrong.append(publication(engine)[-2])
    assert overall(watcher.read_published(wrong)) == before
    assert "do not fit this experiment: 19." in watcher.warnings()["unreadable_events"]


def places(value):
    """Each container and key within some JSON."""
    for key, each in value.items() if isinstance(value, dict) else enumerate(value):
        yield value, key
        if isinstance(each, dict | list):
            yield from places(each)


def test_odd_figures_in_the_results_never_break_the_page(trial):
    outputs, records, _ = trial
    watcher, rng = Watcher(DESIGN, outputs[-3:]), random.Random(0)
    odd = {int: [0, -1, 10**6, 10**400], float: [0.0, 1.7e308, -1.7e308, 5e-324, None]}
    odd |= {list: [[], [1.0], None], str: ["", "a", None], dict: [{}, None]}
    for _ in range(300):
        spoilt = {key: json.loads(body) for key, body in records}
        del spoilt[b"results"]["comparisons"][2:]
        for container, key in rng.sample(list(places(spoilt)), 3):
            container[key] = rng.choice(odd.get(type(container[key]), [None]))
        watcher.read_published((key, json.dumps(body).encode()) for key, body in spoilt.items())
        json.dumps(overall(watcher), allow_nan=False)
        if watcher.seen.current_publication:
            assert report(watcher)
    assert 30 < watcher.seen.unreadable < 450


@pytest.mark.parametrize("blind", [False, True])
def test_a_reporter_that_is_dead_or_behind_raises_an_alarm(trial, blind):
    def is_stale_at(seconds, open_batch):
        watcher.read(heartbeat(START + seconds, batch=open_batch))
        return "results_stale" in watcher.warnings(START + seconds, blind)

    watcher, wait = Watcher(DESIGN), RESULTS_PATIENCE_SECONDS
    assert not is_stale_at(0, 1) and not is_stale_at(10 * wait, 1), "no batch has closed"
    assert not is_stale_at(11 * wait, 9) and not is_stale_at(12 * wait - 1, 9)
    assert is_stale_at(12 * wait + 1, 9)
    watcher.read_published(trial[1])
    assert not is_stale_at(20 * wait, 9), "the results cover every closed batch"
    # Batches that go on closing do not put the alarm off.
    alarms = [is_stale_at((21 + 0.4 * step) * wait, 10 + step) for step in range(8)]
    assert alarms == [False] * 3 + [True] * 5


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([-0.31, 0.1], ["-0.3", "-0.2", "-0.1", "0", "+0.1"]),
        ([0, None, 12_000], ["0", "+5,000", "+10,000"]),
        ([100, 100.9], ["+100", "+101"]),
        ([3, 3], None),
        ([], None),
    ],
)
def test_an_axis_has_round_and_distinct_ticks(values, labels):
    found = axis(values, signed)
    assert (found and [tick["label"] for tick in found["ticks"]]) == labels
