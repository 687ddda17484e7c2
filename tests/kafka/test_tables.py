"""Tables in, and an export and reports out, on a real broker."""

import csv
import io

from tests.support.cli import invoke
from tests.support.events import SECRET, arrival, boundary, totals
from tests.support.transcript import transcript
from tests.support.wrappers import DELETES, WRAPPERS, framed


def test_a_spreadsheets_subjects_come_back_in_the_export(new_site, tmp_path, monkeypatch):
    covariates = {"site": {"levels": ["NA", "Zürich"]}, "age": {"cuts": [50]}}
    site = new_site(covariates=covariates, outcome={"deadline": 0})
    worker = site.start().ready()
    source = [site.file, "--broker", site.broker]
    people, scores, page = tmp_path / "people.csv", tmp_path / "scores.txt", tmp_path / "page.html"
    text = "Enrolled today\n\nID;Site;Age\n007;na;49,5\n7;ZÜRICH;50\n8;Zürich;81\n9;Mars;1\n"
    people.write_text(text, encoding="cp1252")
    scores.write_text("subject\toutcome\n007\t0,25\n7\t1\n8\t\n", encoding="utf-16")
    sent = site.command("send", people, "--subject", "id")
    assert "Sent 4 arrivals, 0 outcomes" in sent.stdout
    assert "row 7: covariates.site: unknown level 'Mars'" in sent.stderr
    assert "Sent 0 arrivals, 2 outcomes" in invoke("send", *source, scores)
    site.send(boundary(1))
    site.status_when(lambda statuses: totals(statuses)["counted"] == 2)
    assert [event["subject"] for event in site.events("rejected", 1)] == ["9"]
    worker.stop()

    assert "STREAM_ALLOC_SECRET" in invoke("export", *source, code=2)
    invoke("status", *source, "--report", page)
    without_secret = page.read_text(encoding="utf-8")
    partial_history = "drawn from the statuses that Kafka still holds"
    assert "3 subjects have been given a treatment" in without_secret
    assert partial_history in without_secret

    monkeypatch.setenv("STREAM_ALLOC_SECRET", SECRET)
    invoke("status", *source, "--report", page)
    with_secret = page.read_text(encoding="utf-8")
    assert partial_history not in with_secret
    assert with_secret.partition("</aside>")[2] == without_secret.partition("</aside>")[2]
    rows = list(csv.DictReader(io.StringIO(invoke("export", *source))))
    assert {row["subject"]: (row["bin"], row["outcome"], row["state"]) for row in rows} == {
        "007": ("site=NA, age<50", "0.25", "counted"),
        "7": ("site=Zürich, age>=50", "1.0", "counted"),
        "8": ("site=Zürich, age>=50", "", "missing"),
    }
    published = {each["subject"]: each["treatment"] for each in site.events("assignments", 3)}
    assert {row["subject"]: row["treatment"] for row in rows} == published


def test_a_changed_cell_is_reported_and_can_be_sent_as_a_correction(new_site, tmp_path):
    sums = {"range": [0, 100], "combine": "sum", "deadline": 0}
    site, orders = new_site(edition=2, outcome=sums), tmp_path / "orders.csv"

    def send(text, *options):
        orders.write_text(f"subject,order,value\n{text}")
        words = ["--outcome-id", "order", "--broker", site.broker, *options]
        return transcript("send", site.file, orders, *words)

    assert "changed" not in send("u1,o1,20\nu1,o2,20\nu2,o3,5\n")
    said = send(second := "u1,o1,20\nu1,o2,30\nu2,o3,5\n")
    assert "row 3: the outcome of 'u1' has changed from 20 to 30" in said and "--correct" in said
    assert "Sent 1 correction" in send(second, "--correct", "--reason", "typed wrongly")
    assert "changed" not in send(second + "u1,o4,1\n", "--correct")
    site.send(arrival("u1"), boundary(1))
    site.start()
    [status] = site.status_when(lambda statuses: totals(statuses)["counted"])
    assert [cell["mean"] for cell in status["treatments"].values() if cell["counted"]] == [51]


def test_wrapped_events_with_no_type_are_taken_on_the_topics_and_through_send(new_site, tmp_path):
    site = new_site(edition=2, outcome={"deadline": 0}).create_topics("--partitions", 2)
    lines = []
    for name, wrap in WRAPPERS.items():
        site.produce("arrivals", wrap({"subject": name}))
        site.produce("outcomes", wrap({"subject": name, "value": 1}))
        lines.append(wrap({"subject": f"sent {name}", "covariates": {}}))
        lines.append(wrap({"subject": f"sent {name}", "value": 0}))
    for delete in DELETES.values():
        site.produce("arrivals", delete({"subject": "gone"}))
    site.flush()
    (dump := tmp_path / "dump").write_bytes(b"\n".join([*lines, framed(boundary(1), 10)]))
    said, count = transcript("send", site.file, dump, "--broker", site.broker), len(WRAPPERS)
    assert said == f"Sent {count} arrivals, {count} outcomes and 1 control events.\n"
    site.start()
    statuses = site.status_when(lambda statuses: totals(statuses)["counted"])
    assert totals(statuses) == {
        "assigned": 2 * count,
        "counted": 2 * count,
        "pending": 0,
        "missing": 0,
    }
    assert [each["subject"] for each in site.events("rejected", len(DELETES))] == ["gone"] * 5
