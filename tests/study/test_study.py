"""Studies from study tables and fMRIPrep folders: the right runs with the right rows, or a refusal."""

import json

import pytest
from small_studies import LABELS, fmriprep, load_study, noticed, problems, study_table, write_table

from hcica_nipype.preprocess.denoising import DEFAULT_STRATEGY

AGES = [31.5, 25.0, 40.0, 62.0, 19.0, 55.0]
GROUPS = ["patient", "control", "control", "patient", "patient", "control"]


def plain_rows():
    return [[f"sub-{s}", f"sub-{s}_bold.nii", g, a] for s, g, a in zip(LABELS, GROUPS, AGES, strict=True)]


def participants(folder, ids=LABELS):
    return write_table(
        folder / "participants.tsv", "participant_id group age", zip(ids, GROUPS, AGES, strict=False)
    )


def test_rows_are_matched_by_id_not_by_order(tmp_path):
    path = study_table(tmp_path, "participant_id bold group age", plain_rows()[::-1])
    study = load_study(path, "group + age")
    assert [subject.label for subject in study.subjects] == list(study.design.units) == LABELS
    assert [subject.runs[0].bold for subject in study.subjects] == [tmp_path / row[1] for row in plain_rows()]
    assert study.design.covariates == {"group": GROUPS, "age": AGES}
    assert (study.kind, str(study.denoising), study.tables) == ("table", "none", (path,))
    assert (set(study.volumes.values()), study.space_estimate.grid_size, study.notices) == ({40}, 512, ())


def test_runs_are_pooled_and_named_apart(tmp_path):
    rows = [*plain_rows(), ["01", "again/sub-01_bold.nii", "patient", "31.50"]]
    study = load_study(study_table(tmp_path, "participant_id bold group age", rows), "group + age")
    assert study.design.covariates["age"] == AGES
    assert [run.entities for run in study.subjects[0].runs] == [{"run": "1"}, {"run": "2"}]


def test_files_beside_a_run_are_used(tmp_path):
    rows = [[*row[:2], "n/a", ""] for row in plain_rows()]
    rows[0][2:] = ["noise.tsv", "events.tsv"]
    write_table(tmp_path / "noise.tsv", "csf", [[1]] * 40)
    write_table(tmp_path / "events.tsv", "onset duration", [[0, 5]])
    (tmp_path / "noise.json").write_text("{}")
    (tmp_path / "sub-01_bold.json").write_text(json.dumps({"RepetitionTime": 0.8}))
    study = load_study(study_table(tmp_path, "participant_id bold confounds events", rows), "1")
    first, second = (subject.runs[0] for subject in study.subjects[:2])
    assert (first.confounds_json, first.events) == (tmp_path / "noise.json", tmp_path / "events.tsv")
    assert (first.repetition_time, second.repetition_time, second.confounds) == (0.8, 2.0, None)


def test_another_subjects_confounds_are_refused(tmp_path):
    rows = [[*row[:2], "sub-01_desc-confounds_timeseries.tsv"] for row in plain_rows()[:3]]
    write_table(tmp_path / rows[0][2], "csf", [[1]] * 40)
    found = problems(study_table(tmp_path, "participant_id bold confounds", rows), "1")
    assert "line 3" in found[0]
    assert "confounds are of sub-01 but the image is of sub-02" in found[0]


def test_a_study_table_gets_dropped_zeros_back_from_its_images(tmp_path):
    rows = [[number, *row[1:]] for number, row in enumerate(plain_rows(), 1)]
    study = load_study(study_table(tmp_path, "participant_id bold group age", rows), "age")
    assert list(study.design.units) == LABELS


@pytest.mark.parametrize(("first", "second"), [("a", "A"), ("7", "07"), ("p-1", "p1")])
def test_ids_that_nearly_agree_are_refused(tmp_path, first, second):
    path = study_table(tmp_path, "participant_id bold", [[first, "x.nii"], [second, "y.nii"]])
    assert "nearly the same" in problems(path, "1")[0]


def test_a_run_without_an_id_is_refused(tmp_path):
    path = study_table(tmp_path, "participant_id bold", [["a", "x.nii"], ["", "y.nii"]])
    assert "line 3, column participant_id: the id is missing" in problems(path, "1")[0]


