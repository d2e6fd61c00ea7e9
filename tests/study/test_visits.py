"""Visits and families from folders and tables: each visit with its own runs and rows, or a message."""

import shutil

import numpy as np
import pandas as pd
import pytest
from cohorts import cohort
from small_studies import LABELS, fmriprep, load_study, noticed, problems, study_table, write_table

from hcica_nipype.design.visits import visit_counts
from hcica_nipype.errors import InputError
from hcica_nipype.settings import Selection
from hcica_nipype.study.sources.memory import design_of_labels, read_given
from hcica_nipype.study.sources.table import list_entries, select_entries
from hcica_nipype.tables.ids import ID_COLUMNS
from hcica_nipype.tables.table import read_table

pytestmark = pytest.mark.slow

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
    assert noticed(study, "are pooled within sub-01, ")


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
    assert "too few independent values of site to test groupPatient" in problem
    assert "2 values of site" in problem
    assert "just one of" in problems(folder, "odd + (1|family_id)", covariates=sites)[0]
    assert load_study(folder, "session + (1|family_id)", adjust_for="odd", covariates=sites).design.adjusted
    asked = {"adjust_for": "odd", "covariates": sites, "contrasts": {"it": "True - False"}}
    assert (
        "too few independent values of family_id to test it"
        in problems(folder, "session + (1|family_id)", **asked)[0]
    )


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
        ("session + (age|family_id)", "write groups of related subjects as (1|column)"),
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


LONG = TABLE[["participant_id", "session", "group", "age"]]
ARRAYS = [np.full((2, 2), row) for row in range(len(LONG))]
BLOCKS = list(pd.factorize(LONG["participant_id"])[0])


def given(covariates, formula="group * session", subjects=ARRAYS):
    return read_given(subjects, covariates, None, formula, None)


@pytest.mark.parametrize(
    "covariates",
    [
        LONG.rename(columns={"participant_id": "subject_id"}),
        LONG.rename(columns={"participant_id": "Participant_ID", "session": "Session ID"}),
        LONG.rename(columns={"participant_id": "subject"}).set_index(["subject", "session"]),
        LONG.set_index("participant_id", drop=False),
        LONG.assign(participant_id=UNITS),
        LONG.drop(columns=["participant_id", "session"]).set_axis(UNITS),
    ],
)
@pytest.mark.parametrize("formula", ["group * session", "age", None])
def test_the_estimator_finds_the_subjects_however_they_are_named(covariates, formula):
    _, design, notices = given(covariates, formula)
    assert list(design.units) == UNITS
    assert list(design.blocks) == BLOCKS
    assert not notices


def test_a_mean_for_each_subject_needs_no_blocks():
    files = [f"sub-{unit}_bold.nii" for unit in UNITS]
    _, design, notices = given(LONG.rename(columns={"participant_id": "subject"}), "C(subject) + age", files)
    assert not design.has_visits
    assert not notices


def test_independent_units_whose_files_share_a_subject_are_noticed():
    (notice,) = given(LONG[["age"]], "age", [f"sub-{unit}_bold.nii" for unit in UNITS])[2]
    assert "several independent subjects" in notice


def test_keys_that_name_sessions_are_never_paired_by_position():
    keyed = dict(zip(zip(LONG["participant_id"], LONG["session"], strict=True), ARRAYS, strict=True))
    with pytest.raises(InputError, match="no session column"):
        given(LONG.rename(columns={"session": "visit"})[::-1], "C(visit)", keyed)
    column = pd.Series(keyed).rename_axis(["subject", "session"])[::-1]
    units = {unit.label: unit for unit in given(LONG, subjects=column)[0]}
    assert [units[label].runs[0].data[0, 0] for label in UNITS] == list(range(len(UNITS)))


def test_ids_that_are_whole_labels(tmp_path):
    path = saved(LONG.assign(participant_id=UNITS), tmp_path)
    assert list(design_of_labels(path, "group", UNITS, None).blocks) == BLOCKS
    with pytest.raises(InputError, match="Rename the column"):
        given(LONG.assign(participant_id=UNITS, session=LONG["group"]), "session")
    rows = [[f"{s}_ses-{when}", f"{s}{when}.nii", when] for s in LABELS for when in ("pre", "post")]
    assert noticed(load_study(study_table(tmp_path, "participant_id bold when", rows), "when"), "name visits")


