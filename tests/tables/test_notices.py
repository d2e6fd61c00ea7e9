"""Tables that can be read, but probably mean something else; and further formats."""

import re

import numpy as np
import pytest
import xlwt
from folders import people, save, scan, write_folder, write_json, write_tsv
from small_studies import load_study, noticed, problems

from hcica_nipype.design.notices import level_notices, number_notices
from hcica_nipype.tables.table import read_table

SCORES = [27.0, 25, 29, 23, 22, 30, 26, 24, 28, 20, 21]


@pytest.mark.parametrize(
    "levels",
    [
        "M F Male Female",
        "control HC patient",
        "Y No Yes",
        "patient patients",
        "control contorl",
        "ADHD Cont Control",
        "autism autsm",
    ],
)
def test_two_spellings_of_a_level(levels):
    (notice,) = level_notices("x", levels.split())
    assert "spell them alike" in notice


@pytest.mark.parametrize(
    "levels",
    [
        "male female",
        "AD ADHD",
        "A B AB O",
        "MCI EMCI LMCI",
        "PD PDD",
        "site1 site11",
        "siteA siteB",
        "pre post",
        "CN MCI AD",
        "smoker nonsmoker",
        "L R A",
    ],
)
def test_levels_that_differ(levels):
    assert level_notices("x", levels.split()) == []


@pytest.mark.parametrize("code", [88, 99, 777, 888, 998, 999, -1, -9, -99, -9999, 99999])
def test_a_code_for_a_missing_value(code):
    (notice,) = number_notices("score", [*map(float, SCORES), float(code)])
    assert f"holds {code}," in notice


@pytest.mark.parametrize(
    "values",
    [
        [61, 72, 88, 79, 66, 77],
        [99, 120, 131, 104, 88, 115],
        [18, 25, 52, 77, 31],
        [-1, 0, 1, 2, 7, 3, 4],
        [-9, 4, -3, 12],
        [650, 888, 420, 1200],
    ],
)
def test_numbers_that_only_look_like_codes(values):
    assert number_notices("score", list(map(float, values))) == []


@pytest.mark.parametrize(
    ("name", "values", "is_noticed"),
    [
        ("dx", [0, 1, 3], True),
        ("x", [1, 2, 4], True),
        ("site", [101, 205, 310], True),
        ("age", [6, 7, 9], False),
        ("x", [0, 1], False),
        ("x", [0, 10, 25], False),
    ],
)
def test_a_few_whole_numbers(name, values, is_noticed):
    assert bool(number_notices(name, list(map(float, values * 3)))) == is_noticed


def test_levels_in_the_sidecar(tmp_path):
    columns = {
        "dx": [0, 1, 3, 0, 1, 3, 0, 1],
        "sex": [1, 1, 2, 2, 1, 1, 2, 2],
        "iq": [90, 0, 110, 95, 130, 101, 99, 84],
    }
    write_folder(tmp_path, table=people(**columns))
    described = {
        "dx": {"0": "control", "1": {"Description": "MCI"}, "3": "AD"},
        "sex": {"1": "male", "2": "female"},
        "iq": {"0": "not administered"},
        "group": {"control": "healthy", "patient": "Healthy"},
    }
    write_json(
        tmp_path / "participants.json", **{name: {"Levels": levels} for name, levels in described.items()}
    )
    study = load_study(tmp_path, "dx + sex")
    assert study.design.columns == ("dx[1]", "dx[3]", "sex")
    assert noticed(study, "0 is control, 1 is MCI, 3 is AD")
    study = load_study(tmp_path, "iq + group")
    assert study.design.columns == ("iq", "group[patient]")
    assert noticed(study, "iq has 0 (not administered)")
    assert noticed(study, "control, patient all mean healthy")


@pytest.fixture
def rated(tmp_path):
    write_folder(tmp_path, table=people(score=[1, 2, 4, 4, 1, 2, 2, 4]))
    write_json(tmp_path / "participants.json", score={"Levels": {"1": "low", "2": "fair", "4": "high"}})
    return tmp_path


@pytest.mark.parametrize(
    ("formula", "options", "is_factor"),
    [
        ("score", {"contrasts": {"two": "2*Score"}}, False),
        ("score + I(score**2)", {}, False),
        ("score", {"subgroups": {"middle": "score = 2.5"}}, False),
        ("score", {"subgroups": {"fair": "score=2"}}, True),
        ("score", {"contrasts": {"top": "score[4] - score [2]"}}, True),
    ],
)
def test_levels_yield_to_what_needs_a_number(rated, formula, options, is_factor):
    study = load_study(rated, formula, **options)
    assert ("score" in study.design.levels) == is_factor
    assert noticed(study, "so it is a factor" if is_factor else "is read as a number, which")


def test_levels_yield_to_a_change_within_subjects(tmp_path):
    files = [save(tmp_path / f"{index}.nii", scan(index)).name for index in range(16)]
    rows = people().loc[np.repeat(range(8), 2)].assign(bold=files, kss=np.arange(16) ** 2 % 7)
    write_json(tmp_path / "study.json", kss={"Levels": {str(level): f"step {level}" for level in range(7)}})
    study = load_study(write_tsv(tmp_path / "study.tsv", rows), "within(kss)")
    assert study.design.columns == ("within(kss)",)
    assert noticed(study, "which within(kss) needs")


def test_the_advice_for_a_slope_works(rated):
    ((name, text),) = re.findall(r"--contrast (\w+)=(\w+)", " ".join(load_study(rated, "score").notices))
    assert load_study(rated, "score", contrasts={name: text}).design.columns == ("score",)
    assert "--contrast slope=score" in problems(rated, "score * group")[-1]


def test_excels_code_page_is_read_with_a_notice(tmp_path):
    write_folder(tmp_path)
    people(site=["Köln"] * 4 + ["Genève"] * 4).to_csv(
        tmp_path / "a.csv", sep=";", index=False, encoding="cp1252"
    )
    study = load_study(tmp_path, "site", covariates=tmp_path / "a.csv")
    assert study.design.levels["site"] == ["Genève", "Köln"]
    assert noticed(study, "windows-1252")
    assert not noticed(load_study(tmp_path, "group", covariates=tmp_path / "a.csv"), "windows-1252")


def write_xls(path, table):
    book = xlwt.Workbook()
    for name in ("old", "new"):
        sheet = book.add_sheet(name)
        sheet.visibility = int(name == "old")
        for row, cells in enumerate([list(table), *table.astype(object).to_numpy().tolist()], 2):
            for column, value in enumerate(cells):
                sheet.write(row, column, value)
    book.save(path)


@pytest.mark.parametrize(
    ("name", "write"),
    [("a.xls", write_xls), ("a.ods", lambda path, table: table.to_excel(path, index=False, startrow=2))],
)
def test_other_workbooks(tmp_path, name, write):
    table = people(
        age=np.linspace(1.234, 60, 8), same=2, again=2, smoker=[True, False] * 4, site="São  Paulo"
    )
    write(tmp_path / name, table)
    read = read_table(tmp_path / name, ("participant_id",))
    assert read.numbers("age") == pytest.approx(table.age.tolist(), rel=1e-14)
    assert read.rows[1].line == 5
    assert [" ".join(cell.split()) for cell in read.rows[1].cells[3:]] == ["2", "2", "FALSE", "São Paulo"]
