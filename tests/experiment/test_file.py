"""The experiment file: what it means, and one clear message for each mistake."""

import json

import pytest

from stream_alloc.experiment import Experiment, ExperimentError

HEAD = 'name = "trial"\ntreatments = ["usual care", "médicament"]\n'
LEAST = HEAD + "[outcome]\ndeadline = 2\n"
FULL = LEAST + "[covariates.sex]\nlevels = ['f', 1]\n[covariates.age]\ncuts = [40, 65.5]\n"
RATIO = "[welfare]\nkind = 'coefficient_of_variation'\nmin_mean = 0.1\n"


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "trial.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Experiment.load(path)

    return load


def test_defaults(load):
    experiment = load(LEAST)
    outcome, elimination = experiment.outcome, experiment.elimination
    assert (outcome.range, outcome.better, outcome.missing) == ((0, 1), "higher", "ignore")
    assert (elimination.rule, elimination.error) == ("anytime", 0.05)
    assert (experiment.welfare.kind, experiment.allocation.method) == ("mean", "turns")
    assert (experiment.deadline_batches, experiment.batch_seconds) == (2, None)


def test_a_dump_keeps_everything_even_with_its_keys_sorted(load):
    experiment = load(FULL)
    dump = json.dumps(experiment.model_dump(mode="json"), sort_keys=True)
    again = Experiment.model_validate(json.loads(dump))
    assert again == experiment
    assert [covariate.name for covariate in again.covariates] == ["sex", "age"]


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-8"]
)
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_files_as_other_systems_save_them(load, encoding, newline):
    assert load(FULL.replace("\n", newline).encode(encoding)) == load(FULL)


@pytest.mark.parametrize(
    ("every", "deadline", "seconds", "batches"),
    [("1d", "30d", 86_400, 30), ("1w", "30d", 604_800, 5), ("100ms", "0.3s", 0.1, 3)],
)
def test_a_duration_is_rounded_up_to_batches(load, every, deadline, seconds, batches):
    experiment = load(f'{HEAD}[outcome]\ndeadline = "{deadline}"\n[batches]\nevery = "{every}"')
    assert (experiment.batch_seconds, experiment.deadline_batches) == (seconds, batches)


