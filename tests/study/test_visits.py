"""Visits and families from folders and tables: each visit with its own runs and rows, or a message."""

import shutil

import pandas as pd
import pytest
from cohorts import cohort
from small_studies import fmriprep, noticed, problems, study_table, write_table

from hcica_nipype.design.visits import visit_counts
from hcica_nipype.study.study import load_study

TABLE = cohort(14)
UNITS = list(TABLE["participant_id"] + "_ses-" + TABLE["session"])


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("visits")
    for row in TABLE.itertuples():
        fmriprep(folder, [row.participant_id], [row.session])
    TABLE[["participant_id", "group", "family_id"]].drop_duplicates().to_csv(
        folder / "participants.tsv", sep="\t", index=False
    )
    return folder


@pytest.fixture
def folder(made, tmp_path):
    return shutil.copytree(made, tmp_path / "study")


def saved(table, folder, name="long.csv"):
    table.to_csv(folder / name, index=False)
    return folder / name


def with_images(folder, table=TABLE):
    return table.assign(bold=[next(folder.glob(f"*/*/func/sub-{unit}_*.nii")) for unit in UNITS])


def write_sessions(folder, table=TABLE):
    for label, rows in table.groupby("participant_id"):
        own = [[f"ses-{row.session}", row.age] for row in rows.itertuples()]
        write_table(folder / f"sub-{label}/sub-{label}_sessions.tsv", "session_id age", own[::-1])


@pytest.mark.parametrize("source", ["sessions", "covariates", "study table", "names alone"])
def test_each_visit_gets_its_own_runs_and_values(folder, source):
    shuffled = with_images(folder).sample(frac=1, random_state=0)
    if source == "sessions":
        write_sessions(folder)
        study = load_study(folder, "group + age")
    elif source == "covariates":
        spelt = shuffled.assign(session="ses-0" + shuffled["session"]).rename(
            columns={"session": "Session_ID"}
        )
        study = load_study(folder, "group + age", covariates=saved(spelt, folder))
    else:
        study = load_study(
            saved(shuffled if source == "study table" else shuffled.drop(columns="session"), folder),
            "group + age",
        )
    assert list(study.design.units) == [one.label for one in study.subjects] == UNITS
    assert all(run.bold.name.startswith(f"sub-{one.label}_") for one in study.subjects for run in one.runs)
    assert study.design.covariates == {"group": list(TABLE["group"]), "age": list(TABLE["age"])}
    assert list(study.design.blocks) == list(pd.factorize(TABLE["participant_id"])[0])
    assert noticed(study, "within(age) + between(age)")
    assert not noticed(study, "pooled")


def test_the_session_is_a_factor_and_is_counted_by_group(folder):
    design = load_study(folder, "group * session").design
    assert design.names == (
        "groupPatient",
        "session2",
        "session3",
        "groupPatientBySession2",
        "groupPatientBySession3",
    )
    counts = pd.crosstab(TABLE["group"], TABLE["session"]).loc["patient"]
    assert visit_counts(design)[-1] == ["group patient", "7", str(counts.sum()), *map(str, counts)]
    (folder / "participants.tsv").unlink()
    assert load_study(folder, "session").design.has_visits


def test_other_formulas_pool_the_sessions(folder):
    study = load_study(folder, "group + (1|family_id)", covariates=saved(TABLE, folder))
    assert len(study.subjects) == 14
    assert study.design.blocks.max() + 1 == TABLE["family_id"].nunique()
    assert noticed(study, "are pooled")


def test_change_within_subjects_is_told_from_differences_between_them(folder):
    study = load_study(folder, "within(age) + between(age)", covariates=saved(TABLE, folder))
    means = TABLE.groupby("participant_id")["age"].transform("mean")
    assert study.design.names == ("withinAge", "betweenAge")
    assert study.design.covariates["between(age)"] == pytest.approx(list(means))
    assert study.design.covariates["within(age)"] == pytest.approx(list(TABLE["age"] - means))
    assert not noticed(study, "mixes")


def test_a_visit_without_a_row_takes_no_other_tables_value(folder):
    write_sessions(folder, TABLE.drop(index=1))
    saved(TABLE.drop_duplicates("participant_id").drop(columns="session"), folder, "participants.tsv")
    assert f"age is missing for sub-{UNITS[1]}" in problems(folder, "age")[0]
    study = load_study(folder, "age", drop_missing=True)
    assert [one.label for one in study.subjects] == [UNITS[0], *UNITS[2:]]
    assert noticed(study, "Two tables differ on age")


