"""Statisticians' files and compressed ones give what the CSV that they were made from gives."""

import bz2
import gzip
import io
import json
import lzma
import os
import random
import signal
import struct
import sys
import tarfile
import uuid
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata
from pyarrow import parquet

from stream_alloc.errors import UserError
from stream_alloc.files import columns, readstat, tables
from stream_alloc.files.header import Wanted
from stream_alloc.files.numbers import read_numbers
from stream_alloc.files.shaping import Shaping
from stream_alloc.files.table_events import EventColumns, TableEvents, is_table
from stream_alloc.files.tables import Hints, read_table
from tests.support.cli import invoke
from tests.support.events import experiment
from tests.support.site import write_experiment

DESIGN = {
    "edition": 2,
    "treatments": ["placebo", "drug"],
    "outcome": {"deadline": 1, "missing": "ignore"},
    "covariates": {"dose": {"cuts": [0.7], "allow_missing": True}},
}
_rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "subject": [f"{n:03}" for n in range(60)],
        "arm": ["placebo", "drug"] * 30,
        "dose": _rng.choice([0.1, 0.7, 2.5, np.nan], 60),
        "y": _rng.choice([0, 1, 1, np.nan], 60),
    }
)
CSV = FRAME.to_csv(index=False).encode()
CODED = FRAME.assign(arm=[1.0, 2.0] * 30)
LABELS = {"variable_value_labels": {"arm": {1: "placebo", 2: "drug"}, "y": {0: "no", 1: "yes"}}}
FACTORS = FRAME.astype({"arm": "category", "subject": "string[python]"})


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


def old_stata(path):
    labels = {"arm": {1: "placebo", 2: "drug"}}
    narrow = CODED.astype({"dose": "float32", "arm": "int8"})
    narrow.to_stata(path, write_index=False, version=114, value_labels=labels)


WRITERS = {
    "dta": lambda path: pyreadstat.write_dta(
        CODED.assign(y=[y if y == y else "a" for y in FRAME.y]),
        path,
        missing_user_values={"y": ["a"]},
        **LABELS,
    ),
    "old.dta": old_stata,
    "sav": lambda path: pyreadstat.write_sav(
        CODED.fillna({"y": 9, "dose": -5}),
        path,
        missing_ranges={"y": [9], "dose": [{"lo": -9, "hi": -1}]},
        **LABELS,
    ),
    "zsav": lambda path: pyreadstat.write_sav(CODED, path, compress=True, **LABELS),
    "por": lambda path: pyreadstat.write_por(FRAME, path),
    "xpt": lambda path: pyreadstat.write_xport(FRAME, path),
    "sas7bdat": lambda path: pyreadstat.write_sas7bdat(FRAME, path),
    "rds": lambda path: rdata.write_rds(path, FACTORS),
    "ascii.rds": lambda path: rdata.write_rds(path, FACTORS, file_format="ascii", compression=None),
    "rda": lambda path: rdata.write_rda(
        path, {"n": 3, "other": FACTORS[["y"]], "trial": FACTORS}, compression="xz"
    ),
    "csv.gz": lambda path: path.write_bytes(gzip.compress(CSV)),
    "csv.bz2": lambda path: path.write_bytes(bz2.compress(CSV)),
    "csv.xz": lambda path: path.write_bytes(lzma.compress(CSV)),
    "zip": lambda path: path.write_bytes(
        zipped({"README.txt": "Hello", "__MACOSX/._t.csv": b"\0\5", "data/t.csv": CSV})
    ),
}


@pytest.fixture
def saved(tmp_path):
    def saved(suffix, content=None):
        path = tmp_path / f"trial.{suffix}"
        WRITERS[suffix](path) if content is None else path.write_bytes(content)
        return path

    return saved


def read(path, *names, words=(), **hints):
    return read_table(path, Wanted(names or ["arm", "y"], words=words), Hints(**hints))