MISTAKES = [
    ("", "name is required"),
    (HEAD, "outcome.deadline is required"),
    (HEAD + "[outcom]", "unknown key 'outcom'; the nearest known key is 'outcome'"),
    (HEAD + "deadline = 2", "unknown key 'deadline'; it belongs under [outcome]"),
    (LEAST + "beter = 1", "outcome: unknown key 'beter'; the nearest known key is 'better'"),
    (LEAST + "[covariates.age]\ncut = [1]", "covariates.age: unknown key 'cut'; the nearest"),
    (LEAST + "better = 'low'", "outcome.better: must be 'higher' or 'lower', not 'low'"),
    (LEAST + "range = [1, 1]", "outcome.range: must go from low to high"),
    (LEAST + "range = [1]", "outcome.range: must be [low, high]"),
    (LEAST + "range = [0, inf]", "outcome.range, item 2: must be a finite number"),
    (LEAST + "range = [0, 1e80]", "outcome.range: must lie within"),
    (LEAST + "missing = 2", "`missing` is 2, outside the range 0 to 1"),
    (LEAST + "missing = 'zero'", 'outcome.missing: must be "ignore" or a number'),
    (HEAD + "[outcome]\ndeadline = -1", "outcome.deadline: must be greater than or equal to 0"),
    (HEAD + "[outcome]\ndeadline = true", "outcome.deadline: must be a whole number"),
    (HEAD + "[outcome]\ndeadline = 100_001", "the limit is 100,000 batches"),
    (HEAD + "[outcome]\ndeadline = '3d'", "a duration needs `every`"),
    (LEAST + "[batches]\nevery = 'daily'", "batches.every: 'daily' is not a duration"),
    (LEAST + "[batches]\nevery = '0s'", "batches.every: must be at least"),
    (LEAST + "[elimination]\nerror = 5", "elimination.error: must be less than 1"),
    (LEAST + "[elimination]\ngamma = 1", 'belong to rule = "paper"'),
    (LEAST + "[covariates.x]", "covariates.x: give exactly one of"),
    (LEAST + "[covariates.x]\ncuts = [2, 1]", "covariates.x.cuts: must go from low to high"),
    (LEAST + "[covariates.x]\ncuts = [2]\nrange = [0, 2]", "the cut 2 is not inside the range"),
    (LEAST + "[covariates.x]\nsplits = 2", "`splits` needs a `range`"),
    (LEAST + "[covariates.x]\nlevels = ['A', 'a ']", "'A' and 'a ' are the same level"),
    (LEAST + "[covariates.x]\nlevels = [1, '1.0']", "are the same level"),
    (LEAST + "[covariates.x]\nlevels = [1]\nname = 'y'", "covariates: x: unknown key 'name'"),
    (LEAST + "[covariates.x]\nrange = [0, 1]\nsplits = 'auto'", "needs `expected_subjects`"),
    (LEAST + "[covariates.x]\ngroups = {a = [1], b = [1]}", "are the same level"),
    (LEAST + "[covariates.x]\ngroups = {a = []}", "at least one level in each group"),
    (LEAST + "[covariates.x]\nlevels = [1]\nscore = {a = 1}", "`score` does not go with `levels`"),
    (FULL + "by = 'sex'", "`by` and `cuts_for` go together"),
    (FULL + "by = 'age'\ncuts_for = {f = [1]}", "'age' is not a covariate with levels"),
    (FULL + "by = 'sex'\ncuts_for = {ff = [1]}", "the nearest known level is 'f'"),
    (FULL + "[covariates.x]\nby = 'sex'\ncuts_for = {f = [1]}", "there are no cuts for '1'"),
    (LEAST + "[allocation]\nmin_probability = 0.1", 'belongs to method = "thompson"'),
    (LEAST + "[allocation]\nmethod = 'thompson'\nmin_probability = 0.6", "cannot each have 0.6"),
    (LEAST + "[welfare]\nrisk_aversion = 1", '`risk_aversion` does not go with kind = "mean"'),
    (LEAST + "[welfare]\nkind = 'mean_variance'", "needs `risk_aversion`"),
    (LEAST + "[welfare]\nkind = 'sharpe'", "needs `min_variance`: a floor in own units"),
    (LEAST + "[welfare]\nkind = 'sharpe'\nmin_variance = 1", "no variance in the range is above"),
    (LEAST + "better = 'lower'\n" + RATIO, 'cannot go with better = "lower"'),
    (LEAST + RATIO + "[elimination]\nrule = 'paper'", "needs `min_variance` too"),
    (LEAST + "[welfare]\nkind = 'custom'\nfunction = 'a:b'", "needs `lipschitz`"),
    (LEAST + "[welfare]\nkind = 'custom'\nfunction = 'a.b'", 'must look like "my_module:welfare"'),
    (LEAST.replace('"trial"', '"my trial"'), "name: 'my trial' cannot begin a topic's name"),
    (LEAST.replace("médicament", "Usual care"), "'Usual care' is named twice"),
    (LEAST.replace(', "médicament"', ""), "name from 2 to 100 treatments, not 1"),
    (LEAST + "better = lower", "not valid TOML: Invalid value (at line 5"),
    (LEAST + "better =\u00a0'lower'", "remove or retype the no-break space there"),
    (LEAST + "better = “lower”", "remove or retype the left double quotation mark there"),
    (LEAST + "range = " + "[" * 5000, "not valid TOML"),
    (LEAST + "#" * 300_000, "larger than 256 KiB"),
    (LEAST.encode("cp1252"), "line 2 is not UTF-8 text"),
]


@pytest.mark.parametrize(("content", "message"), MISTAKES, ids=[each for _, each in MISTAKES])
def test_a_mistake_gets_one_line_that_names_it(load, content, message):
    with pytest.raises(ExperimentError) as refusal:
        load(content)
    assert message in str(refusal.value)
    assert "trial.toml: " in str(refusal.value)
    assert "\n" not in str(refusal.value)


def test_a_file_that_cannot_be_opened(tmp_path):
    with pytest.raises(ExperimentError, match="No such file"):
        Experiment.load(tmp_path / "absent.toml")
    with pytest.raises(ExperimentError, match="directory"):
        Experiment.load(tmp_path)


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "x = {{ y = 1, {} = 1 }}"])
@pytest.mark.parametrize("part", ["a", ' "a.b" ', "'a'"])
def test_a_key_of_thousands_of_parts_is_refused_before_it_is_parsed(tmp_path, form, part):
    key = ".".join([part] * 20_000)
    (path := tmp_path / "t.toml").write_text(f"edition = 2\n{form.format(key)}")
    with pytest.raises(ExperimentError, match="line 2: a key is over the limit of 32 parts"):
        Experiment.load(path)
