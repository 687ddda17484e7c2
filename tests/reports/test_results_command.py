"""What `results` prints and writes for a trial with markup in its names."""

import json

import pytest

from tests.support import events as e
from tests.support.browser import chromium
from tests.support.cli import invoke
from tests.support.trials import Trial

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
    printed = invoke("results", *source)
    opening, _, rest = printed.partition("These are the final results")
    assert f"“{HOSTILE}”" in opening and "mmHg lower" in opening
    assert "“diet” is withdrawn" in opening and "supply ran out" in opening
    for part in ("with age>=65", "What happened to the subjects who arrived", "Tipping point"):
        assert part in rest


def test_the_page_on_a_desk_and_on_a_phone(source, tmp_path):
    results = json.loads(invoke("results", *source, "--json", "--report", tmp_path / "r.html"))
    with chromium() as browser:
        page = browser.new_page()
        page.goto((tmp_path / "r.html").as_uri())
        assert HOSTILE in page.inner_text(".points") and "<script>typed" in page.inner_text("main")
        for width in (1100, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            row = page.locator(".forest .line").first
            zero, final = (row.locator(part).bounding_box() for part in (".zero", ".interval"))
            low, high = results["contrasts"][0]["final_interval"]
            assert (zero["x"] - final["x"]) / final["width"] == pytest.approx(
                low / (low - high), 0.03
            )


@pytest.mark.parametrize("edition", [1, 2])
def test_an_experiment_with_no_subjects_says_that_it_cannot_tell(edition, tmp_path):
    trial = Trial(None, edition=edition)
    trial.send(e.boundary(1))
    text = invoke("results", *trial.saved(tmp_path), "--report", tmp_path / "r.html")
    assert text.startswith("The data cannot yet compare the treatments.")
