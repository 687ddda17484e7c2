"""Each way of saving one small table gives its right values, or a message that says why not."""

import codecs
import datetime
import gzip
import re
import tracemalloc
import unicodedata
import zipfile
from dataclasses import replace
from decimal import Decimal

import openpyxl
import pyarrow.parquet
import pytest

from stream_alloc.errors import UserError
from stream_alloc.files import columns, tables, workbooks
from stream_alloc.files.header import Wanted
from stream_alloc.files.numbers import read_numbers
from stream_alloc.files.roles import Role
from stream_alloc.files.tables import Hints, read_table
from stream_alloc.files.times import read_order

LEVELS = ["NA", "Zürich", "the north"]
WANTED = Wanted(["subject", "región", "score"], words=LEVELS)
CLEAN = "subject,región,score\n007,NA,1234.5\n8,Zürich,0.25\n9,the north,12\n"
RIGHT = (["007", "8", "9"], LEVELS, [1234.5, 0.25, 12])
HEADER, *ROWS = CLEAN.splitlines()
BODY = "\n".join(ROWS) + "\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
CELLS = [HEADER.split(","), *map(list, zip(*RIGHT, strict=True))]


@pytest.fixture
def read(tmp_path):
    def read(content, wanted=WANTED, **hints):
        path = tmp_path / "table"
        if callable(content):
            content(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, wanted, Hints(**hints))

    return read


def values(table):
    return (
        columns.read_subjects(table, "subject"),
        columns.read_names(table, "región", LEVELS),
        read_numbers(table, "score"),
    )


def workbook(change=lambda sheet: None, **sheets):
    def write(path):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        change(sheet)
        book.save(path)

    return write


def parquet(**arrays):
    return lambda path: pyarrow.parquet.write_table(pyarrow.table(arrays), path)


def shown_with_zeros(sheet):
    sheet["A2"].value, sheet["A2"].number_format = 7, "000"


SAME = {
    "clean": CLEAN,
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "cp1252": CLEAN.encode("cp1252"),
    "DOS code page and end mark": CLEAN.encode("cp850") + b"\x1a",
    "old Mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "one stray byte": CLEAN.encode().replace("ü".encode(), b"\xfc"),
    "separate accents": unicodedata.normalize("NFD", CLEAN),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1234", "1.234"),
    "thousands spaces": SEMICOLONS.replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "exponent and full width": CLEAN.replace("0.25", "2.5E-01").replace(",12\n", ",１２\n"),
    "separator line": "sep=;\n" + SEMICOLONS,
    "title": "Subject and score, by región\n\nExported: today;by me\n" + CLEAN,
    "title that names a column": "Subject,Trial 12\n" + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "letter case and padding": CLEAN.upper().replace(",", " , ").replace("E N", "E\xa0N"),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "trailing separators": CLEAN.replace("\n", ",\n") + ",,,\n,,,\n",
    "trailing separators in the rows only": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "spaces": 'subject  región score \n007 NA 1234.5\n  8\tZürich\xa00.25\n9 "the north" 12',
    "R's row names": '"subject" "región" "score"\n"1" "007" "NA" 1234.5\n"2" "8" "Zürich" 0.25\n'
    '"3" "9" "the north" 12\n',
    "workbook": workbook(data=CELLS),
    "workbook with notes and a title": workbook(
        notes=[["subject"], ["see the next sheet"]],
        data=[["Title"], [], *([None, *r] for r in CELLS)],
    ),
    "workbook that shows 7 as 007": workbook(shown_with_zeros, data=CELLS),
    "parquet": parquet(score=RIGHT[2], other=[[1], [], None], subject=RIGHT[0], Región=LEVELS),
}


@pytest.mark.parametrize("name", SAME)
def test_a_table_reads_the_same_however_it_was_saved(read, name):
    table = read(SAME[name])
    assert values(table) == RIGHT
    assert table.notes.lines() == []


def test_every_skipped_row_is_counted_and_placed(read):
    rows = [HEADER, ",,(kg)", ROWS[0], "", " ", ROWS[1], HEADER, ROWS[2], "Total,,1246.75"]
    table = read("\n".join(rows))
    assert values(table) == RIGHT and table.rows == [3, 6, 8]
    assert table.notes.lines() == [
        "1 row skipped as the units of the columns (row 2)",
        "2 rows skipped as empty (first at row 4)",
        "1 row skipped as a repeat of the header (row 7)",
        "1 row skipped as the totals (row 9)",
    ]


def test_a_treatment_called_total_is_not_a_row_of_totals(read):
    table = read("knee\npartial\ntotal\n", Wanted(["knee"], words=["Total", "Partial"]))
    assert table.columns == {"knee": ["partial", "total"]}


@pytest.mark.parametrize(
    ("encoding", "level"),
    [("cp1251", "Москва"), ("cp1250", "Łódź"), ("gbk", "北京"), ("cp932", "東京")],
)
def test_the_experiments_own_words_reveal_the_code_page(read, encoding, level):
    table = read(f"city\n{level}\n".encode(encoding), Wanted(["city"], words=[level]))
    assert table.columns["city"] == [level]


