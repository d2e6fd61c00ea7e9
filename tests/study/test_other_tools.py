"""Folders, tables and filter files as other tools and their users write them."""

import json

import numpy as np
import pytest
from folders import run_names
from small_studies import (
    LABELS,
    SPACE,
    fmriprep,
    load_study,
    noticed,
    problems,
    study_table,
    write_image,
    write_table,
)


@pytest.mark.parametrize("sign", ["name", "sidecar", "description", None])
def test_a_cpac_folder_is_not_denoised_again(tmp_path, sign):
    for bold in list(fmriprep(tmp_path).rglob("*_bold.nii")):
        if sign == "name":
            bold.rename(str(bold).replace("_desc-", "_reg-default_desc-"))
        if sign == "sidecar":
            bold.with_suffix(".json").write_text('{"CpacProvenance": ["bold:func_ingress"]}')
    if sign == "description":
        (tmp_path / "dataset_description.json").write_text('{"GeneratedBy": [{"Name": "C-PAC"}]}')
    study = load_study(tmp_path, "1")
    assert str(study.denoising) == ("none" if sign else "motion+wmcsf")
    assert study.is_denoised == noticed(study, "C-PAC") == bool(sign)


@pytest.mark.parametrize("header", ["subject file mask", "subject Filename mask", "subject scan mask"])
def test_the_only_column_of_images_names_the_runs(tmp_path, header):
    rows = [(label, f"r{label}.nii", "n/a") for label in LABELS]
    assert run_names(load_study(study_table(tmp_path, header, rows), "1")) == [row[1] for row in rows]


def test_parcel_series_may_be_that_column(tmp_path):
    for label in LABELS:
        values = np.random.default_rng(int(label)).normal(size=(20, 5))
        write_table(tmp_path / f"{label}.csv", "V1 MT FEF IPS PCC", values)
    table = write_table(tmp_path / "study.tsv", "file subject", [(f"{label}.csv", label) for label in LABELS])
    assert len(load_study(table, "1").subjects) == 6


def test_two_columns_of_images_are_refused(tmp_path):
    table = study_table(tmp_path, "subject rest task", [(n, f"r{n}.nii", f"t{n}.nii") for n in LABELS])
    assert "could each be the runs" in problems(table, "1")[0]


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ("sub-{}_space-X_cohort-4_bold", "sub-{}_space-X_cohort-5_bold", "mixes cohorts 4, 5"),
        ("sub-{}_space-X_bold", "sub-{}_bold", "mixes spaces X, none"),
        ("sub-{}_res-1_bold", "sub-{}_res-2_bold", "mixes resolutions"),
        ("sub-{}_desc-preproc_bold", "sub-{}_desc-smooth_bold", "processed alike"),
        ("sub-{}_bold", "sub-{}_bold_smooth6", "processed alike"),
        ("wsub-{}_bold", "swsub-{}_bold", "processed alike"),
        ("sub-{}_res-2_bold_run1", "sub-{}_res-02_bold_run2", None),
        ("East_{}", "West_{}", None),
    ],
)
def test_names_that_show_different_spaces_or_processing_get_a_notice(tmp_path, first, second, words):
    rows = [
        (label, f"{name.format(label)}.nii") for label, name in zip(LABELS, [first, second] * 3, strict=True)
    ]
    study = load_study(study_table(tmp_path, "subject bold", rows), "1")
    assert noticed(study, words) if words else study.notices == ()


def test_a_folders_cohorts_are_never_pooled(tmp_path):
    for label, cohort in zip(LABELS, "45" * 3, strict=True):
        write_image(
            tmp_path / f"sub-{label}/func/sub-{label}_task-a_{SPACE}_cohort-{cohort}_desc-preproc_bold.nii"
        )
    for space in (None, SPACE):
        assert ":cohort-5" in problems(tmp_path, "1", space=space)[0]


@pytest.mark.parametrize(
    ("bold", "expected"),
    [
        ({"datatype": "func", "suffix": "bold", "session": "2", "acquisition": None}, 3),
        ({"session": ["1", "2", "9"], "task": "rest", "part": ["mag", None]}, 6),
        ({"session": "*"}, 9),
        ({"run": "*"}, "its run leaves no run"),
        ({"sesion": "1"}, "its sesion leaves no run"),
        (None, 'no "bold" entry'),
    ],
)
def test_a_filter_file_means_what_it_means_to_fmriprep(tmp_path, bold, expected):
    folder = fmriprep(tmp_path / "in", LABELS[:3], sessions="123")
    path = tmp_path / "filter.json"
    path.write_text(json.dumps({"t1w": {"session": "7"}, "bold": bold}))
    if isinstance(expected, str):
        assert expected in problems(folder, "1", bids_filter_file=path)[0]
    else:
        study = load_study(folder, "1", bids_filter_file=path)
        assert len(run_names(study)) == expected
        assert not noticed(study, "left out")