def test_the_same_visit_twice(folder):
    twice = saved(pd.concat([TABLE, TABLE[:1]]), folder)
    assert noticed(load_study(folder, "age", covariates=twice), f"the same visit twice: sub-{UNITS[0]}")
    twice = saved(pd.concat([TABLE, TABLE[:1].assign(age=99)]), folder)
    assert "The same visit is there twice" in problems(folder, "age", covariates=twice)[0]
    fmriprep(folder, ["01"], ["01"])
    assert "sub-01 has the same visit twice, as ses-01 and ses-1" in problems(folder, "session")[0]


def test_a_visit_that_one_group_never_had(folder):
    rows = with_images(folder).query("not (group == 'control' and session == '3')")
    assert (
        "confounded with group: there is no scan of group control at session 3"
        in problems(saved(rows, folder), "group * session")[0]
    )
    assert noticed(load_study(saved(rows, folder), "group + session"), "confounded with group")


def test_too_few_blocks(folder):
    sites = saved(
        TABLE.assign(site=TABLE["participant_id"].astype(int) % 2, odd=TABLE["family_id"] == "f0"), folder
    )
    (problem,) = problems(folder, "group + (1|site)", covariates=sites)
    assert "too few blocks to test groupPatient" in problem
    assert "2 values of site" in problem
    assert "just one of" in problems(folder, "odd + (1|family_id)", covariates=sites)[0]
    assert load_study(folder, "session + (1|family_id)", adjust_for="odd", covariates=sites).design.adjusted
    asked = {"adjust_for": "odd", "covariates": sites, "contrasts": {"it": "True - False"}}
    assert "too few blocks to test it" in problems(folder, "session + (1|family_id)", **asked)[0]


def test_families_that_the_formula_ignores_are_noticed(folder):
    for formula in ("group", "group * session"):
        assert noticed(load_study(folder, formula), "add + (1|family_id)")
        assert not noticed(load_study(folder, f"{formula} + (1|family_id)"), "add + (1|family_id)")
    unrelated = saved(
        TABLE.assign(family_id=TABLE["participant_id"], family_history=TABLE["family_id"]), folder
    )
    assert not noticed(load_study(folder, "group", covariates=unrelated), "relatives")


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("session + (age|family_id)", "write blocks as (1|column)"),
        ("session * (1|family_id)", "as a term of its own"),
        ("session + (1|age)", "age changes within sub-01"),
        ("session + (1|family_id) + (1|group)", "not nested"),
        ("within(group)", "needs numbers"),
    ],
)
def test_faulty_formulas(folder, formula, words):
    assert words in problems(folder, formula, covariates=saved(TABLE, folder))[0]


def test_rows_without_sessions_are_visits_where_they_differ(tmp_path):
    rows = [[s, f"{s}{k}.nii", dose] for s in "abcdef" for k, dose in enumerate(["low", "high", "low"])]
    study = load_study(study_table(tmp_path, "participant_id bold dose", rows), "dose")
    assert {one.label: [run.bold.stem for run in one.runs] for one in study.subjects[:2]} == {
        "a_ses-high": ["a1"],
        "a_ses-low": ["a0", "a2"],
    }
    assert study.design.covariates["dose"][:2] == ["high", "low"]
    assert noticed(study, "count as different visits")


def test_real_sessions_tables(shared_data, tmp_path):
    source = shared_data / "tables/sessions-ds000201"
    column = "preMRI_KSS_Q0_rating"
    want = {}
    for path in sorted(source.glob("sub-*_sessions.tsv"))[:10]:
        label = path.name[4:8]
        rows = pd.read_csv(path, sep="\t")
        fmriprep(tmp_path, [label], rows["session_id"].str[4:])
        shutil.copy(path, tmp_path / f"sub-{label}")
        want |= {
            f"{label}_{row['session_id']}": row[column] for _, row in rows.dropna(subset=column).iterrows()
        }
    shutil.copy(source / "participants.tsv", tmp_path)
    design = load_study(tmp_path, f"AgeGroup + {column}", drop_missing=True).design
    assert dict(zip(design.units, design.covariates[column], strict=True)) == want
