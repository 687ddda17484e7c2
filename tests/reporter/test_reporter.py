"""A reporter that follows a log gives what one that reads it all at once does, with less work."""

import json
from contextlib import closing

import pytest

from stream_alloc import Engine, UserError
from stream_alloc.analysis import published, sums
from stream_alloc.analysis.results import SeasonAnalysis
from stream_alloc.log.subjects import Subject
from stream_alloc.record.folder import FolderRecord
from stream_alloc.reporter import reporter as reporter_module
from stream_alloc.reporter.reporter import Reporter
from tests.support import events as e
from tests.support.messy_feed import messy_definition, messy_feed
from tests.support.reporting import joined, without_stamps
from tests.support.trials import Trial, find


def coin(treatment, covariates, batch, rng):
    return float(rng.random() < {"a": 0.4, "b": 0.5}[treatment])


def in_groups(rng):
    return {"group": rng.choice("xyz")}


def trend_in(records):
    return json.loads(dict(records)[b"trend"])


@pytest.fixture
def trial():
    return Trial(coin, covariates=e.GROUPS).run(10, 60, in_groups)


@pytest.mark.parametrize("seed", range(12))
def test_following_a_messy_log_gives_the_results_of_reading_it_once(seed):
    table = messy_definition(seed)
    experiment, events = e.Experiment.model_validate(table), messy_feed(seed, 500, table, 0.05)
    following, once = Engine(experiment, e.SECRET), Engine(experiment, e.SECRET)
    for start in range(0, len(events), 25):
        e.handle_all(following, events[start : start + 25])
        following.results()
    e.handle_all(once, events)
    for season in range(1, once.results()["seasons"] + 1):
        assert following.results(season=season) == once.results(season=season)


def test_a_corrected_typing_error_leaves_no_trace():
    def measured(treatment, covariates, batch, rng):
        return rng.gauss(120, 10)

    design = {
        "elimination": {"rule": "asymptotic"},
        "outcome": {"deadline": 1, "missing": "ignore"},
    }
    clean, mistyped = (Trial(measured, **design).run(4, 50) for _ in range(2))
    before = clean.comparison()
    mistyped.send(e.correction("s3", "typo", 1e12))
    assert abs(mistyped.comparison()["difference"]) > 1e9
    mistyped.send(e.correction("s3", "mended", clean.rows[3]["outcome"]))
    assert mistyped.comparison() == before


def test_only_new_batches_and_corrected_ones_are_summed(monkeypatch):
    trial, read = Trial(coin).run(20, 30), []
    trial.engine.results()
    settle = Subject.settle
    monkeypatch.setattr(
        Subject, "settle", lambda s, *rest: (read.append(s.batch), settle(s, *rest))
    )
    trial.send(e.exclude("s100"))
    trial.run(1, 30)
    flow = trial.engine.results()["flow"]["treatments"]
    assert sorted(read) == [4] * 30 + [21] * 30
    assert sum(each["analysed"] for each in flow.values()) == 21 * 30 - 1


@pytest.mark.parametrize("method", ["turns", "thompson"])
def test_a_later_look_reads_only_the_new_sums_until_one_is_corrected(method, monkeypatch):
    def mostly_two(rng):  # the rare group is pooled at first, and then stands alone
        return {"group": rng.choices("xyz", (10, 10, 1))[0]}

    trial = Trial(coin, covariates=e.GROUPS, allocation={"method": method})
    read, decode = [], sums._decode_strata
    for _ in range(12):
        results = trial.run(1, 60, mostly_two).engine.results()
        assert results == Reporter(trial.engine._record).results()
    monkeypatch.setattr(sums, "_decode_strata", lambda body: read.append(body) or decode(body))
    trial.run(1, 60, mostly_two).engine.results()
    assert 0 < len(read) <= 2 * 3
    trial.send(e.correction("s0", "typing", 0.5))
    assert trial.engine.results() == Reporter(trial.engine._record).results()


def test_a_publication_is_the_results_and_is_made_only_when_there_is_news(trial):
    reporter = Reporter(trial.engine._record)
    first = joined(reporter.publication())
    assert without_stamps(first) == trial.engine.results()
    assert (first["as_of"]["batch"], first["parts"]) == (11, 0)
    assert reporter.publication() == []
    trial.send(e.correction("s0", "c", 1 - trial.rows[0]["outcome"]))
    corrected = joined(reporter.publication())
    assert find(corrected) == trial.comparison() != find(first)


