"""On outcomes drawn from real trials, the final figures are statsmodels' on the export."""

import csv
import json
import tomllib
from collections import defaultdict

import pandas
import pytest
from statsmodels.formula.api import ols

from tests.support.cli import invoke
from tests.support.hillstrom import TRIALS
from tests.support.trials import Trial, find, width

CASES = {
    "hillstrom": ("segment", "visit", lambda row: (row["mens"], row["womens"])),
    "ist": ("RXASP", "OCCODE", lambda row: (row["RCONSC"], 80 if int(row["AGE"]) >= 75 else 60)),
}


@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_a_regression_that_adjusts_for_the_bin_and_the_batch(name, tmp_path):
    if not (TRIALS / f"{name}.csv").exists():
        pytest.skip("the public trials are not in ../shared/trials")
    table, (arm, column, group_of) = (
        tomllib.loads((TRIALS / f"{name}.toml").read_text()),
        CASES[name],
    )
    groups, cells = [], defaultdict(list)
    with (TRIALS / f"{name}.csv").open(encoding="latin-1") as file:
        for row in csv.DictReader(file):
            groups.append(group_of(row))
            is_unknown = name == "ist" and row[column] in "09"
            cells[groups[-1], row[arm]].append(None if is_unknown else float(row[column]))

    def drawn(treatment, covariates, batch, rng):
        return rng.choice(cells[tuple(covariates.values()), treatment])

    design = table | {"allocation": {"method": "random"}, "elimination": {"error": 1e-30}}
    trial = Trial(drawn, **design)
    trial.run(10, 500, lambda rng: dict(zip(table["covariates"], rng.choice(groups), strict=True)))
    source = trial.finish().saved(tmp_path)
    invoke("export", *source, "-o", tmp_path / "subjects.parquet")
    results = json.loads(invoke("results", *source, "--json"))
    assert results == trial.engine.results()

    subjects = pandas.read_parquet(tmp_path / "subjects.parquet")
    shares, control = subjects["bin"].value_counts(normalize=True), results["control"]
    subjects["block"] = subjects["bin"] + subjects["batch"].astype(str)
    for treatment in table["treatments"][1:]:
        pair = subjects[subjects["treatment"].isin([treatment, control])]
        pair = pair.assign(treated=(pair["treatment"] == treatment).astype(float))
        fit = ols("outcome ~ 0 + block + treated:bin", pair).fit(cov_type="HC2", use_t=True)
        contrast = pandas.Series(0.0, fit.params.index)
        for bin, share in shares.items():
            contrast[f"treated:bin[{bin}]"] = share
        theirs, ours = fit.t_test(contrast.to_numpy()), find(results, "all", treatment)
        assert ours["difference"] == pytest.approx(theirs.effect[0], abs=0.05 * theirs.sd.item())
        [interval] = theirs.conf_int()
        assert ours["final_interval"] == pytest.approx(interval, abs=0.02 * width(interval))
