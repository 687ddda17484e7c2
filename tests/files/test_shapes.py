"""Tables that are not simply one row for each new subject, as `send` and `run` take them."""

import csv
import io
import json
from pathlib import Path

import openpyxl
import pandas as pd
import pyreadstat
import pytest

from stream_alloc import Experiment
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.logs import begin_in_format_2
from tests.support.site import write_experiment
from tests.support.transcript import transcript

SEX = {"sex": {"levels": ["f", "m"]}}
WIDE = {"range": [0, 400], "better": "lower", "deadline": 1, "missing": "ignore"}


class Clinic:
    """An experiment in a state folder, to which tables are sent."""

    def __init__(self, folder, covariates=(), **outcome):
        self.folder, self.state = folder, folder / "state"
        design = {"treatments": ["old", "new"], "covariates": dict(covariates)}
        self.file = write_experiment(folder / "t.toml", edition=2, outcome=WIDE | outcome, **design)

    def send(self, table, *options, code=0):
        if isinstance(table, str):
            (path := self.folder / "table.csv").write_text(table)
            table = path
        said = transcript("send", self.file, table, "--state", self.state, *options, code=code)
        return said.replace(f"note: trial has begun as a new experiment in {self.state}\n", "")

    def refusal(self, table, *options):
        """What `send` says, which `run` says too, having sent nothing."""
        message = self.send(table, *options, code=2)
        path = self.folder / "table.csv" if isinstance(table, str) else table
        assert invoke("run", self.file, path, *options, code=2) == message
        return message

    def enrol(self, *subjects):
        self.send("\n".join(["subject", *subjects]))

    def exported(self, column):
        rows = csv.DictReader(io.StringIO(invoke("export", self.file, "--state", self.state)))
        return {row["subject"]: row[column] for row in rows}

    def outcomes(self):
        return {s: float(value) if value else None for s, value in self.exported("outcome").items()}


@pytest.fixture(autouse=True)
def secret(monkeypatch):
    monkeypatch.setenv("STREAM_ALLOC_SECRET", e.SECRET)


@pytest.mark.parametrize(
    ("column", "names"),
    [("treatment", "old new"), ("Test Group", "OLD New"), ("checkout_variant", "0 1")],
)
def test_a_finished_trial_is_not_randomised_again(tmp_path, column, names):
    clinic = Clinic(tmp_path, SEX)
    rows = [f"{n},{name},f,1" for n, name in enumerate(names.split() * 20)]
    table = "\n".join([f"subject,{column},sex,outcome", *rows])
    message = clinic.refusal(table)
    assert column in message and "stream-alloc replay" in message and not clinic.state.exists()
    assert "Sent 40 arrivals" in clinic.send(table, "--as-is")


@pytest.mark.parametrize("column", ["prior_treatment", "age group", "drug_allergy"])
def test_a_subjects_history_is_not_taken_for_this_trials_treatment(tmp_path, column):
    table = f"subject,sex,{column},outcome\n1,f,old,5\n2,m,new,6\n"
    assert Clinic(tmp_path, SEX).send(table).count("\n") == 1


def test_a_running_trials_own_list_may_hold_its_treatments(tmp_path):
    clinic = Clinic(tmp_path, SEX)
    clinic.send("subject,sex,group\n1,f,smokers\n2,m,others\n")
    rows = [f"{subject},f,{name}" for subject, name in clinic.exported("treatment").items()]
    assert "Sent 3 arrivals" in clinic.send("\n".join(["subject,sex,treatment", *rows, "3,f,"]))


VISITS = [[101, 1, 1, 162], [101, 2, None, 131], [102, 1, 2, 158], [102, 2, None, 149]]
EVENTS = {1: "baseline_arm_1", 2: "week_12_arm_1"}


@pytest.mark.parametrize("is_labelled", [False, True])
@pytest.mark.parametrize("where", ["=week_12_arm_1", "!=Baseline_arm_1"])
def test_one_visit_of_a_longitudinal_export_must_be_chosen(tmp_path, is_labelled, where):
    frame = pd.DataFrame(VISITS, columns=["record_id", "redcap_event_name", "sex", "sbp"])
    table = frame.assign(redcap_event_name=frame.redcap_event_name.map(EVENTS)).to_csv(index=False)
    if is_labelled:
        labels = {"redcap_event_name": EVENTS}
        pyreadstat.write_dta(frame, table := tmp_path / "t.dta", variable_value_labels=labels)
    clinic, options = Clinic(tmp_path, {"sex": {"levels": [1, 2]}}), ["--subject", "record_id"]
    message = clinic.refusal(table, *options, "--outcome", "sbp")
    assert "['101', '102']" in message and "--where COLUMN=VALUE (perhaps redcap_event" in message
    said = clinic.send(table, *options, "--outcome", "sbp", "--where", f"redcap_event_name{where}")
    assert "chose 2 of the 4 rows" in said and "2 rows given the sex from another row" in said
    assert "The others have ['baseline_arm_1']" in said
    assert clinic.outcomes() == {"101": 131, "102": 149}
    assert clinic.exported("bin") == {"101": "sex=1", "102": "sex=2"}


