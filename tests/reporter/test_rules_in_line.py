"""Guardrails and `[stopping]` in an `Engine`, in a folder and under `run`."""

import json
import random

import pytest

from stream_alloc import Engine, Experiment
from stream_alloc.reports import of_results
from tests.http.servers import in_folder, serving
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.site import eventually, write_experiment

CRASH = {"better": "lower", "combine": "max", "missing": 0, "guardrail": "withdraw"}


def table_of(crash=CRASH, **changes):
    outcome = {"deadline": 1, "missing": 0}
    design = {"edition": 2, "treatments": ["old", "new"], "outcome": outcome}
    return e.definition(**design | {"outcomes": crash and {"crash": crash}} | changes)


class App:
    """The new treatment sells more, and crashes for `crashes` of its subjects."""

    def __init__(self, table=None, state=None):
        self.table, self.rng = table or table_of(), random.Random(1)
        self.engine = Engine(Experiment.model_validate(self.table), e.SECRET, state)
        self.events, self.outputs, self.crashed, self.subjects, self.batch = [], [], [], 0, 0

    def send(self, event):
        self.events.append(event)
        self.outputs += (outputs := self.engine.handle(event))
        return outputs

    def run(self, batches, crashes=0.4, size=100, sales=(0.3, 0.5)):
        for _ in range(batches):
            for _ in range(size):
                self.subjects += 1
                is_new = self.send(e.arrival(self.subjects))[0].get("treatment") == "new"
                if self.rng.random() < sales[is_new]:
                    self.send(e.outcome(self.subjects, 1))
                if crashes and self.rng.random() < (crashes if is_new else 0.02):
                    self.send(e.outcome(self.subjects, 1, name="crash", id="c"))
                    self.crashed.append(self.subjects)
            self.batch += 1
            self.send(e.boundary(self.batch))
        return self

    def actions(self, action="withdraw"):
        return [each for each in e.of_type(self.outputs, "control") if each["action"] == action]

    def headline(self):
        experiment = Experiment.model_validate(self.table)
        return of_results.findings(experiment, self.engine.results()).headline


def guardrail_cautions(results):
    return [each["message"] for each in results["cautions"] if each["kind"] == "guardrail"]


def test_a_harmful_treatment_is_withdrawn_at_its_deadline_and_only_once():
    app = App().run(1, size=400)
    assert app.actions() == []
    [withdrawal] = app.run(3).actions()
    assert (withdrawal["treatment"], withdrawal["batch"]) == ("new", 3)
    assert withdrawal["reason"].startswith("guardrail: mean crash was 3")
    assert "higher with “new” than with “old”, up to batch 1. The evidence" in withdrawal["reason"]
    later = [each for each in e.of_type(app.outputs, "assignment") if each["batch"] > 2]
    assert {each["treatment"] for each in later} == {"old"}

    results = app.engine.results()
    assert results["ranking"][0] == "new" and results["ship"] == {"treatment": "old"}
    assert guardrail_cautions(results)[0].endswith("It is withdrawn.")
    assert app.headline() == "“new” was ahead, but is withdrawn: it does harm on “crash”"


def test_a_comparison_that_a_rule_stopped_gets_no_narrower_interval_at_the_end():
    app = App().run(4)
    app.send(e.finish("end"))
    results = app.run(1, size=0).engine.results()
    for [row] in (results["comparisons"], results["outcomes"]["crash"]["comparisons"]):
        assert row["stopped_early"] and row["final_interval"] == row["interval"] is not None


def test_after_a_reinstatement_only_new_harm_withdraws_again():
    app = App().run(2, size=200)
    app.send(e.reinstate("mended", "new"))
    assert len(app.run(3, crashes=0.02).actions()) == 1
    results = app.engine.results()
    assert [each["reinstated"] for each in results["guardrails"]] == [True]
    assert results["ship"] == {"treatment": "old"} and results["withdrawn"] == []
    first, second = app.run(6, crashes=0.8).actions()
    assert first["control_id"] != second["control_id"]


def test_a_warning_withdraws_nothing_and_goes_if_its_evidence_is_corrected():
    app = App(table_of(CRASH | {"guardrail": "warn"})).run(6)
    results = app.engine.results()
    assert app.actions() == [] and results["best"] == "new"
    assert results["ship"] == {"treatment": "old"}
    assert "It is not withdrawn" in guardrail_cautions(results)[0]
    assert app.headline() == "“new” is ahead, but was shown to do harm on “crash”"
    for subject in app.crashed:
        app.send(e.correction(subject, "a false alarm", 0, name="crash"))
    results = app.engine.results()
    assert results["guardrails"] == [] and results["ship"] == {"treatment": "new"}


def test_the_advice_is_not_settled_before_a_guardrail_has_seen_anyone():
    results = (
        App(table_of(CRASH | {"deadline": 5})).run(3, size=300, sales=(0.2, 0.6)).engine.results()
    )
    assert results["ship"] == {"treatment": "new"} and not results["advice"]["settled"]
    assert "the guardrail on “crash” has not yet seen any" in results["advice"]["reason"]


