"""What `status` prints."""

import re

from tests.support.cli import invoke
from tests.support.events import outcome, restart, withdraw
from tests.support.shop import Shop
from tests.support.trials import Trial


def test_it_says_that_a_treatment_has_returned(tmp_path):
    trial = Trial(lambda given, *_: int(given == "a")).run(3, 40)
    trial.send(withdraw("w", "a"))
    rows = [line.split()[:2] for line in invoke("status", *trial.saved(tmp_path)).splitlines()]
    assert ["a", "withdrawn"] in rows and ["b", "returned"] in rows


def test_many_bins_are_summed_up(tmp_path):
    grid = {f"x{n}": {"levels": [0, 1, 2, 3]} for n in range(12)}
    trial = Trial(lambda *_: 1, covariates=grid)
    trial.run(1, 120, lambda rng: {name: rng.randrange(4) for name in grid})
    printed = invoke("status", *trial.saved(tmp_path), "--report", tmp_path / "r.html")
    assert printed.count("after batch") == 10
    totals = printed.partition("All 120 bins with subjects")[2].splitlines()
    assert sum(int(row.split()[1]) for row in totals if row.startswith((" a ", " b "))) == 120
    page = (tmp_path / "r.html").read_text()
    assert "each row is a covariate" in page and "(regret)</h2>" not in page


def test_under_a_stand_in_nothing_is_called_missing(tmp_path):
    trial = Shop().run(1, 300)
    printed = invoke("status", *trial.saved(tmp_path), "--report", tmp_path / "r.html")
    assert "taken as 0" in printed and "% to " in printed
    assert "missing" not in (printed + (tmp_path / "r.html").read_text()).lower()


def test_it_says_when_outcomes_belong_to_nobody(tmp_path):
    trial = Shop()
    for number in range(10):
        trial.send(outcome(number, 1))
    [caution] = trial.engine.results()["cautions"]
    assert caution["kind"] == "unknown_subjects"
    assert f"Warning: {caution['message']}" in invoke("status", *trial.saved(tmp_path))


def test_it_says_when_outcomes_belong_to_an_earlier_season(tmp_path):
    trial = Shop(lambda *_: 0).run(1, 60)
    trial.send(restart("r"))
    for given in trial.rows[:26]:
        trial.send(outcome(given["subject"], 1))
    printed = invoke("status", *trial.saved(tmp_path))
    assert re.search("Warning: .*26 .*season 1", printed) and "This is season 2." in printed
