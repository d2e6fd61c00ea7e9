"""Rows that are one person's, and lists that are in another order than their rows."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from small_studies import load_study, noticed, study_table

from hcica_nipype import InputError
from hcica_nipype.study.sources.memory import read_given

VISITS = ("y0", "y1", "y2")
LONG = pd.DataFrame(
    [(person, visit, "ab"[person % 2]) for person in range(1, 13) for visit in VISITS],
    columns=["n", "session", "group"],
)
DROPOUTS = LONG.drop([1, 2, 5, 10, 11, 17, 22, 23, 29]).reset_index(drop=True)
DEPENDENT = "several independent subjects"


def said(table, runs=None, formula="group", confounds=None):
    runs = [np.zeros((2, 2)) for _ in range(len(table))] if runs is None else runs
    _, design, notices = read_given(runs, table, confounds, formula, None)
    return " ".join([*notices, *design.notices])


def with_ids(table, name, pattern):
    ids = [
        pattern.format(n=row.n, visit=row.session, k=int(row.session[1]) + 1) for row in table.itertuples()
    ]
    return table.drop(columns="n").assign(**{name: ids})


@pytest.mark.parametrize("table", [LONG, DROPOUTS], ids=["complete", "dropouts"])
@pytest.mark.parametrize("has_sessions", [True, False])
@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("src_subject_id", "NDAR_INV{n}X"),
        ("RID", "{n}"),
        ("eid", "10{n}"),
        ("Proband", "P{n:03}"),
        ("participant_id", "P{n:03}_{visit}"),
        ("participant_id", "sub{n:02}ses{k}"),
        ("subject", "{n:03}-V{k}"),
        ("scan", "P{n:03}_{k}"),
        ("participant_id", "ses{k}_S1{n:02}"),
        ("participant_id", "S1{n:02}_20{n:02}{k:02}15"),
        ("Pharmacode", "P{n:03}"),
    ],
)
def test_ids_under_any_name_and_with_the_visit_in_them(table, has_sessions, name, pattern):
    table = with_ids(table, name, pattern)
    assert DEPENDENT in said(table if has_sessions else table.drop(columns="session"))


@pytest.mark.parametrize(
    "table",
    [
        LONG.drop(columns="session"),
        DROPOUTS,
        with_ids(LONG, "participant_id", "{visit}{n:02}"),
        LONG.set_index("n").rename_axis(None),
        LONG.set_index(["n", "session"]).rename_axis([None, None]),
        LONG.set_index(["session", "n"]).rename_axis([None, None]),
        pd.concat([rows.drop(columns="n").reset_index(drop=True) for _, rows in LONG.groupby("session")]),
        LONG[["group"]].assign(participant_id=[f"{p}{n}" for n in range(12) for p in ("P", "p0", "P 00")]),
    ],
)
def test_ids_that_only_their_repeats_reveal(table):
    assert DEPENDENT in said(table)


def test_the_notice_names_the_column_and_ends_when_the_model_knows_the_people():
    table = with_ids(LONG, "PTID", "P{n:03}")
    assert "values of PTID" in said(table)
    assert not said(table, formula="group + (1|PTID)")
    assert not said(table, formula="session + PTID")
    assert not said(table.rename(columns={"PTID": "participant_id"}), formula="group + session")


@pytest.mark.parametrize(("header", "pattern"), [("participant_id", "{n:03}-V{k}"), ("RID", "{n}")])
def test_the_command_notices_them_too(tmp_path, header, pattern):
    rows = [
        [pattern.format(n=n, k=k), f"x{n * 7 + k}", f"{n * 7 + k}.nii", "ab"[n % 2]]
        for n in range(1, 7)
        for k in (1, 2)
    ]
    second = "participant_id" if header == "RID" else "note"
    assert noticed(
        load_study(study_table(tmp_path, f"{header} {second} bold group", rows), "group"), DEPENDENT
    )


@pytest.mark.parametrize("n", [12, 24, 48, 200])
def test_sites_ages_and_scores_are_not_taken_for_people(n):
    rng = np.random.default_rng(n)
    sites = np.repeat(range(1, n // 6 + 2), 6)[:n]
    table = pd.DataFrame(
        {
            "participant_id": [f"S{site}_{row % 6:02}" for row, site in enumerate(sites)],
            "group": ["a", "b"] * (n // 2),
            "site_id": sites,
            "age": np.repeat(rng.permutation(n)[: n // 2] + 18, 2),  # matched pairs
            "rater_id": rng.integers(4, size=n),
            "scanned": pd.date_range("2020-01-01", periods=n // 2).repeat(2),
        }
        | {f"test{width}": rng.normal(100, width, n).round() for width in range(1, 20)}
    )
    assert not said(table)
    assert not said(pd.concat([rows.reset_index(drop=True) for _, rows in table[["group"]].groupby("group")]))


def test_real_tables_show_no_hidden_visits(shared_data):
    paths = [*shared_data.glob("tables/*participants.tsv"), *shared_data.glob("tables/*/participants.tsv")]
    paths += [shared_data / name for name in ("abide/scans.csv", "adhd/phenotypes.csv", "rest40/study.csv")]
    for path in paths:
        whole = pd.read_csv(path, sep="\t" if path.suffix == ".tsv" else ",")
        for table in (whole, whole[:20], whole[-40:]) if len(whole) > 5 else ():
            assert not said(table.assign(x=np.linspace(0, 1, len(table))), formula="x"), path


NUMBERS = range(1, 13)
PEOPLE = pd.DataFrame({"group": list("ab" * 6), "age": [23, 41, 35, 29, 52, 47, 31, 26, 44, 38, 57, 33]})
ARRAYS = [np.zeros((2, 2))] * 12


def image_named(path):
    image = nib.Nifti1Image(np.zeros((2, 2, 2, 3), np.float32), np.eye(4))
    image.set_filename(path)
    return image


@pytest.mark.parametrize("as_given", [str, image_named])
@pytest.mark.parametrize(
    ("name", "id_pattern", "file_pattern", "is_refused"),
    [
        ("SUB_ID", "700{:02}", "/data/East_00700{:02}_func.nii", True),
        ("subject", "P{:03}", "/data/p{:03}/run1/rest.nii", True),
        ("subject", "NDAR_INV{}X", "/data/NDARINV{}X.nii", True),
        ("subject", "{}", "/data/s{}_run1.nii", False),
        ("subject", "P{:03}", "/data/subject{}.nii", False),
        ("RID", "4{:03}", "/data/4{:03}.nii", False),
        ("file", "/elsewhere/scan{}.nii", "/data/scan{}.nii", False),
    ],
)
def test_names_that_hold_the_ids_in_another_order(as_given, name, id_pattern, file_pattern, is_refused):
    table = PEOPLE.assign(**{name: list(map(id_pattern.format, NUMBERS))})
    runs = [as_given(file_pattern.format(number)) for number in NUMBERS]
    assert not said(table, runs)
    assert not said(table[::-1], runs[::-1])
    swapped = [*runs[:4], runs[5], runs[4], *runs[6:]]
    if is_refused:
        with pytest.raises(InputError, match=r"is paired with .* in one order"):
            said(table, swapped)
        assert "is paired with" in said(table, dict(zip(table[name], swapped, strict=True)))
    else:
        assert "is paired with" in said(table, swapped)


def test_files_that_are_only_counted_say_nothing_of_the_ids():
    table = PEOPLE.assign(participant_id=NUMBERS)
    assert not said(table, [f"/data/12/scan{row}.nii" for row in range(12)])


def test_files_that_are_sorted_as_text():
    assert "sorted as text" in said(PEOPLE, sorted(f"/data/s{number}.nii" for number in NUMBERS))
    assert not said(PEOPLE, sorted(f"/data/s{number:02}.nii" for number in NUMBERS))


def test_visits_that_are_sorted_as_text():
    table = pd.DataFrame([(f"P{n:03}", when) for n in range(6) for when in ("M6", "M12")])
    table.columns = ["participant_id", "session"]
    runs = [f"/data/{person}_{when}.nii" for person, when in table.to_numpy()]
    assert not said(table, runs, "session")
    assert "order of session" in said(table, sorted(runs), "session")


def test_an_index_that_says_another_order():
    by_age = PEOPLE.sort_values("age")
    column = pd.Series(ARRAYS)
    assert "order of the index" in said(by_age, ARRAYS)
    assert "order of the index" in said(by_age.group, column)
    assert "order of the index" in said(PEOPLE, column[by_age.index])
    assert "confounds[" in said(PEOPLE, ARRAYS, confounds=column[by_age.index])
    assert not said(by_age, column[by_age.index])
    assert not said(by_age.reset_index(drop=True), ARRAYS)
    assert not said(PEOPLE[2:], ARRAYS[2:])
    with pytest.raises(InputError, match="in one order"):
        said(PEOPLE.assign(subject=range(701, 713)), column.set_axis(range(712, 700, -1)))
