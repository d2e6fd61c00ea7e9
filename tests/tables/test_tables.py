"""Tables as people save them: each is read as the clean one is, or refused with its line and value."""

import csv
import io
import re

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import InputError
from hcica_nipype.study.covariates import ModelSpec, match_participants, study_design
from hcica_nipype.tables import sheets
from hcica_nipype.tables.ids import ID_COLUMNS, match_ids
from hcica_nipype.tables.table import read_table

CLEAN = """participant_id,group,age,notes
sub-01,patient,31.5,café
sub-02,control,25,
sub-03,control,40,ok
sub-04,None,62.25,ok
sub-05,patient,19,ok
sub-06,None,55,ok
"""
LABELS = ["01", "02", "03", "04", "05", "06"]
EXPECTED = {
    "group": ["patient", "control", "control", "None", "patient", "None"],
    "age": [31.5, 25, 40, 62.25, 19, 55],
}


def design_of(path, formula, labels=LABELS, drop_missing=False):
    units = [Unit(label, ()) for label in labels]
    records = match_participants(read_table(path, ID_COLUMNS), units, labels, [])
    return study_design(ModelSpec(formula, drop_missing=drop_missing), units, [records], [])


def saved(folder, content):
    path = folder / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def column(folder, cells, formula="x", separator="\t"):
    rows = [("participant_id", "x"), *zip(LABELS, cells, strict=False)]
    path = saved(folder, "\n".join(separator.join(row) for row in rows))
    return design_of(path, formula, LABELS[: len(cells)]).covariates["x"]


def workbook(folder, **contents):
    book = openpyxl.Workbook()
    for name, rows in contents.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "table.xlsx")
    return folder / "table.xlsx"


ORDINARY = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "cp1252 in an unused column": CLEAN.encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "spaces": CLEAN.replace(",", " , "),
    "title": "Subject,our study\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,\n  \n"),
    "totals": CLEAN + "Total,,232.75,\n",
    "header as words": CLEAN.replace("participant_id", "Participant ID"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "bare ids": CLEAN.replace("sub-", ""),
    "dropped zeros": CLEAN.replace("sub-0", ""),
    "stray quotes": CLEAN.replace("40,ok", '40,"').replace("62.25,ok", '62.25,"'),
    "two-line note": CLEAN.replace("café", '"late,\nbut fine"'),
    "repeated row": CLEAN + "sub-06,None,55.0,again\n",
    "broken row without images": CLEAN + "sub-07,Patient,old\n",
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_files_read_as_the_clean_one(tmp_path, name):
    assert design_of(saved(tmp_path, ORDINARY[name]), "group + age").covariates == EXPECTED


BROKEN = {
    "is empty": "",
    "no participant_id column": CLEAN.replace("participant_id", "name"),
    "could each be participant_id": CLEAN.replace("participant_id", "id").replace("notes", "subject"),
    "2 columns are named 'age'": CLEAN.replace("notes", "age"),
    "line 2: 5 cells under 4": CLEAN.replace("31.5,café", "31,5,"),
    "line 4: 3 cells under 4": CLEAN.replace("control,40", "40"),
    "line 2, column group: 'pati\ufffdnt' is not UTF-8": CLEAN.encode().replace(b"patient", b"pati\xebnt"),
    "age changes within sub-06": CLEAN + "sub-06,None,56,\n",
    "or is locked": b"\xd0\xcf\x11\xe0 an xls file",
    "not a readable xlsx": b"PK\x03\x04 cut short",
}


@pytest.mark.parametrize("words", BROKEN, ids=ascii)
def test_broken_files_are_refused(tmp_path, words):
    with pytest.raises(InputError, match=f"table.csv.*{re.escape(words)}"):
        design_of(saved(tmp_path, BROKEN[words]), "group + age")


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.234", "2", "3", "4"], [1.234, 2, 3, 4]),
        (["1,234", "2,5", "3", "4"], [1.234, 2.5, 3, 4]),
        (["0,125", "1,250", "3", "4"], [0.125, 1.25, 3, 4]),
        (["1,234.5", "2,000", "3", "4"], [1234.5, 2000, 3, 4]),
        (["1.234,5", "2.000", "3", "4"], [1234.5, 2000, 3, 4]),
        (["1\u00a0234,5", "−2", "３", "4E-1"], [1234.5, -2, 3, 0.4]),
        (["+", "-", "+", "-"], ["+", "-", "+", "-"]),
        (["Zürich", "Zu\u0308rich", "A  B", "A B"], ["Zürich", "Zürich", "A B", "A B"]),
        (["=SUM(A:A)", "exit()"] * 2, ["=SUM(A:A)", "exit()"] * 2),
    ],
)
def test_cells_are_read(tmp_path, cells, expected):
    assert column(tmp_path, cells) == expected


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (["1,234", "2", "3", "4"], "line 2, column x: '1,234' could be a decimal or"),
        (["1,234", "2.5", "3", "4"], "'1,234' could be a decimal or"),
        (["1,5", "2.5", "3", "4"], "'1,5' has a decimal comma, but '2.5' on line 3"),
        (["20", "unknown", "30", "40"], "line 3, column x: 'unknown' is not a plain number"),
        (["20", "20-25", "30", "40"], "'20-25' is not a plain number"),
        (["20-25", "20-25", "25-30", "25-30"], "write C(x)"),
        (["20y", "21y", "20y", "21y"], "write C(x)"),
        (["20", "30", "inf", "2²"], "'inf' (like '2²' on line 5) is not a plain number"),
        (["M", "F", "1", "F"], "'1' is a number among words"),
        (["M", "F", "m", "F"], "line 4, column x: 'm' is nearly the same as 'M' on line 2"),
        (["yes", "no", "yes.", "no"], "'yes.' is nearly the same as 'yes'"),
        (["a", "#REF!", "a", "b"], "spreadsheet error"),
        (["a", "", "NA", "b"], "missing for sub-02 (line 3: ''), sub-03 (line 4: 'NA')"),
    ],
)
def test_doubtful_cells_are_refused(tmp_path, cells, words):
    with pytest.raises(InputError, match=re.escape(words)):
        column(tmp_path, cells)


