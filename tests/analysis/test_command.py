"""`results` in a terminal, in a browser and on a broker."""

import csv
import io
import json
from statistics import fmean

import pytest

from tests.support import events as e
from tests.support.browser import chromium
from tests.support.cli import invoke
from tests.support.trials import Trial, find

HOSTILE = "<b>drug</b>"


def pressure_trial():
    def pressure(treatment, covariates, batch, rng):
        effect = {HOSTILE: -14 if covariates["age"] >= 65 else 0, "diet": -1}.get(treatment, 0)
        return None if rng.random() < 0.06 else round(rng.gauss(145 + effect, 12))

    trial = Trial(
        pressure,
        treatments=["usual care", HOSTILE, "diet"],
        outcome={"range": [60, 220], "better": "lower", "label": "systolic", "unit": "mmHg"},
        covariates={"age": {"cuts": [40, 65]}, "sex": {"levels": ["female", "male"]}},
    )
    trial.run(
        10, 90, lambda rng: {"age": rng.uniform(25, 90), "sex": rng.choice(["female", "male"])}
    )
    trial.send(e.correction("s3", "fix", 131, reason="<script>typed wrongly</script>"))
    trial.send(e.exclude("s4", reason="withdrew consent"))
    trial.send(e.withdraw("w", "diet") | {"reason": "supply ran out"})
    trial.send(e.arrival("lost", age=50))
    return trial.finish()


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return pressure_trial().saved(tmp_path_factory.mktemp("trial"))


def test_it_opens_with_the_answer_in_the_outcomes_words(source):
    headline, _, _, answer, *rest = invoke("results", *source).splitlines()
    assert headline.startswith(f"“{HOSTILE}” ") and "better than “usual care”" in headline
    assert answer.startswith(f"With “{HOSTILE}”, mean systolic is ") and "mmHg lower than" in answer
    assert "with age>=65" in answer and answer.count(". ") == 3
    for part in (
        "Who should get what",
        "What happened to the subjects who arrived",
        "Tipping point",
        "supply ran out",
        "“diet” is withdrawn",
    ):
        assert part in "\n".join(rest)


def test_the_page_on_a_desk_and_on_a_phone(source, tmp_path):
    results = json.loads(invoke("results", *source, "--json", "--report", tmp_path / "r.html"))
    with chromium() as browser:
        page = browser.new_page()
        page.goto((tmp_path / "r.html").as_uri())
        assert HOSTILE in page.inner_text("h1") and "<script>typed" in page.inner_text("main")
        for width in (1100, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            row = page.locator(".forest > div").first
            zero, final = (row.locator(part).bounding_box() for part in (".zero", ".final"))
            low, high = find(results, "all", HOSTILE)["final_interval"]
            assert (zero["x"] - final["x"]) / final["width"] == pytest.approx(
                low / (low - high), 0.03
            )


@pytest.mark.parametrize("edition", [1, 2])
def test_an_experiment_with_no_subjects_says_that_it_cannot_tell(edition, tmp_path):
    trial = Trial(None, edition=edition)
    trial.send(e.boundary(1))
    text = invoke("results", *trial.saved(tmp_path), "--report", tmp_path / "r.html")
    assert text.startswith("The data cannot yet show how any treatment compares with “a”.")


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