def test_an_id_beside_another_subjects_image_is_noticed(tmp_path):
    rows = plain_rows()
    rows[0][0], rows[1][0] = rows[1][0], rows[0][0]
    assert noticed(
        load_study(study_table(tmp_path, "participant_id bold group age", rows), "1"), "lines 2, 3"
    )


def test_a_covariate_that_changes_is_settled_by_one_session(tmp_path):
    rows = [[s, f"{s}{k}.nii", k, age + k] for s, age in zip(LABELS, AGES, strict=True) for k in (1, 2)]
    path = study_table(tmp_path, "participant_id bold session age", rows)
    assert load_study(path, "age").design.has_visits
    study = load_study(path, "age", sessions=["ses-02"], participant_labels=["sub-01", "2", "03", "04"])
    assert study.design.covariates["age"] == [age + 2 for age in AGES[:4]]
    assert [run.entities for run in study.subjects[0].runs] == [{"ses": "2"}]
    assert "Choose from: 1, 2" in problems(path, "age", sessions=["3"])[0]


def test_missing_values_are_named_or_dropped(tmp_path):
    rows = plain_rows()
    rows[1][3] = "n/a"
    path = study_table(tmp_path, "participant_id bold group age", rows)
    (problem,) = problems(path, "age")
    assert "age is missing for sub-02 (line 3" in problem
    assert "--drop-missing" in problem
    study = load_study(path, "age", drop_missing=True)
    assert [subject.label for subject in study.subjects] == ["01", "03", "04", "05", "06"]
    assert study.design.covariates["age"] == [AGES[0], *AGES[2:]]
    assert noticed(study, "sub-02")
    assert len(load_study(path, "group").subjects) == 6


def test_a_score_of_one_group_is_missing_only_within_that_group(tmp_path):
    groups = ["control"] * 3 + ["patient"] * 5
    scores = ["n/a"] * 4 + [11, 14, 12, 19]
    rows = [[f"0{row + 1}", f"0{row + 1}.nii", groups[row], scores[row]] for row in range(8)]
    path = study_table(tmp_path, "participant_id bold group score", rows)
    formula = "group + only(score, group=patient)"
    (problem,) = problems(path, formula)
    assert "score is missing for sub-04 (line 5: 'n/a'). Fill in" in problem
    design = load_study(path, formula, drop_missing=True).design
    assert design.units == ("01", "02", "03", "05", "06", "07", "08")
    assert design.matrix[:, 1].tolist() == [0, 0, 0, -3, 0, -2, 5]
    (problem,) = problems(path, "group + score", drop_missing=True)
    assert "write only(score, group=patient) in its place" in problem


def test_all_problems_come_at_once(tmp_path):
    rows = plain_rows()
    rows[0][3] = "about 30"
    rows[1][2] = "Control"
    rows[2][1] = "gone.nii.gz"
    path = study_table(tmp_path, "participant_id bold group age", rows)
    (tmp_path / rows[3][1]).write_text("not an image")
    found = problems(path, "group + age", denoise="motoin")
    for words in ("'about 30'", "'Control'", "gone.nii.gz", "sub-04_bold.nii", "motoin"):
        assert sum(words in problem for problem in found) == 1


def test_a_fault_of_every_row_is_told_briefly(tmp_path):
    path = write_table(tmp_path / "study.tsv", "participant_id bold", [[n, f"{n}.nii"] for n in range(50)])
    found = problems(path, "1")
    assert len(found) == 5
    assert "45 more like this" in found[-1]


def test_questions_are_checked(tmp_path):
    path = study_table(tmp_path, "participant_id bold group age", plain_rows())
    contrasts = {"Age": "10 * age", "a_b": "patient - control", "typo": "patent - control"}
    text = "\n".join(problems(path, "group + age", contrasts=contrasts, subgroups={"old": "sex=M"}))
    for words in (
        "Age: the name is taken",
        "'a_b' cannot be used in file names",
        "group[patient]",
        "no covariate 'sex'",
    ):
        assert words in text
    assert noticed(load_study(path, "age", subgroups={"old": "age=90"}), "old extrapolates")


@pytest.mark.parametrize(
    ("pattern", "label"), [("sub-{}_bold.nii", "01"), ("scan_{}.nii", "scan01"), ("s{}/rest.nii", "s01rest")]
)
def test_a_hint_file_is_a_study_table(tmp_path, pattern, label):
    rows = [[pattern.format(s), age] for s, age in zip(LABELS, AGES, strict=True)]
    study = load_study(study_table(tmp_path, "subject age", rows[::-1], "hint.csv"), "age")
    assert (study.subjects[0].label, study.subjects[0].runs[0].bold) == (label, tmp_path / rows[0][0])
    assert study.design.covariates["age"] == AGES