def test_a_subject_is_never_read_under_a_guessed_code_page(read):
    raw, wanted = "subject\nann\nЮля\n".encode("cp1251"), Wanted(["subject"])
    with pytest.raises(UserError, match=r"row 3: .*--encoding"):
        columns.read_subjects(read(raw, wanted), "subject")
    assert columns.read_subjects(read(raw, wanted, encoding="cp1251"), "subject") == ["ann", "Юля"]


REFUSED = {
    "it is empty": "",
    "no rows below the header": HEADER,
    "unknown column 'score'; the nearest known column is 'scores'": CLEAN.replace(
        "score", "scores"
    ),
    "columns 3 and 4 are both named 'score'": CLEAN.replace("score", "SCORE,Score"),
    "row 3 has 4 cells and the header has 3": CLEAN.replace("0.25", "0,25"),
    "row 3 has 5 cells and the header has 4": HEADER + ",note\n1,NA,2,\n2,NA,0,25,\n",
    "row 2 has 2 cells": "subject región score\n007 1.5\n",
    "row 3: a quotation mark": CLEAN.replace("Zürich", '"Zürich'),
    "row 3: score is '0,25', but row 2 has '1234.5'": CLEAN.replace("0.25", '"0,25"'),
    "row 2: in score, the ',' of '1,234' could mark": HEADER + '\n1,NA,"1,234"\n',
    "row 2: in score, the '.' of '1.234' could mark": "subject;región;score\n1;NA;1.234\n",
    "row 2: the subject '1.23457E+11' may have lost digits": CLEAN.replace("007", "1.23457E+11"),
    "row 2: the subject '1.2345678901234560e+15' may": workbook(
        data=[CELLS[0], [1234567890123456, "NA", 1]]
    ),
    "choose with --sheet": workbook(one=CELLS, two=CELLS),
    "cannot be read as an xlsx workbook": b"PK\x03\x04 cut short",
    "cannot be read as a Parquet file": b"PAR1 cut short",
    "old .xls workbook": b"\xd0\xcf\x11\xe0",
}


@pytest.mark.parametrize("message", REFUSED)
def test_an_ambiguous_table_is_refused_with_the_row_and_the_cause(read, message):
    with pytest.raises(UserError, match=re.escape(message)):
        values(read(REFUSED[message]))


def test_hints_settle_what_is_ambiguous(read):
    text = HEADER + '\n1,NA,"1,234"\n'
    assert read_numbers(read(text, decimal="point"), "score") == [1234]
    assert read_numbers(read(text, decimal="comma"), "score") == [1.234]
    assert values(read(workbook(one=CELLS[:2], two=CELLS), sheet="Two")) == RIGHT


def test_what_is_not_a_number_is_blank_or_stays_text(read):
    cells = ["NA", ".", "NaN", "inf", "1e999", "10²", "1_000", "5%", "#DIV/0!", "TRUE", "−3", "1 2"]
    table = read("\n".join(["x", *cells]), Wanted(["x"]))
    assert read_numbers(table, "x") == [None, None, None, *cells[3:9], 1, -3, "1 2"]


def test_a_workbooks_error_is_not_taken_for_an_empty_cell(read):
    table = read(workbook(data=[CELLS[0], ["s", "NA", "#DIV/0!"]]))
    assert read_numbers(table, "score") == ["#DIV/0!"]


def test_a_workbook_that_understates_its_size_loses_no_rows(read):
    assert values(read(edited_workbook(b'"A1:C4"', b'"A1:C2"'))) == RIGHT


def test_parquets_own_types_keep_their_values(read):
    arrays = {
        "id": [2**60 + 1],
        "narrow": pyarrow.array([0.7], pyarrow.float32()),
        "decimal": [Decimal("1.234")],
        "flag": [True],
        "day": [datetime.date(2024, 1, 31)],
    }
    table = read(parquet(**arrays), Wanted(list(arrays)))
    assert list(table.columns.values()) == [[2**60 + 1], [0.7], [1.234], ["true"], ["2024-01-31"]]


def test_subjects_that_became_floats_are_whole_again(read):
    table = read("subject\n12.0\n13.0\n", Wanted(["subject"]))
    assert columns.read_subjects(table, "subject") == ["12", "13"]
    assert table.notes.lines()[0].startswith("2 rows with the subject read as a whole number")


@pytest.mark.parametrize(
    "cohorts",
    [
        "10|9|100",
        "2024-02-01|2024-01-31|2025-01-01",
        "01/02/2024|31/01/2024|01/01/2025",
        "2/1/2024|1/31/2024|1/1/2025",
        "1 Feb 2024|31 Jan 2024|1 Jan 2025",
        "week 10|week 9|week 11",
        "2024-Q2|2024-Q1|2025-Q1",
    ],
)
def test_cohorts_are_put_in_order_of_time(read, cohorts):
    table = read("c\n" + cohorts.replace("|", "\n"), Wanted(["c"]))
    assert read_order(table, "c") == [1, 0, 2]