def test_a_row_that_is_only_repeated_is_no_doubt(tmp_path):
    said = Clinic(tmp_path, SEX).send("subject,sex,outcome\n1,f,\n1,F,5\n1,f,5\n")
    assert said.startswith("Sent 3 arrivals, 2 outcomes")


@pytest.mark.parametrize(
    ("where", "subjects"),
    [(["site=1,3"], "ac"), (["site=1.0,2", "note!="], "b"), (['note="late, ill"'], "b")],
)
def test_rows_are_chosen_by_any_of_some_values_and_by_every_option(tmp_path, where, subjects):
    clinic, options = Clinic(tmp_path), [f"--where={each}" for each in where]
    clinic.send('subject,site,note\na,1,\nb,2,"late, ill"\nc,3,x\n', "--type=arrival", *options)
    assert "".join(clinic.outcomes()) == subjects


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--where=site=4", "no row is left by --where site=4; that column has ['1', '2']"),
        ("--where=sight=1", "unknown column 'sight'"),
        ("--where=site", "is not COLUMN=VALUE"),
        ("--time=day", "row 3: day is empty"),
    ],
)
def test_a_mistaken_option_gets_one_message(tmp_path, option, message):
    assert message in Clinic(tmp_path).refusal("subject,site,day\na,1,1\nb,2,\n", option)


@pytest.mark.parametrize(
    "extra",
    [
        'Response ID,How was it?\n"{""ImportId"":""_recordId""}","{""ImportId"":""QID1""}"',
        "Antwort-ID,Wie war es?\n{'ImportId': 'responseId'},{'ImportId': 'QID1'}",
        "Response ID,On a scale of 0 to 1",
    ],
)
def test_a_surveys_further_header_rows_are_not_enrolled(tmp_path, extra):
    clinic, table = Clinic(tmp_path), f"ResponseId,Q1\n{extra}\nR_aaa,1\nR_bbb,0\n"
    said = clinic.send(table, "--subject", "ResponseId", "--type", "arrival")
    assert "skipped as part of the header" in said and set(clinic.outcomes()) == {"R_aaa", "R_bbb"}


def test_a_row_that_may_be_labels_is_asked_about(tmp_path):
    clinic = Clinic(tmp_path)
    assert "second header" in clinic.refusal("subject\nParticipant number\nP-1\nP-2\n")
    assert "Sent 2 arrivals" in clinic.send("subject\nAnn Lee\nBo Wu\n")


@pytest.mark.parametrize(
    "times",
    [
        ["2026-03-24", "2026-02-24", "2026-01-27"],
        ["24/03/2026 10:00", "24/03/2026 9:30", "27/01/2026 11:00"],
        ["2026-03-24T09:00-05:00", "2026-03-24T12:00Z", "2026-03-24T13:00+02:00"],
    ],
)
@pytest.mark.parametrize("is_named", [False, True])
def test_the_last_outcome_goes_by_the_named_time_or_else_by_the_rows(tmp_path, times, is_named):
    (clinic := Clinic(tmp_path, combine="last")).enrol("p1")
    rows = [f"p1,v{value},{time},{value}" for time, value in zip(times, (20, 45, 70), strict=True)]
    options = ["--time", "visit_date"] if is_named else []
    said = clinic.send("\n".join(["subject,id,visit_date,outcome", *rows]), *options)
    assert clinic.outcomes() == {"p1": 20 if is_named else 70}
    assert ("name it with --time (perhaps visit_date)" in said) != is_named


def test_outcomes_that_find_nobody_are_counted(tmp_path):
    clinic, table = Clinic(tmp_path), "subject,outcome\n1,0\n2,1\n3,0\n"
    assert "3 of the outcomes are for subjects who had not been enrolled" in clinic.send(table)
    clinic.enrol("4", "5")
    assert "1 of the outcomes are for" in clinic.send("subject,outcome\n4,0\n05,1\n")
    assert clinic.send("subject,outcome\n5,1\n").count("\n") == 1