def test_a_hint_file_gives_covariates(tmp_path):
    names = [f"scan{n}.nii" for n in range(6, 0, -1)]
    table = study_table(tmp_path, "participant_id bold", list(zip(LABELS, names, strict=True)))
    hint = write_table(tmp_path / "hint.csv", "subject age", sorted(zip(names, AGES, strict=True)))
    assert load_study(table, "age", covariates=hint).design.covariates["age"] == AGES
    write_table(
        hint, "subject age", [[f"C:\\data\\sub-{s}_bold.nii", a] for s, a in zip(LABELS, AGES, strict=True)]
    )
    assert load_study(fmriprep(tmp_path / "prep"), "age", covariates=hint).design.covariates["age"] == AGES


@pytest.mark.parametrize("place", ["derivatives/prep", "derivatives/prep/sourcedata/raw", "."])
def test_the_participants_table_is_found(tmp_path, place):
    folder = fmriprep(tmp_path / "derivatives" / "prep")
    assert "--covariates" in problems(folder, "age")[0]
    path = participants(tmp_path / place)
    study = load_study(folder, "group + age")
    assert (study.kind, study.task, study.tables) == ("fmriprep", "rest", (path,))
    assert str(study.denoising) == DEFAULT_STRATEGY
    assert study.design.covariates["age"] == AGES


def test_networks_alone_need_no_table(tmp_path):
    assert load_study(fmriprep(tmp_path), "1").design.matrix.shape == (6, 0)


def test_dropped_zeros_match_only_where_unambiguous(tmp_path):
    participants(tmp_path, range(1, 7))
    study = load_study(fmriprep(tmp_path), "age")
    assert study.design.covariates["age"] == AGES
    assert noticed(study, "1 as sub-01")
    fmriprep(tmp_path, ["001"])
    assert "cannot tell" in problems(tmp_path, "age", participant_labels=LABELS)[0]


def test_images_without_a_row_are_refused_and_rows_without_images_noticed(tmp_path):
    participants(fmriprep(tmp_path), [*LABELS[:5], "emptyroom"])
    (problem,) = problems(tmp_path, "age")
    assert "no row for the images of sub-06" in problem
    study = load_study(tmp_path, "age", drop_missing=True)
    assert [subject.label for subject in study.subjects] == LABELS[:5]
    assert noticed(study, "emptyroom")
    assert noticed(study, "sub-06")


def test_the_formula_is_checked_even_when_the_runs_are_wrong(tmp_path):
    participants(fmriprep(tmp_path, ["01"]))
    assert len(problems(tmp_path, "aeg", task="nback")) == 2


def test_a_long_table_is_settled_by_the_session(tmp_path):
    rows = [[s, f"ses-{k}", g, a + k] for s, g, a in zip(LABELS, GROUPS, AGES, strict=True) for k in (1, 2)]
    write_table(
        fmriprep(tmp_path, sessions="12") / "participants.tsv", "participant_id session_id group age", rows
    )
    assert load_study(tmp_path, "age").design.has_visits
    assert len(load_study(tmp_path, "group").subjects[0].runs) == 2
    assert load_study(tmp_path, "age", sessions=["2"]).design.covariates["age"] == [age + 2 for age in AGES]


def test_sessions_tables_overrule_participants_but_not_a_named_table(tmp_path):
    path = participants(fmriprep(tmp_path, sessions="12"))
    for label, age in zip(LABELS, AGES, strict=True):
        rows = [["ses-1", age], ["ses-2", age + 3]]
        write_table(tmp_path / f"sub-{label}" / f"sub-{label}_sessions.tsv", "session_id age", rows)
    assert load_study(tmp_path, "group + age").design.covariates["age"][:2] == [AGES[0], AGES[0] + 3]
    assert load_study(tmp_path, "age", sessions=["2"]).design.covariates["age"] == [age + 3 for age in AGES]
    named = load_study(tmp_path, "age", covariates=path)
    assert named.design.covariates["age"] == AGES
    assert noticed(named, "participants.tsv overrules")