@pytest.mark.parametrize("cohorts", ["01/02/2024\n02/01/2024", "spring\nautumn"])
def test_an_order_that_cannot_be_told_is_not_guessed(read, cohorts):
    with pytest.raises(UserError, match="row 2: the order of c cannot be told"):
        read_order(read("c\n" + cohorts, Wanted(["c"])), "c")


def test_a_table_past_the_limits_is_refused(read, monkeypatch):
    def write_sparse(path):
        with path.open("wb") as file:
            file.truncate(tables.MAX_BYTES + 1)

    with pytest.raises(UserError, match="over the limit of 512 MiB"):
        read(write_sparse)
    monkeypatch.setattr(tables, "MAX_ROWS", 2)
    with pytest.raises(UserError, match="more than 2 rows"):
        read(CLEAN)


@pytest.mark.parametrize(
    ("number_format", "shown"),
    [
        ('"P-"000', "P-017"),
        (r"\P\-000", "P-017"),
        ('[Blue]P-0000;"none"', "P-0017"),
        ("000\\-0", "001-7"),
        ('"S"General', "S17"),
        ('0"; A"', "17; A"),
        ("#,##0", "17"),
        ("0.00", "17"),
    ],
)
def test_a_workbooks_id_is_read_as_shown_and_its_number_as_stored(read, number_format, shown):
    def style(sheet):
        for cell in sheet[2]:
            cell.number_format = number_format

    table = read(workbook(style, data=[CELLS[0], [17, 17, 17]]))
    assert values(table) == ([shown], ["17"], [17])


@pytest.mark.parametrize("place", ["A3", "C4"])
def test_a_formula_with_no_saved_value_is_refused_only_where_it_is_needed(read, place):
    def put(place):
        def change(sheet):
            sheet["D1"], sheet["D2"].number_format, sheet[place] = "other", "0.0", "=1+1"

        return workbook(change, data=CELLS)

    with pytest.raises(UserError, match=f"a formula with no saved value, in cell {place}"):
        read(put(place))
    assert values(read(put("D3"))) == RIGHT


def edited_workbook(old, new, rows=CELLS):
    def write(path):
        workbook(data=rows)(honest := path.with_name("honest"))
        with zipfile.ZipFile(honest) as source, zipfile.ZipFile(path, "w") as target:
            assert old in source.read("xl/worksheets/sheet1.xml")
            for name in source.namelist():
                target.writestr(name, source.read(name).replace(old, new))

    return write


def test_a_formula_whose_saved_value_is_empty_text_is_an_empty_cell(read):
    saved = edited_workbook(b'<c r="C2">', b'<c r="C2" t="str">', [CELLS[0], ["s", "NA", '=""']])
    assert read_numbers(read(saved), "score") == [None]
    # R's openxlsx gives a formula that type too, but no value at all.
    old, new = b'<c r="C2"><f>1</f><v /></c>', b'<c r="C2" t="str"><f>1</f></c>'
    with pytest.raises(UserError, match="no saved value"):
        read(edited_workbook(old, new, [CELLS[0], ["s", "NA", "=1"]]))


def test_a_workbook_with_a_row_far_down_is_refused(read, monkeypatch):
    monkeypatch.setattr(workbooks, "MAX_SHEET_ROWS", 1000)
    with pytest.raises(UserError, match="a row beyond the limit of 1,000"):
        read(edited_workbook(b'<row r="4"', b'<row r="2000000000"'))


def peak_memory(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("unit", "message"),
    [
        (b"x", "row 5 is longer than the limit of 1,000,000"),
        (b",", "row 5 is longer than the limit of 1,000,000"),
        (b'"' + b"x" * 99 + b'\n",', "row 5 is longer than the limit of 1,000,000"),
        (b"\r", "more than 5,000,000 rows"),
    ],
    ids=["cell", "row", "row of many lines", "empty rows"],
)
def test_a_small_archive_of_something_huge_is_refused_without_being_held(read, unit, message):
    packed = gzip.compress(CLEAN.encode()) + gzip.compress(unit * (10**6 // len(unit))) * 60

    def refused():
        with pytest.raises(UserError, match=message):
            read(packed)

    assert peak_memory(refused) < 30e6


def test_a_cell_past_the_limit_is_named(read):
    with pytest.raises(UserError, match="row 5: a cell is longer than the limit of 131,072"):
        read(CLEAN + "x" * 200_000)


@pytest.mark.parametrize(("encoding", "pack"), [("utf-8", bytes), ("cp1252", gzip.compress)])
def test_a_column_that_is_not_used_takes_no_memory(read, encoding, pack):
    rows = "".join(f"{n},Zürich,1,{'x' * 20_000}\n" for n in range(3000))
    content = pack(f"{HEADER},treatment\n{rows}".encode(encoding))
    wanted = replace(WANTED, roles=[Role.TREATMENT])  # so the notes are looked at
    assert peak_memory(lambda: read(content, wanted)) < len(rows) / 2
