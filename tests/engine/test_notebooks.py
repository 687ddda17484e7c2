"""What a notebook needs of `Engine`: tables in, a table out, and the report."""

import json
from html.parser import HTMLParser

import pandas
import polars
import pyarrow.parquet
import pytest

import stream_alloc
from stream_alloc import Engine, UserError
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.site import write_experiment

DESIGN = {
    "edition": 2,
    "treatments": ["a", "<b>"],
    "outcome": {"range": [0, 200]},
    "covariates": {"age": {"cuts": [0.7], "allow_missing": True}, "sex": {"levels": ["f", "m"]}},
}
CSV = "subject,age,sex,outcome\n1,0.7,f,131.5\n2,,m,\n3,0.5,m,120\n"
COLUMNS = {
    "subject": [1, 2, 3],
    "age": [0.7, None, 0.5],
    "sex": ["f", "m", "m"],
    "outcome": [131.5, None, 120],
}
FRAMES = {
    "arrow": lambda: pyarrow.table(COLUMNS),
    "pandas": lambda: pandas.DataFrame(COLUMNS),
    "pandas, by its index": lambda: pandas.DataFrame(COLUMNS).set_index("subject"),
    "pandas, nullable": lambda: pandas.DataFrame(COLUMNS).convert_dtypes(),
    "pandas, narrowed": lambda: pandas.DataFrame(COLUMNS).astype(
        {"subject": float, "age": "float32", "sex": "category"}
    ),
    "pandas, mixed": lambda: pandas.DataFrame(
        COLUMNS | {"outcome": ["131.5", pandas.NA, 120], 7: [object(), {}, 1]}
    ),
    "polars": lambda: polars.DataFrame(COLUMNS, strict=False),
    "polars, narrowed": lambda: polars.DataFrame(COLUMNS, strict=False).cast(
        {"age": polars.Float32, "sex": polars.Categorical}
    ),
}


def new_engine(**options):
    return Engine(e.experiment(**DESIGN), e.SECRET, **options)


def outcomes_of(engine):
    return engine.export().sort_by("subject")["outcome"].to_pylist()


@pytest.fixture(scope="module")
def by_command(tmp_path_factory):
    """What `run` prints for the same rows as CSV, and what `export` then writes."""
    folder = tmp_path_factory.mktemp("notebook")
    file, rows = write_experiment(folder / "t.toml", **DESIGN), folder / "rows.csv"
    rows.write_text(CSV)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("STREAM_ALLOC_SECRET", e.SECRET)
        printed = invoke("run", file, rows, "--state", folder / "state")
        invoke("export", file, "--state", folder / "state", "-o", folder / "out.parquet")
    events = [json.loads(line) for line in printed.splitlines() if line.startswith("{")]
    return events, pyarrow.parquet.read_table(folder / "out.parquet")


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_a_frame_gives_what_the_commands_give_for_its_file(by_command, frame):
    engine = new_engine()
    assert (engine.send(frame()), engine.export()) == by_command
    assert outcomes_of(engine) == [131.5, None, 120]


def test_a_folder_keeps_what_was_sent(by_command, tmp_path):
    with new_engine(state=tmp_path) as engine:
        outputs = engine.send(FRAMES["pandas"]())
    with new_engine(state=tmp_path) as engine:
        assert (outputs, engine.export()) == by_command


def test_the_keywords_say_what_columns_and_codes_mean():
    engine = new_engine()
    engine.send(FRAMES["arrow"](), type="arrival")
    results = pandas.DataFrame({"id": [1, 2, 3], "load": ["<20", -999, 31]})
    engine.send(results, subject="id", outcome="load", missing=[-999], recode={"<20": 10})
    assert outcomes_of(engine) == [10, None, 31]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pandas.DataFrame(COLUMNS | {"arm": ["a", "<b>", "a"]}), "already have treatments"),
        (pandas.DataFrame(COLUMNS).drop(columns="subject"), "unknown column 'subject'"),
        (pyarrow.table([[1], [2]], names=["subject", "subject"]), "are both named 'subject'"),
        ("rows.csv", "give a pandas, polars or Arrow table, not a str"),
    ],
)
def test_a_table_that_cannot_be_trusted_enrols_nobody(table, message):
    engine = new_engine()
    with pytest.raises(UserError, match=message):
        engine.send(table)
    assert engine.export().num_rows == 0


def test_a_notebook_shows_the_report_in_a_frame_of_its_own():
    engine = new_engine()
    engine.send(FRAMES["arrow"]())
    report, tags = engine.report(), []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(report._repr_html_())
    [(tag, attributes)] = tags
    assert (tag, attributes["srcdoc"]) == ("iframe", report)
    assert "&lt;b&gt;" in report


def test_the_version_is_the_commands():
    assert invoke("--version") == f"stream-alloc {stream_alloc.__version__}\n"