def test_the_outcomes_missing_codes_are_not_taken_for_a_covariates_values(tmp_path):
    clinic = Clinic(tmp_path, {"age": {"cuts": [40, 65], "allow_missing": True}})
    table = "subject,Age,outcome\np1,72,140\np2,-999,150\np3,999,-999\np4,UNK,135\np5,35,UNK\n"
    assert '--missing-in "age=-999,999,UNK"' in clinic.refusal(table, "--missing=-999,999,UNK")
    clinic.send(table, "--missing=-999,999,UNK", "--missing-in=AGE=-999,999,UNK")
    missing = {subject for subject, bin in clinic.exported("bin").items() if bin == "age=(missing)"}
    assert missing == {"p2", "p3", "p4"}


def test_a_missing_code_that_may_be_a_real_value_does_not_stop_a_table(tmp_path):
    covariates = {"age": {"cuts": [40]}, "site": {"levels": [1, 9], "allow_other": True}}
    clinic, table = Clinic(tmp_path, covariates), "subject,age,site\na,2,1\nb,9,9\nc,90,1\nd,{},{}"
    assert clinic.send(table.format(50, 1), "--missing=9,99").count("\n") == 1
    assert "age holds ['99']" in clinic.send(table.format(99, 1), "--missing=99")
    assert "site holds ['99']" in clinic.refusal(table.format(50, 99), "--missing=99")


@pytest.mark.parametrize(("text", "number"), [("<20", 10), ("not detected", 0), (">=400", 400)])
def test_one_text_among_numbers_can_be_recoded_after_its_rejection(tmp_path, text, number):
    (clinic := Clinic(tmp_path)).enrol("p0", "p1")
    table = f"subject,load\np0,{text}\np1,126\n"
    said = clinic.send(table, "--outcome", "load")
    assert f"{text!r}; give it a number with --recode" in said and "Rejected: 1" in said
    clinic.send(table, "--outcome", "load", "--recode", f"{text}={number}")
    assert clinic.outcomes() == {"p0": number, "p1": 126}


@pytest.mark.parametrize(("recode", "cell"), [("dead=0,alive=1", "9"), ("dead=0", "daed")])
def test_a_recoding_lets_nothing_else_into_a_scale_that_it_defines(tmp_path, recode, cell):
    message = Clinic(tmp_path).refusal(f"subject,value\na,dead\nb,{cell}\n", "--recode", recode)
    assert f"value is {cell!r}, which is in neither" in message


@pytest.mark.parametrize(
    ("levels", "cells"),
    [(["female", "male"], [1, 2]), ([1, 2], ["female", "male"]), (["female", "male"], "FM" * 5)],
)
def test_a_covariate_with_none_of_its_levels_is_refused(tmp_path, levels, cells):
    clinic = Clinic(tmp_path, {"sex": {"levels": levels, "allow_other": True}})
    table = "\n".join(["subject,sex", *(f"p{n},{cell}" for n, cell in enumerate(cells))])
    assert "No row has a listed level of sex" in clinic.refusal(table)


def test_a_few_subjects_may_all_have_other_levels(tmp_path):
    clinic = Clinic(tmp_path, {"country": {"levels": ["FR", "DE"], "allow_other": True}})
    assert clinic.send("subject,country\na,PT\nb,ES\n").count("\n") == 1


@pytest.mark.parametrize(("no", "yes"), [("0", "2"), ("Incomplete", "Complete")])
def test_an_unfilled_form_is_pointed_out_and_its_subjects_can_wait(tmp_path, no, yes):
    (clinic := Clinic(tmp_path)).enrol("p1", "p2", "p3")
    header = "record_id,consent_complete,event___relapse,followup_complete\n"
    march = f"{header}p1,{no},1,{yes}\np2,{no},0,{yes}\np3,{yes},0,{no}\n"
    options = ["--subject", "record_id", "--outcome", "event___relapse"]
    (tmp_path / "other").mkdir()
    assert f'--where "followup_complete!={no}"' in Clinic(tmp_path / "other").send(march, *options)
    options += ["--where", f"followup_complete={yes}"]
    assert "incomplete" not in clinic.send(march, *options)
    assert clinic.outcomes() == {"p1": 1, "p2": 0, "p3": None}
    clinic.send(march.replace(f"0,{no}\n", f"1,{yes}\n"), *options)
    assert clinic.outcomes() == {"p1": 1, "p2": 0, "p3": 1}


def test_a_plain_yes_or_no_is_not_taken_for_the_state_of_a_form(tmp_path):
    assert "form" not in Clinic(tmp_path).send("subject,value,purchase_complete\na,0,0\nb,9,1\n")


@pytest.mark.parametrize(
    ("covariate", "one", "other"),
    [({"levels": ["north", "south"], "use": "balance"}, "north", "south"), ({"cuts": [50]}, 1, 2)],
)
def test_two_people_with_one_id_are_refused(tmp_path, covariate, one, other):
    rows = [f"00{n},{site}" for site in (one, other) for n in (1, 2, 3)]
    message = Clinic(tmp_path, {"site": covariate}).refusal("\n".join(["subject,site", *rows]))
    assert "['001', '002', '003'] each have rows that differ in site" in message