def test_a_point_may_mark_thousands_in_a_semicolon_file(tmp_path):
    with pytest.raises(InputError, match="could be a decimal or"):
        column(tmp_path, ["1.200", "980", "1.530", "870"], separator=";")


def test_numbers_as_levels(tmp_path):
    assert column(tmp_path, ["1", "01", "2.0", "2"], "C(x)") == ["1", "1", "2", "2"]
    with pytest.raises(InputError, match="is nearly"):
        column(tmp_path, ["1.1", "1.10", "1.1", "1.10"], "C(x)")


def test_a_workbook(tmp_path):
    rows = [[None, n, n + 0.125, n % 2 == 0, "1,5"] for n in range(1, 7)]
    table = [["Our study"], [], [None, "participant_id", "x", "ill", "runs"], *rows]
    design = design_of(workbook(tmp_path, notes=[["read me"]], data=table), "x + ill")
    assert design.covariates == {"x": [row[2] for row in rows], "ill": ["FALSE", "TRUE"] * 3}
    with pytest.raises(InputError, match="sheets 'old', 'new' could each be"):
        design_of(workbook(tmp_path, old=table, new=table), "x")
    rows[0][2] = "=1+1"
    with pytest.raises(InputError, match="x is missing for sub-01"):
        design_of(workbook(tmp_path, data=table), "x")


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_UNPACKED_BYTES", "MAX_ROWS", "MAX_COLUMNS", "MAX_CELLS"])
def test_limits(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(sheets, limit, 3)
    with pytest.raises(InputError, match="too large"):
        read_table(workbook(tmp_path, data=[[1, 2, 3, 4]] * 4))


def test_a_table_without_ids(tmp_path):
    table = read_table(saved(tmp_path, "Run 1\nOnset\tduration\ttrial_type\n0\t2,5\tface\n10\tn/a\thouse\n"))
    np.testing.assert_equal([table.numbers("onset"), table.numbers("duration")], [[0, 10], [2.5, np.nan]])
    assert table.texts("trial_type") == ["face", "house"]


def test_matching_ids():
    assert match_ids(["1", "msc01", "9"], ["001", "MSC01"]) == {"1": "001", "msc01": "MSC01"}
    assert match_ids(["1", "01"], ["1", "01"]) == {"1": "1", "01": "01"}
    for ids, labels in [(["1"], ["01", "001"]), (["1"], ["1", "01"]), (["1", "01"], ["001"])]:
        with pytest.raises(InputError, match="cannot tell"):
            match_ids(ids, labels)


@given(
    values=st.lists(st.integers(-(10**8), 10**8), min_size=1, max_size=6),
    notes=st.text("ab é\"',;\t|病", max_size=8),
    separator=st.sampled_from("\t,;"),
    mark=st.sampled_from(".,"),
    grouped=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.booleans(),
)
def test_what_is_written_is_read(
    tmp_path_factory, values, notes, separator, mark, grouped, encoding, newline, title
):
    marks = str.maketrans(".,", ".," if mark == "." else ",.")
    rows = [
        [n, notes, format(v / 100, ",.2f" if grouped else ".2f").translate(marks)]
        for n, v in enumerate(values)
    ]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=newline)
    writer.writerows([["A title"]] * title + [["participant_id", "notes", "x"], *rows])
    table = read_table(saved(tmp_path_factory.getbasetemp(), text.getvalue().encode(encoding)), ID_COLUMNS)
    assert table.numbers("x") == [value / 100 for value in values]
    assert table.texts("notes") == [notes.strip()] * len(values)


@given(position=st.integers(0, len(CLEAN)), cut=st.integers(0, 20), junk=st.binary(max_size=6))
def test_a_damaged_file_gives_a_design_or_a_message(tmp_path_factory, position, cut, junk):
    clean = CLEAN.encode()
    path = saved(tmp_path_factory.getbasetemp(), clean[:position] + junk + clean[position + cut :])
    try:
        outcome = design_of(path, "age").matrix.shape
    except InputError as error:
        outcome = all(path.name in problem for problem in error.problems)
    assert outcome in ((6, 1), True)


@pytest.mark.parametrize("separator", ["\t", ",", " "])
@pytest.mark.parametrize("row_names", ["numbers", "ids", "ids, under an empty heading"])
def test_tables_with_the_row_names_of_r(tmp_path, separator, row_names):
    header, *rows = (line.split(",")[:3] for line in CLEAN.splitlines())
    if row_names == "numbers":
        rows = [[number, *row] for number, row in enumerate(rows, 1)]
    else:
        header = header[1:] if row_names == "ids" else ["", *header[1:]]
    text = "".join(separator.join(f'"{cell}"' for cell in row) + "\n" for row in [header, *rows])
    assert design_of(saved(tmp_path, text), "group + age").covariates == EXPECTED


def test_decimal_commas_in_every_row_are_not_taken_for_row_names(tmp_path):
    text = "participant_id,weight,age\n" + "".join(f"{n},{7 - n},3{n},5\n" for n in range(1, 7))
    with pytest.raises(InputError, match="4 cells under 3 column names"):
        design_of(saved(tmp_path, text), "age")
