"""An experiment begins in a state folder, and moves to Kafka."""

import json

import pytest

from stream_alloc import UserError
from stream_alloc.transfer import kafka_stages, kafka_target, passages
from tests.folders.erasing import ERASED, assert_no_trace, erasure_events
from tests.folders.trials import (
    FolderTrial,
    any_definition,
    cut_off,
    enrol,
    send_messy_feed,
    treatments_in,
)
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.site import Monitor

pytestmark = pytest.mark.usefixtures("secret")


@pytest.fixture
def secret(monkeypatch):
    monkeypatch.setenv("STREAM_ALLOC_SECRET", e.SECRET)
    monkeypatch.setattr(passages, "_ITEMS_A_PASSAGE", 70)


@pytest.fixture
def new_trial(new_site, tmp_path):
    def make(**changes):
        changes.pop("name", None)
        site = new_site(**{"edition": 2, "covariates": e.GROUPS} | changes)
        trial = FolderTrial(tmp_path, name=site.name, secret=e.SECRET, **changes)
        return site, trial

    return make


def on_kafka(site, command, *words, code=0):
    return invoke(command, site.file, *words, "--broker", site.broker, code=code)


def assert_same_results(site, trial):
    assert json.loads(on_kafka(site, "results", "--json")) == trial.results()
    assert "Passed" in on_kafka(site, "audit")


def test_a_trial_moves_and_goes_on_under_two_workers(new_trial):
    site, trial = new_trial(allocation={"method": "thompson"})
    four = e.definition(**trial.design | {"treatments": [*"abcd"]})
    with trial.engine() as engine:
        given = enrol(engine, range(150))
        e.handle_all(engine, [e.amend("more", four), e.withdraw("w", "a"), e.exclude("s3")])
        given |= enrol(engine, range(150, 290))
        e.handle_all(engine, [e.arrival("open", group="x"), e.outcome("early", 1), "not JSON"])
    trial("backup", twin := trial.folder / "twin")
    trial("copy", "--to-broker", site.broker)
    assert_same_results(site, trial)
    assert on_kafka(site, "export") == trial("export")
    published = len(site.all_records("assignments"))

    workers = [site.start(), site.start()]
    for worker in workers:
        worker.ready()
    site.caught_up()
    assert len(site.all_records("assignments")) == published
    # One new subject in each bin, since Kafka keeps no order between partitions.
    later = [e.arrival(subject, group="xyz"[int(subject[1:]) % 3]) for subject in given]
    later += [e.arrival(name, group=group) for name, group in (("early", "y"), ("new", "z"))]
    later += [e.outcome("open", 1), e.boundary("b19"), e.withdraw("w2", "d"), e.boundary("next")]
    site.send(*later)
    site.caught_up()
    answers = treatments_in(site.events("assignments"))  # this refuses two that differ
    assert answers.items() >= (given | treatments_in(trial.send(later, twin))).items()
    assert len(site.all_records("assignments")) == published + len(given) + 2
    assert json.loads(on_kafka(site, "results", "--json")) == trial.results(twin)
    assert "Passed" in on_kafka(site, "audit")
    state = json.loads(Monitor(site).ready().page("/state")[1])
    assert state["batch"] == 16 and not state["warnings"]
    with pytest.raises(UserError, match="has moved to Kafka"):
        trial.engine()

    (table := trial.folder / "table.csv").write_text("subject,value\ns1,0.9\n")
    assert "1 correction" in on_kafka(site, "send", table, "--type", "outcome", "--correct")


@pytest.mark.parametrize("seed", range(4))
def test_any_log_has_the_same_results_after_a_move(new_trial, seed):
    site, trial = new_trial(**any_definition(seed))
    given = treatments_in(send_messy_feed(trial, seed))
    trial("copy", "--to-broker", site.broker, "--partitions", seed + 1)
    assert treatments_in(site.events("assignments")) == given
    assert_same_results(site, trial)


def test_a_copy_that_is_cut_off_is_of_no_use_until_it_is_run_again(new_trial):
    site, trial = new_trial(edition=1)
    given = trial.enrol(range(100))
    for owner, step, calls in (
        (kafka_stages.KafkaStages, "records_for", 2),
        (kafka_target, "fence_log", 0),
    ):
        with cut_off(owner, step, calls):
            trial("copy", "--to-broker", site.broker)
        worker = site.start()
        assert worker.exit_code() == 2 and "that copy was cut off" in worker.log
        with pytest.raises(UserError, match="takes no events"):
            trial.engine()
    trial("copy", "--to-broker", site.broker)
    assert_same_results(site, trial)
    site.start()
    site.send(*(e.arrival(f"s{number}", group="xyz"[number % 3]) for number in range(101)))
    assert treatments_in(site.events("assignments", 101)).items() > given.items()


def test_topics_that_are_in_use_are_refused(new_trial):
    site, trial = new_trial()
    trial.enrol(range(5))
    site.create_topics().send(e.arrival("s", group="x"))
    assert "already holds events" in trial("copy", "--to-broker", site.broker, code=2)
    assert len(trial.enrol(range(6))) == 6


def test_no_topic_holds_an_erased_id(new_trial):
    site, trial = new_trial(outcome={"combine": "sum", "range": [0, 1]})
    more = e.definition(**trial.design | {"expected_subjects": 500})
    amendment = e.amend("more", more, reason=f"asked for by {ERASED[0]}")
    given = treatments_in(trial.send([*erasure_events(), amendment]))
    (ids := trial.folder / "ids").write_text("\n".join(ERASED))
    trial("copy", "--to-broker", site.broker, "--erase", ids)
    topics = [each for each in site.producer.list_topics().topics if each.startswith(site.name)]
    records = [record for each in topics for record in site.all_records(each.partition(".")[2])]
    assert_no_trace(b"\n".join((each.key() or b"") + each.value() for each in records))
    kept = {subject: given[subject] for subject in given.keys() - set(ERASED)}
    assert treatments_in(site.events("assignments")).items() > kept.items()
    assert "Passed" in on_kafka(site, "audit")