def test_a_customers_orders_may_come_from_two_devices(tmp_path):
    clinic = Clinic(tmp_path, {"device": {"levels": ["phone", "laptop"]}}, combine="sum")
    said = clinic.send("subject,id,device,value\nu,o1,phone,5\nu,o2,laptop,7\n")
    assert "differ in device" in said and clinic.outcomes() == {"u": 12}


@pytest.mark.parametrize(
    ("column", "cells", "warns"),
    [("app_version", "5.9 5.10", True), ("os", "5.9 5.10.1", True), ("dose", "5.9 5.10", False)],
)
def test_versions_that_are_cut_as_numbers_are_warned_of(tmp_path, column, cells, warns):
    clinic = Clinic(tmp_path, {column: {"cuts": [5.9]}})
    rows = (f"u{n},{cell}" for n, cell in enumerate(cells.split()))
    assert ("looks like a version" in clinic.send("\n".join([f"subject,{column}", *rows]))) == warns


def test_options_for_a_table_are_refused_for_events(tmp_path):
    (events := tmp_path / "events.jsonl").write_text(json.dumps(e.arrival("s")))
    assert "are for a table" in Clinic(tmp_path).refusal(events, "--where", "a=1")


def test_a_subject_who_was_enrolled_by_number_is_not_enrolled_again_as_shown(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["A2"] = "subject", 17
    book.active["A2"].number_format = '"P-"000'
    book.save(path := tmp_path / "list.xlsx")
    (clinic := Clinic(tmp_path)).enrol("17")
    assert "'P-017' may already be enrolled as 17" in clinic.send(path, code=2)
    clinic.send(path, "--as-is")
    assert set(clinic.outcomes()) == {"17", "P-017"}


@pytest.mark.parametrize(
    ("column", "levels", "cells", "parts"),
    [
        ("app", ["1.1", "1.9"], "1.10 1.9", "(other) 1.9"),
        ("app", ["1.1", "1.10"], "1.10 1.1", "1.10 1.1"),
        ("version", ["1.10", "1.2"], "1.1 1.2", "(other) 1.2"),
        ("dose", [0.25, 0.5], "0.50 0.25", "0.5 0.25"),
    ],
)
def test_a_last_zero_counts_in_a_version_and_not_in_a_dose(tmp_path, column, levels, cells, parts):
    clinic = Clinic(tmp_path, {column: {"levels": levels, "allow_other": True}})
    clinic.send("subject,{}\na,{}\nb,{}\n".format(column, *cells.split()))
    bins = clinic.exported("bin")
    assert [bins["a"], bins["b"]] == [f"{column}={part}" for part in parts.split()]


def short_floats(folder):
    frame = pd.DataFrame({"subject": [100000008], "n": [1], "value": [5]}, dtype="float32")
    frame.to_stata(path := folder / "list.dta", write_index=False)
    return path


@pytest.mark.parametrize(
    ("table", "now", "former"),
    [
        (lambda folder: Path(__file__).with_name("hmisc_labelled.rds"), "P-101", "1"),
        (short_floats, "100000008", "100000010"),
    ],
    ids=["hmisc", "float"],
)
def test_a_table_that_an_older_release_misread_is_not_enrolled_again(tmp_path, table, now, former):
    clinic, arrivals = Clinic(tmp_path), ("--type", "arrival")
    begin_in_format_2(Experiment.load(clinic.file), clinic.state)
    assert "Sent" in clinic.send(table(tmp_path), *arrivals)  # nobody has the former id
    clinic.enrol(former)
    said = clinic.send(table(tmp_path), *arrivals, code=2)
    assert f"{now!r} may already be enrolled as {former}," in said


def test_an_order_whose_id_an_older_release_misread_is_not_counted_again(tmp_path):
    clinic = Clinic(tmp_path, combine="sum")
    begin_in_format_2(Experiment.load(clinic.file), clinic.state)
    clinic.enrol("1")
    said = clinic.send(short_floats(tmp_path), "--subject=n", "--outcome-id=subject", code=2)
    assert "read the outcome's id '100000008' as 100000010" in said


@pytest.mark.parametrize("is_older", [False, True])
def test_send_judges_an_id_as_its_experiment_reads_it(tmp_path, is_older):
    clinic = Clinic(tmp_path)
    if is_older:
        begin_in_format_2(Experiment.load(clinic.file), clinic.state)
    said = clinic.send("subject\nanonymous")
    assert ("row 2" not in said) == is_older == ("anonymous" in clinic.exported("state"))
