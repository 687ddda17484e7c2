"""Tables in, and an export and reports out, on a real broker."""

import csv
import io

from tests.support.cli import invoke
from tests.support.events import SECRET, boundary, totals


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
    assert "3 subjects have a treatment" in without_secret and "status topic" in without_secret

    monkeypatch.setenv("STREAM_ALLOC_SECRET", SECRET)
    invoke("status", *source, "--report", page)
    with_secret = page.read_text(encoding="utf-8")
    assert "status topic" not in with_secret
    assert with_secret.partition("</aside>")[2] == without_secret.partition("</aside>")[2]
    rows = list(csv.DictReader(io.StringIO(invoke("export", *source))))
    assert {row["subject"]: (row["bin"], row["outcome"], row["state"]) for row in rows} == {
        "007": ("site=NA, age<50", "0.25", "counted"),
        "7": ("site=Zürich, age>=50", "1.0", "counted"),
        "8": ("site=Zürich, age>=50", "", "missing"),
    }
    published = {each["subject"]: each["treatment"] for each in site.events("assignments", 3)}
    assert {row["subject"]: row["treatment"] for row in rows} == published