def sessions_table(folder, sessions):
    rows = [[s, when, f"{s}{k}.nii"] for s in LABELS for k, when in enumerate(sessions)]
    return study_table(folder, "participant_id session bold", rows)


def test_a_session_column_that_is_not_the_visits(tmp_path):
    rows = [[s, k, "ab"[(k + int(s)) % 2], f"{s}{k}.nii"] for s in LABELS for k in (1, 2)]
    path = study_table(tmp_path, "participant_id session_id session bold", rows)
    assert "Rename the column" in problems(path, "session")[0]
    assert load_study(path, "C(session_id)").design.has_visits


@pytest.mark.parametrize("sessions", [("-1", "1", "7"), ("drug-", "drug+", "none")])
def test_sessions_that_differ_in_a_sign_are_not_merged(tmp_path, sessions):
    path = sessions_table(tmp_path, sessions)
    assert "would both be ses-" in problems(path, "session")[0]
    assert "would both be ses-" in problems(path, "1", sessions=[sessions[1].strip("+")])[0]
    assert len(load_study(path, "1").subjects) == len(LABELS)


@pytest.mark.parametrize("sessions", [["0.5", "1.5", "2"], ["-7", "0", "1"]])
def test_sessions_are_ordered_by_their_own_values(tmp_path, sessions):
    assert load_study(sessions_table(tmp_path, sessions), "session").design.levels["session"] == sessions


def test_rows_of_sessions_meet_their_runs_or_are_reported(tmp_path):
    fmriprep(tmp_path, sessions=["baseline", "followup"])

    def scores(*sessions, column="session"):
        rows = [[s, when, int(s) ** 2 + 9 * k] for s in LABELS for k, when in enumerate(sessions)]
        return write_table(tmp_path / "scores.tsv", f"participant_id {column} score", rows)

    study = load_study(tmp_path, "score", covariates=scores("baseline", "follow-up", "unscanned"))
    assert study.design.covariates["score"][:2] == [1, 10]
    assert not noticed(study, "match no run")
    assert noticed(load_study(tmp_path, "score", covariates=scores("baseline", "FU")), "('FU') match no run")
    unnamed = scores("baseline", "followup", column="visit")
    assert "has no session column" in problems(tmp_path, "score", covariates=unnamed)[0]
    (problem,) = problems(tmp_path, "score + session", covariates=scores("baseline"))
    assert "score is missing for sub-01_ses-followup" in problem
    (problem,) = problems(tmp_path, "(1|session)", covariates=scores("baseline", "followup"))
    assert "write it as a covariate" in problem


@pytest.mark.parametrize(
    ("first", "others", "is_noticed"),
    [
        ("21", "12", True),
        ("21", "21", True),
        ("ba", "ab", True),
        ("ab", "ab", False),
        ("23", "23", False),
        ("12", "12", False),
    ],
)
def test_a_session_cell_that_contradicts_its_image(tmp_path, first, others, is_noticed):
    rows = [
        [s, when, f"sub-{s}_ses-{k}_bold.nii"]
        for s in LABELS
        for k, when in enumerate(first if s == "01" else others, 1)
    ]
    notices = []
    list_entries(
        read_table(write_table(tmp_path / "s.tsv", "subject session bold", rows), ID_COLUMNS), notices
    )
    assert any("disagrees with the ses-" in notice for notice in notices) == is_noticed


def test_a_column_that_changes_in_few_subjects(folder):
    slipped = LONG.copy()
    slipped.loc[0, "group"] = ({*LONG["group"]} - {LONG["group"][0]}).pop()
    words = "group changes between visits only in sub-01"
    assert noticed(load_study(folder, "group", covariates=saved(slipped, folder)), words)
    assert words in given(slipped, "group")[2][0]
    assert not noticed(load_study(folder, "age", covariates=saved(LONG, folder)), "only in")