@pytest.fixture(scope="module")
def replay(tmp_path_factory):
    """Replays a table. The result is remembered by the table's bytes, so the CSV's is made once."""
    file = write_experiment(tmp_path_factory.mktemp("replay") / "trial.toml", **DESIGN)
    options = ["--treatment", "arm", "--outcome", "y", "--runs", 2, "--processes", 1, "--json"]
    results = {}

    def replay(path):
        content = path.read_bytes()
        if content not in results:
            results[content] = invoke("replay", file, path, *options, "--batch-size", 30)
        return results[content]

    return replay


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_format_replays_and_sends_as_its_csv_does(saved, replay, suffix):
    paths = saved("csv", CSV), saved(suffix)
    plain, other = map(replay, paths)
    assert other == plain and json.loads(plain)["subjects"] == 60
    layout = EventColumns("subject", "y", None, [], {}, shaping=Shaping(as_is=True))
    plain, other = (list(TableEvents(experiment(**DESIGN), p, layout, Hints())) for p in paths)
    assert is_table(paths[1]) and other == plain
    assert sum(b'"outcome"' in event for _, event in other) == FRAME.y.count()


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_that_is_cut_short_gets_a_message_with_no_bytes(saved, suffix):
    whole = saved(suffix).read_bytes()
    with pytest.raises(UserError) as error:
        read(saved(suffix, whole[: len(whole) // 2 + 1]))
    assert str(error.value).isascii() and "\\" not in str(error.value)


def test_a_stata_file_that_has_lost_its_labels_is_refused(saved):
    whole = saved("dta").read_bytes()
    with pytest.raises(UserError, match="cut short"):
        read(saved("dta", whole[: whole.index(b"placebo")]))


def test_a_row_whose_wanted_cells_are_all_empty_is_still_a_row(saved):
    assert read(saved("dta"), "y").rows == read(saved("csv", CSV), "y").rows == [*range(2, 62)]


def test_a_crash_of_the_library_is_a_damaged_file(saved, monkeypatch):
    path = saved("sav")
    monkeypatch.setattr(
        pyreadstat, "read_sav", lambda *_, **__: os.kill(os.getpid(), signal.SIGSEGV)
    )
    with pytest.raises(UserError, match="an SPSS file: it is damaged or cut short"):
        read(path)


def test_a_sas_data_set_takes_its_labels_from_the_catalogue_beside_it(tmp_path, monkeypatch):
    pyreadstat.write_sas7bdat(
        CODED, path := tmp_path / "t.sas7bdat", variable_format={"arm": "ARMS"}
    )
    (tmp_path / "formats.sas7bcat").write_bytes(b"cut short")
    with pytest.raises(UserError, match=r"formats\.sas7bcat is damaged"):
        read(path)
    # No library writes a catalogue, so this stands in for reading one.
    found = pyreadstat.metadata_container(value_labels={"ARMS": {1.0: "placebo", 2.0: "drug"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: ({}, found))
    assert list(map(str, read(path, words=["placebo", "drug"]).columns["arm"])) == list(FRAME.arm)


def test_labels_or_codes_may_be_named_and_a_labelled_number_stays_a_number(saved):
    path = saved("sav")
    for names in (["Placebo", "Drug"], ["1", "2"]):
        table = read(path, words=[*names, "yes", "no"])
        assert columns.read_names(table, "arm", names)[:2] == names
        assert read_numbers(table, "y") == [y if y == y else None for y in FRAME.y]
    recoded, _ = columns.read_outcomes(table, "y", [], {"yes": 5, "no": 7})
    assert recoded == [{1: 5, 0: 7}.get(y) for y in FRAME.y]


def test_numbers_that_were_stored_as_categories_are_those_numbers(tmp_path):
    labels = {"y": {1: "0", 2: "10"}}
    pyreadstat.write_dta(pd.DataFrame({"y": [1, 2]}), tmp_path / "t", variable_value_labels=labels)
    assert read_numbers(read(tmp_path / "t", "y"), "y") == [0, 10]


def r_vector(values, **attributes):
    """In R's own serialisation, since no library here writes these classes."""
    kind = {float: 14, str: 16, bytes: 19}[type(values[0])]
    is_object = "class_" in attributes
    out = struct.pack(">2i", kind | is_object << 8 | bool(attributes) << 9, len(values))
    for each in values:
        out += struct.pack(">d", each) if kind == 14 else r_text(each) if kind == 16 else each
    for name, value in attributes.items():
        out += struct.pack(">2i", 0x402, 1) + r_text(name.rstrip("_")) + value
    return out + struct.pack(">i", 254) * bool(attributes)


def r_text(text):
    return struct.pack(">2i", 0x8009, len(text.encode())) + text.encode()


def test_rs_dates_long_ids_and_labelled_columns_keep_their_values(saved):
    ids = np.array([2**60 + 1, 7]).view(float).tolist()
    parts = {
        "id": r_vector(ids, class_=r_vector(["integer64"])),
        "day": r_vector([19753.0, np.nan], class_=r_vector(["Date"])),
        "arm": r_vector(
            [1.0, 9.0],
            class_=r_vector(["haven_labelled_spss", "haven_labelled"]),
            labels=r_vector([1.0, 9.0], names=r_vector(["médicament", "refused"])),
            na_values=r_vector([9.0]),
        ),
    }
    frame = r_vector(
        [*parts.values()], names=r_vector([*parts]), class_=r_vector(["tbl_df", "data.frame"])
    )
    path = saved("rds", b"X\n" + struct.pack(">3i", 2, 0x40000, 0x20300) + frame)
    table = read(path, *parts, words=["médicament"])
    assert [list(map(str, each)) for each in table.columns.values()] == [
        [str(2**60 + 1), "7"],
        ["2024-01-31", ""],
        ["médicament", ""],
    ]


def test_a_file_that_r_itself_wrote_is_read():
    table = read(rdata.TESTDATA_PATH / "test_dataframe.rda", "class", "value")
    assert table.columns == {"class": ["a", "b", "b"], "value": [1, 2, 3]}
    with pytest.raises(UserError, match="holds no data frame"):
        read(rdata.TESTDATA_PATH / "test_vector.rda")


def test_one_of_several_tables_is_chosen_by_name(saved, tmp_path):
    rdata.write_rda(tmp_path / "two.rda", {"one": FACTORS, "two": FACTORS[:5]})
    archive = saved("zip", zipped({"one.csv": CSV, "in/two.csv": "arm,y\n" + "a,1\n" * 5}))
    for path, name in ((tmp_path / "two.rda", "two"), (archive, "two.csv")):
        with pytest.raises(UserError, match="with --sheet"):
            read(path)
        assert len(read(path, sheet=name).rows) == 5


@pytest.mark.parametrize("suffix", ["csv.gz", "csv.bz2", "csv.xz", "zip", "rds"])
def test_the_limit_on_size_holds_for_what_is_unpacked(saved, monkeypatch, suffix):
    path = saved(suffix)
    monkeypatch.setattr(tables, "MAX_BYTES", path.stat().st_size)
    with pytest.raises(UserError, match="unpacks to over the limit"):
        read(path)


@pytest.mark.parametrize("suffix", ["dta", "zsav", "por", "xpt", "sas7bdat", "rds"])
def test_the_limit_on_rows_holds(saved, monkeypatch, suffix):
    monkeypatch.setattr(tables, "MAX_ROWS", 59)
    with pytest.raises(UserError, match="more than 59 rows"):
        read(saved(suffix))


def test_compressed_rows_count_at_their_full_width(saved, monkeypatch):
    monkeypatch.setattr(readstat, "MAX_UNPACKED_BYTES", 16 * 50)
    with pytest.raises(UserError, match="more than 50 rows, the limit at its width"):
        read(saved("zsav"))


@pytest.mark.parametrize(("suffix", "library"), [("dta", "pyreadstat"), ("rds", "rdata")])
def test_without_the_extra_the_message_says_how_to_install_it(saved, monkeypatch, suffix, library):
    path = saved(suffix)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(UserError, match=r'folder, run: pip install "\.\[statistics\]"'):
        read(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (random.Random(0).randbytes(5000), "not a table in a known format"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1\0\0\0\1\0\x08\6", "not a table in a known format"),
        (gzip.compress(tarfile.TarInfo("trial.csv").tobuf()), "a tar archive"),
        (gzip.compress(b'{"type": "arrival"}\n'), "holds JSON"),
        (gzip.compress(CSV) + b"\xff\xfejunk", "gzip file: it is damaged or cut short"),
        (zipped({}), "an empty zip archive"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_is_no_table_is_named_and_not_quoted(saved, content, message):
    with pytest.raises(UserError, match=message):
        read(saved("data", content))


@pytest.mark.parametrize("version", [5, 8])
def test_one_data_set_of_a_transport_file_is_read(saved, tmp_path, version):
    def written(name, frame):
        path = tmp_path / "one.xpt"
        pyreadstat.write_xport(frame, path, table_name=name, file_format_version=version)
        return path.read_bytes()

    # A library's header is three records, and each data set follows whole.
    others = written("VISITS", FRAME[["subject", "y"]][:7]), written("AE", FRAME[["subject"]][:2])
    path = saved("xpt", written("DM", FRAME[:4]) + b"".join(each[240:] for each in others))
    assert read(path, "subject", "arm").columns["subject"] == ["000", "001", "002", "003"]
    with pytest.raises(UserError, match=r"data sets \['DM', 'VISITS'\] all .* with --sheet"):
        read(path, "subject", "y")
    assert [len(read(path, "subject", sheet=name).rows) for name in ("visits", "AE")] == [7, 2]


@pytest.mark.parametrize("suffix", ["dta", "parquet"])
def test_a_long_id_in_a_short_float_is_read_as_stored_with_a_warning(tmp_path, suffix):
    frame, path = pd.DataFrame({"id": np.float32([7, 100000008])}), tmp_path / f"t.{suffix}"
    frame.to_stata(path, write_index=False) if suffix == "dta" else frame.to_parquet(path)
    table = read(path, "id")
    assert columns.read_subjects(table, "id") == ["7", "100000008"]
    [note] = table.notes.lines()
    assert note.startswith("1 row with") and "ids may have been merged (row 3" in note


@pytest.mark.parametrize("names", [["placebo", "drug, daily"], [1, 2]])
def test_a_parquet_list_gives_the_allowed_treatments(tmp_path, names):
    frame = pd.DataFrame({"subject": [*"stu"], "allowed": [names, names[1:], None]})
    frame.to_parquet(path := tmp_path / "t.parquet")
    names = list(map(str, names))
    design = experiment(edition=2, treatments=[*names, "other"])
    events = TableEvents(design, path, EventColumns("subject", None, None, [], {}), Hints())
    assert [json.loads(body).get("allowed") for _, body in events] == [names, names[1:], None]


def test_a_parquet_uuid_is_read_as_its_text(tmp_path):
    subject = uuid.UUID("32833106-536e-45df-80b2-d002cc92d33d")
    table = pa.table({"subject": pa.array([subject.bytes], pa.uuid())})
    # A database writes Parquet's own type, with no Arrow schema beside it.
    parquet.write_table(table, path := tmp_path / "t.parquet", store_schema=False)
    assert read(path, "subject").columns == {"subject": [str(subject)]}


def test_columns_that_hmisc_has_labelled_keep_their_text():
    """R 4.5 saved the file, after Hmisc's `label` was set on factors and on a date."""
    table = read(Path(__file__).with_name("hmisc_labelled.rds"), "subject", "y", "dose", "seen")
    assert table.columns == {
        "subject": ["P-101", "P-205"],
        "y": ["0", "1"],
        "dose": ["high", "low"],
        "seen": ["2026-03-01", "2026-03-02"],
    }