def test_the_advice_tells_of_harm_that_is_too_slight_for_the_guardrails_test():
    app = App(table_of(elimination={"error": 1e-30})).run(1, size=400)
    app.send(e.finish("end"))
    results = app.run(1, size=0).engine.results()
    assert results["guardrails"] == [] and not results["advice"]["settled"]
    assert "“new” looks worse than “old” on “crash”" in results["advice"]["reason"]


def test_the_last_treatment_is_never_withdrawn():
    app = App().run(1, size=400)
    app.send(e.withdraw("no stock", "old"))
    assert len(app.run(2).actions()) == 1 and e.reasons(app.outputs) == []
    assert app.engine.results()["ship"] is None
    app.send(e.reinstate("in stock", "old"))
    assert app.actions()[-1]["treatment"] == "new"


def test_a_guardrail_still_acts_after_a_ship():
    app = App(table_of(CRASH | {"deadline": 3})).run(1, size=400)
    app.send(e.ship("v1", "new", everyone=True))
    assert app.run(1, size=0).actions() == []
    assert len(app.run(1, size=0).actions()) == 1
    assert app.engine.look_up(app.crashed[-1])["give"] == "old"


def test_an_amendment_can_add_a_guardrail_which_judges_only_later_subjects():
    app = App(table_of(None)).run(2, crashes=0, sales=(0.3, 0.3))
    app.send(e.amend("guard", table_of()))
    assert len(app.run(2, size=400).actions()) == 1
    [row] = app.engine.results()["outcomes"]["crash"]["comparisons"]
    assert row["subjects"] == 400 and row["basis"]["first_batch"] == 3


def test_a_guardrail_says_when_its_outcomes_come_too_late():
    app = App().run(3, crashes=0)
    for subject in range(1, 30):
        app.send(e.outcome(subject, 1, name="crash", id="c"))
    [caution] = app.engine.results()["cautions"]
    assert caution["kind"] == "late_outcomes" and "For 29 subjects, “crash”" in caution["message"]


def test_enrolment_ends_at_a_boundary_and_no_follow_up_is_cut_short():
    app = App(table_of(None, stopping={"subjects": 150})).run(2, crashes=0, sales=(0, 0))
    [finish] = app.actions("finish")
    assert finish["reason"] == "stopping.subjects is 150, and 200 have been enrolled"
    assert e.reasons(app.send(e.arrival("one more"))) == ["finished"]
    assert app.send(e.outcome(200, 1)) == [] and not app.engine.results()["final"]
    results = app.run(1, size=0).engine.results()
    assert results["final"] and results["flow"]["late_outcomes"] == 0
    assert [each["batch"] for each in results["interventions"]] == [3]


def test_a_loser_is_withdrawn_overall():
    table = table_of(None, stopping={"drop_losers": True}, elimination={"error": 0.01})
    [withdrawal] = App(table).run(8, crashes=0, sales=(0.6, 0.3)).actions()
    assert withdrawal["treatment"] == "new"
    assert withdrawal["reason"].startswith("drop_losers: mean outcome was")


@pytest.fixture
def story():
    app = App(table_of(stopping={"subjects": 500})).run(3)
    app.send(e.reinstate("mended", "new"))
    assert len(app.run(4).actions()) == 2 and app.actions("finish")
    assert e.reasons(app.send(e.amend("too late", app.table, restart=True)))
    return app


def test_a_folder_acts_alike_however_often_it_is_opened(story, tmp_path):
    experiment, outputs = Experiment.model_validate(story.table), []
    for start in range(0, len(story.events), 450):
        with Engine(experiment, e.SECRET, tmp_path / "state") as engine:
            outputs += e.handle_all(engine, story.events[start : start + 450])
    assert outputs == story.outputs


def test_run_acts_alike_in_the_middle_of_a_file(story, tmp_path, monkeypatch):
    monkeypatch.setenv("STREAM_ALLOC_SECRET", e.SECRET)
    file, events = write_experiment(tmp_path / "trial.toml", **story.table), tmp_path / "in.jsonl"
    events.write_text("\n".join(map(json.dumps, story.events)))
    state, copy = ("--state", tmp_path / "state"), ("--state", tmp_path / "copy")
    for place in ((), state):
        printed = list(map(json.loads, invoke("run", file, events, *place).splitlines()))
        for kind in ("assignment", "control", "status", "rejection"):
            assert e.of_type(printed, kind) == e.of_type(story.outputs, kind)
    invoke("copy", file, *state, "--to-state", copy[1])
    for place in (state, copy):
        invoke("audit", file, *place)


def test_a_server_sends_its_reporters_withdrawal(tmp_path):
    app = App().run(2, size=200)
    address = in_folder(Experiment.model_validate(app.table), tmp_path / "state")
    with serving(address) as server:
        with address.open().writing() as writer:
            writer.record([json.dumps(each).encode() for each in app.events])
        [withdrawn] = eventually(lambda: server.get("results").body["withdrawn"])
    assert withdrawn["reason"] == app.actions()[0]["reason"]
