"""`results` on a broker."""

import csv
import io
import json
from statistics import fmean

import pytest

from tests.support import events as e
from tests.support.cli import invoke
from tests.support.trials import find


def test_a_broker_gives_the_results_of_its_own_export(new_site, monkeypatch):
    site = new_site(edition=2, covariates=e.GROUPS, elimination={"error": 1e-30})
    site.start().ready()
    monkeypatch.setenv("STREAM_ALLOC_SECRET", e.SECRET)
    source = [site.file, "--broker", site.broker]
    site.send(e.arrival("before", group="x"), e.arrival("nowhere", group="?"))
    site.events("assignments", 1)
    site.send(e.restart("again"))
    site.events("decisions", 1)
    site.send(*(e.arrival(n, group="xyz"[n % 3]) for n in range(270)))
    given = [each for each in site.events("assignments", 271) if each["subject"] != "before"]
    site.send(*(e.outcome(g["subject"], int(g["subject"]) % 7 / 10) for g in given))
    site.send(e.finish("end"))
    site.status_when(lambda statuses: e.totals(statuses)["counted"] == 270)
    results = json.loads(invoke("results", *source, "--json"))
    assert results["final"] and results["flow"]["rejected_for"] == {"invalid_event": 1}
    assert [each["action"] for each in results["interventions"]] == ["restart", "finish"]
    first, *rows = csv.DictReader(io.StringIO(invoke("export", *source)))
    assert (first["subject"], first["season"], first["state"]) == ("before", "1", "cut_short")

    def mean(bin, name):
        return fmean(float(r["outcome"]) for r in rows if (r["bin"], r["treatment"]) == (bin, name))

    gaps = [mean(f"group={level}", "b") - mean(f"group={level}", "a") for level in "xyz"]
    assert find(results)["difference"] == pytest.approx(fmean(gaps))