def test_large_results_are_split_among_keys(trial, monkeypatch):
    monkeypatch.setattr(published, "MOST_RECORD_BYTES", 2500)
    for number in range(40):
        trial.send(e.exclude(f"s{number}"))
    records = Reporter(trial.engine._record).publication()
    assert records[-1][0] == b"results" and joined(records)["parts"] == len(records) - 2 > 1
    assert max(len(value) for key, value in records if key != b"trend") < 2700
    assert without_stamps(joined(records)) == trial.engine.results()


def test_the_trend_has_what_the_results_were_after_each_batch():
    trial, then = Trial(coin), {}
    for batch in range(1, 7):
        row = trial.run(1, 50).comparison()
        then[batch] = {"b": {k: row[k] for k in ("difference", "interval", "final_interval")}}
    trend = trend_in(Reporter(trial.engine._record).publication())
    assert {point["batch"]: point["differences"] for point in trend["differences"]} == then
    totals = [(point["batch"], sum(point["assigned"].values())) for point in trend["allocation"]]
    assert totals == [(batch, 50 * batch) for batch in range(7)]
    assert sum(trend["chances_of_best"].values()) == pytest.approx(1)
    leader = max(trend["chances_of_best"], key=trend["chances_of_best"].get)
    assert leader == ("b" if row["difference"] > 0 else "a")


def test_a_long_trend_is_thinned_and_ends_with_the_last_batch():
    trend = trend_in(Reporter(Trial(coin).run(171, 2).engine._record).publication())
    batches = [point["batch"] for point in trend["differences"]]
    assert batches == [*range(4, 171, 4), 171]


def test_targeting_is_worked_out_less_often_but_never_for_the_wrong_treatments(trial, monkeypatch):
    calls, targeting = [], SeasonAnalysis.targeting
    monkeypatch.setattr(SeasonAnalysis, "targeting", lambda s: calls.append(1) or targeting(s))
    monkeypatch.setattr(reporter_module, "_TARGETING_REST", 1e9)
    reporter = Reporter(trial.engine._record)
    reporter.publication()
    trial.run(1, 60, in_groups)
    as_of = joined(reporter.publication())["as_of"]
    assert (as_of["batch"], as_of["targeting_batch"], len(calls)) == (12, 11, 1)
    trial.send(e.withdraw("w", "b"))
    assert "withdrawn" in joined(reporter.publication())["targeting"]["note"]


def test_targeting_that_was_put_off_is_published_once_it_is_due(trial, monkeypatch):
    monkeypatch.setattr(reporter_module, "_TARGETING_REST", 1e3)
    reporter = Reporter(trial.engine._record)
    reporter.publication()
    trial.run(1, 60, in_groups)
    reporter.publication()
    assert reporter.publication() == []
    monkeypatch.setattr(reporter_module.time, "monotonic", lambda: 1e12)
    assert without_stamps(joined(reporter.publication())) == trial.engine.results()


def test_an_interrupted_replay_begins_again(trial, monkeypatch):
    expected = Reporter(trial.engine._record).results()
    with monkeypatch.context() as patch:
        patch.setattr("stream_alloc.log.seasons.Season.note_change", interrupt)
        with pytest.raises(KeyboardInterrupt):
            trial.engine.results()
    assert trial.engine.results() == expected


def interrupt(*_):
    raise KeyboardInterrupt


def test_a_folder_that_was_replaced_is_not_taken_for_the_same_log(tmp_path):
    experiment = e.experiment(edition=2)

    def begin(folder, subjects):
        with Engine(experiment, e.SECRET, folder) as engine:
            e.handle_all(engine, map(e.arrival, subjects))

    begin(tmp_path / "state", "ab")
    with closing(Reporter(FolderRecord(tmp_path / "state", experiment, e.SECRET))) as reporter:
        assert reporter.results()["flow"]["assigned"] == 2
        (tmp_path / "state").rename(tmp_path / "old")
        begin(tmp_path / "state", "cdefg")
        with pytest.raises(UserError, match="was replaced"):
            reporter.results()
        assert reporter.results()["flow"]["assigned"] == 5