@pytest.mark.parametrize("gaps", [[0], list(LONG.index[LONG["participant_id"] == "01"])])
def test_a_dropped_subject_makes_no_visits(folder, gaps):
    first_age = LONG.groupby("participant_id")["age"].transform("first")
    table = LONG.assign(age=LONG["age"].where(LONG["participant_id"] == "01", first_age))
    table.loc[gaps, "group"] = "n/a"
    study = load_study(folder, "age + group", covariates=saved(table, folder), drop_missing=True)
    assert not study.design.has_visits
    assert len(study.subjects) == 13
    assert len(problems(folder, "age + group", covariates=saved(table, folder))) == 1


def test_seg_names_an_atlas_in_a_study_table(tmp_path):
    rows = [[s, f"sub-{s}_seg-{name}_timeseries.tsv"] for s in LABELS for name in ("Gordon", "Glasser")]
    entries = list_entries(read_table(write_table(tmp_path / "s.tsv", "subject bold", rows), ID_COLUMNS), [])
    kept, _ = select_entries(entries, Selection(atlas="Gordon"))
    assert [entry.entities["seg"] for entry in kept] == ["Gordon"] * len(LABELS)


@pytest.mark.parametrize("score", ["n/a", 99])
def test_a_row_without_a_session_describes_no_scan(tmp_path, score):
    fmriprep(tmp_path, sessions=["M6", "M12"])
    rows = [[s, when, int(s) ** 2 + k] for s in LABELS for k, when in enumerate(["M6", "M12"])]
    calls = [[s, "n/a", score] for s in LABELS]
    path = write_table(tmp_path / "visits.tsv", "participant_id session_id score", calls + rows)
    design = load_study(tmp_path, "score", covariates=path).design
    assert dict(zip(design.units, design.covariates["score"], strict=True)) == {
        f"{s}_ses-{w}": x for s, w, x in rows
    }
    write_table(path, "participant_id session_id score", calls + rows[1:])
    assert "score is missing for sub-01_ses-M6" in problems(tmp_path, "score", covariates=path)[0]


@pytest.mark.parametrize(
    "sessions", [["M6", "M12", "M24"], ["baseline", "week2", "week10"], ["6mo", "12mo", "24mo"]]
)
def test_sessions_are_ordered_by_the_numbers_in_their_names(tmp_path, sessions):
    assert load_study(sessions_table(tmp_path, sessions), "session").design.levels["session"] == sessions


def test_another_factor_of_the_visits_gets_advice_that_works(tmp_path):
    rows = [[s, when, f"{s}{when}.nii"] for s in LABELS for when in ("M6", "M12")]
    path = study_table(tmp_path, "participant_id visit bold", rows)
    assert noticed(load_study(path, "visit"), "write C(visit, ref=M6)")
    assert not noticed(load_study(path, "C(visit, ref=M6)"), "ref=")


@pytest.mark.parametrize(
    ("header", "first", "second", "is_noticed"),
    [
        ("site sex age", ["A", "F", 20], ["B", "M", 30], True),
        ("site sex age", ["A", "F", 20], ["B", "F", 20], True),
        ("session gender age", [1, "F", 20], [2, "M", 21], True),
        ("session site age", [1, "A", 20], [2, "B", 21], False),
        ("site sex age", ["A", "F", 20], ["A", "n/a", 21], False),
    ],
)
def test_two_people_under_one_id_are_noticed(tmp_path, header, first, second, is_noticed):
    rows = [[s, f"{k}/sub-{s}_bold.nii", *own] for s in LABELS for k, own in enumerate([first, second])]
    study = load_study(study_table(tmp_path, f"participant_id bold {header}", rows), "1")
    assert noticed(study, "put the site into the id") == is_noticed


@pytest.mark.parametrize("header", ["subject visit2 group", "Visit1 Visit2 group"])
def test_hints_table_has_a_column_for_each_visit(tmp_path, header):
    rows = [[f"s{s}_a.nii", f"s{s}_b.nii", "xy"[int(s) % 2]] for s in LABELS]
    rows[-1][1] = "n/a"
    path = study_table(tmp_path, header, rows, "hint.csv")
    study = load_study(path, "group * session")
    found = [(one.subject, one.session, one.runs[0].bold.name) for one in study.subjects]
    assert found[:2] == [("s01a", "1", "s01_a.nii"), ("s01a", "2", "s01_b.nii")]
    assert len(found) == 11
    assert len(load_study(path, "session", exclude=["s01_b.nii"]).subjects) == 10
    assert noticed(load_study(path, "group"), "are pooled")
