"""Motion files without a header, and confounds that differ between runs."""

import numpy as np
import pytest
from nipype.utils.misc import normalize_mc_params
from numpy.testing import assert_allclose, assert_array_equal

from hcica_nipype.errors import InputError
from hcica_nipype.preprocess.confounds import (
    Denoising,
    load_confounds,
    mean_displacement,
    regressor_notices,
)
from hcica_nipype.runs import Run

T = 60
MOTION = np.random.default_rng(0).normal(size=(T, 6)) * ([0.06] * 3 + [0.001] * 3)  # mm, then radians
FSL = MOTION[:, [3, 4, 5, 0, 1, 2]]
DEGREES = np.column_stack([MOTION[:, :3], np.degrees(MOTION[:, 3:])])
HCP = np.column_stack([DEGREES, np.diff(DEGREES, axis=0, prepend=DEGREES[:1])])
DISPLACEMENT = np.append(0, np.abs(np.diff(MOTION, axis=0)) @ [1, 1, 1, 50, 50, 50])


def run_with(path, values, **options):
    np.savetxt(path, values, comments="", **options)
    return Run(path.with_suffix(".nii"), path, repetition_time=2.0)


def load(run, strategy):
    return load_confounds(run, Denoising.parse(strategy), T)


@pytest.mark.parametrize(
    ("name", "values", "layout"),
    [
        ("prefiltered_func_data_mcf.par", FSL, {"delimiter": "  ", "newline": "  \n"}),
        ("rp_arest.txt", MOTION, {"fmt": "%22.12e", "newline": "\r\n"}),
        ("rp_rest.txt", MOTION, {"delimiter": "\t", "newline": "\t\n"}),
        ("Movement_Regressors.txt", HCP, {"newline": " \n"}),
        ("Movement_Regressors_dt.txt", HCP, {}),
    ],
)
def test_each_programs_file_gives_the_same_motion(tmp_path, name, values, layout):
    assert_allclose(normalize_mc_params(FSL[1], "FSL"), MOTION[1])  # Nipype agrees on FSL's order
    run = run_with(tmp_path / name, values, **layout)
    nuisance = load(run, "motion6+scrub=0.4")
    assert_allclose(nuisance.regressors[:, :6], MOTION)
    assert_allclose(nuisance.displacement, DISPLACEMENT)
    assert_array_equal(nuisance.keep, DISPLACEMENT <= 0.4)
    assert not nuisance.keep.all()
    assert nuisance.notices == []
    assert mean_displacement(run) == (pytest.approx(DISPLACEMENT[1:].mean()), T)
    assert_allclose(load(run, "none").displacement, DISPLACEMENT)


@pytest.mark.parametrize(
    ("name", "values"),
    [("dfile.1D", MOTION), ("more.txt", np.vstack([MOTION[0], MOTION])), ("rp_a.txt", HCP)],
)
def test_other_files_without_a_header_are_not_guessed_at(tmp_path, name, values):
    run = run_with(tmp_path / name, values)
    for strategy in ("motion", "*"):
        with pytest.raises(InputError, match="has no header"):
            load(run, strategy)
    assert "has no header" in load(run, "none").notices[0]


def test_the_column_numbers_of_pandas_are_a_header(tmp_path):
    run = run_with(tmp_path / "own.csv", MOTION, delimiter=",", header="0,1,2,3,4,5")
    assert_allclose(load(run, "*").regressors[:, :6], MOTION)


def test_a_par_file_in_the_hcps_order_gets_a_notice(tmp_path):
    assert "far larger" in load(run_with(tmp_path / "rest_mc.par", DEGREES), "motion").notices[0]


@pytest.mark.parametrize(
    ("header", "is_noticed"),
    [("csf ic_1 gs", True), ("CSF wm ic_7", False), ("csf wm ic_1 ic_2 motion_outlier00", False)],
)
def test_a_pattern_that_selects_other_confounds_in_some_runs_gets_a_notice(tmp_path, header, is_noticed):
    runs = [
        run_with(tmp_path / f"{number}.txt", MOTION[:, : len(names.split())], header=names)
        for number, names in enumerate(["csf wm ic_1", header])
    ]
    notices = regressor_notices({run.bold: load(run, "*").names for run in runs})
    assert ("not denoised alike" in "".join(notices)) == is_noticed
