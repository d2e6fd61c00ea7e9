"""The estimator's input: whose runs they are, through which mask, and what is recorded of them."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from hcica_nipype import HCICA, InputError
from hcica_nipype.design.coding import build_design
from hcica_nipype.design.contrasts import contrast_weights
from hcica_nipype.design.subgroups import subgroup_row
from hcica_nipype.outputs.stored_fit import load_analysis
from hcica_nipype.outputs.stored_subject import pack_space
from hcica_nipype.report.methods import methods_text
from hcica_nipype.results.record import study_record
from hcica_nipype.results.tables import Tables
from hcica_nipype.spaces.survey import notices_from_notes
from hcica_nipype.study.given_data import reading_notes, space_of_runs
from hcica_nipype.study.sources.memory import read_given, units_to_transform

IDS = [f"sub-0{number}" for number in range(1, 7)]
PATHS = [f"/data/{name}/func/{name}_task-rest_bold.nii.gz" for name in IDS]
TABLE = pd.DataFrame({"participant_id": IDS, "age": [20.0, 31, 25, 60, 44, 52]})
ARRAYS = [np.zeros((5, 4))] * 6


def image_named(path):
    image = nib.Nifti1Image(np.zeros((2, 2, 2, 3), np.float32), np.eye(4))
    image.set_filename(path)
    return image


@pytest.mark.parametrize(
    ("subjects", "table", "confounds"),
    [
        (PATHS[::-1], TABLE, None),
        ([[path, path] for path in PATHS[::-1]], TABLE, None),
        (list(map(image_named, PATHS[::-1])), TABLE, None),
        ([*PATHS[:5], "/data/sub-09_bold.nii"], TABLE, None),
        (PATHS[::-1], TABLE.set_index("participant_id").rename_axis(None), None),
        (PATHS[::-1], TABLE.assign(participant_id=range(1, 7)), None),
        (PATHS[::-1], TABLE.assign(participant_id=range(1, 7)).set_index("participant_id"), None),
        (PATHS[::-1], TABLE.rename(columns={"participant_id": "Subject"}), None),
        (pd.Series(ARRAYS, IDS[::-1]), TABLE, None),
        (ARRAYS, TABLE, pd.Series(ARRAYS, IDS[::-1])),
        ([[PATHS[index], PATHS[index - 1]] for index in range(6)], None, None),
    ],
)
def test_names_that_contradict_the_order_are_refused(subjects, table, confounds):
    with pytest.raises(InputError, match=r"sub-0\d.*(one order|one list of runs)"):
        read_given(subjects, table, confounds, None, None)


@pytest.mark.parametrize(
    ("subjects", "table", "confounds", "noticed"),
    [
        (PATHS, TABLE, None, False),
        (PATHS[::-1], TABLE[::-1], None, False),
        (PATHS[::-1], TABLE[["age"]], None, False),
        (PATHS[::-1], TABLE[["age"]][::-1], None, False),
        (PATHS[::-1], TABLE.assign(participant_id=list("abcdef")), None, False),
        (PATHS[:3] * 2, TABLE, None, True),  # two sites, each counting from 1
        (dict(zip(IDS, PATHS[::-1], strict=True)), TABLE, None, True),
        (PATHS[::-1], TABLE[["age"]].set_axis(range(1, 7)), None, True),
        (PATHS, TABLE, ARRAYS * 2, True),
    ],
)
def test_other_pairings_stand_with_a_notice_if_doubtful(subjects, table, confounds, noticed):
    _, design, notices = read_given(subjects, table, confounds, "age", None)
    assert design.covariates["age"] == list(table.age)
    assert bool(notices) == noticed


def test_paths_and_images_give_the_same_voxels_and_notices(tmp_path):
    rng = np.random.default_rng(0)
    paths = [tmp_path / f"run{number}.nii" for number in range(3)]
    for path, size in zip(paths, (2, 2, 2.5), strict=True):
        nib.Nifti1Image(rng.random((6, 6, 6, 4), np.float32), np.diag([size] * 3 + [1])).to_filename(path)
    values = np.full((12, 12, 12), 0.3, np.float32)
    values[2:9, 2:9, 2:9] = 1
    mask = tmp_path / "mask.nii"
    nib.Nifti1Image(values, np.eye(4)).to_filename(mask)

    def found(runs, mask):
        units = units_to_transform(runs, None, [])
        space, notices = space_of_runs(units, mask)
        return space, notices + notices_from_notes(reading_notes(units, space))

    space, notices = found(paths, mask)
    images = list(map(nib.load, paths))
    for runs, given in [(paths, nib.load(mask)), (images, mask), (images, nib.load(mask))]:
        other, other_notices = found(runs, given)
        assert pack_space(other) == pack_space(space)
        assert other_notices == notices
    assert "run2.nii: will be resampled" in notices[-1]
    of_arrays, (notice,) = found(ARRAYS, nib.load(mask))
    assert of_arrays.size == 7**3
    assert "not binary" in notice


def test_the_fit_provenance_and_methods_record_the_confounds(small_study, tmp_path):
    study = small_study[1]
    drift = pd.DataFrame({"linear": np.arange(70.0), "square": np.arange(70.0) ** 2})
    confounds = [drift, drift.to_numpy(), *[drift.linear] * 5, None]
    model = HCICA(2, n_starts=1, max_iterations=2)
    model.fit([study.series(i) for i in range(8)], study.covariates, confounds=confounds)
    model.save(tmp_path / "fit.npz")
    analysis = load_analysis(tmp_path / "fit.npz")
    names = [subject.runs[0].regressors for subject in analysis.sample.subjects]
    assert names == [["linear", "square"], ["confound_01", "confound_02"], *[["confound_01"]] * 5, []]
    record = study_record(analysis, Tables(0.05), {})
    assert record["settings"]["denoise"] == "custom"
    assert "regression of confounds supplied with the data (0" in methods_text(record)


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("categories", [["unused", "young", "middle", "old"], [9, 3, 1, 2], [9, 2.5, 10, 1]])
def test_a_categorical_keeps_its_order(categories, ordered):
    used = categories[1:]
    table = {"g": pd.Categorical(used[::-1] * 3, categories, ordered=ordered)}
    first, second, third = map(str, used)
    assert build_design(table, "g").levels["g"] == [first, second, third]
    assert build_design(table, f"C(g, ref={third})").levels["g"] == [third, first, second]


def test_categories_that_pandas_sorted_show_no_choice():
    column = pd.Series(["control", "Patient"] * 3).astype("category")
    design = build_design({"g": column}, "g")
    assert design.names == ("gPatient",)
    assert "reference of g is control, not Patient" in design.notices[0]
    assert build_design({"g": column.cat.as_ordered()}, "g").names == ("gControl",)


X, Y = np.random.default_rng(0).normal(size=(2, 30))


@pytest.mark.parametrize(
    ("table", "formula", "words"),
    [
        ({"x": X * 1e10}, "x + I(x**2)", r"I\(x\*\*2\) is in units too large"),
        ({"x": X * 1e-10, "y": Y * 1e-10}, "x * y", "x:y is in units too small"),
        ({"x": [np.inf, 1] * 3}, "C(x)", "infinite"),
        ({"x": [10**400, 1] * 3}, "C(x)", "huge"),
        ({"x": [10**17, 10**17 + 1, 1] * 3}, "C(x)", "too long to tell apart"),
    ],
)
def test_designs_beyond_the_range_of_the_maps_are_refused(table, formula, words):
    with pytest.raises(InputError, match=words):
        build_design(table, formula)


@pytest.mark.parametrize(
    ("ask", "text"),
    [(contrast_weights, "1e-200 * x"), (contrast_weights, "1e20 * x"), (subgroup_row, "x=1e15")],
)
def test_so_are_such_questions(ask, text):
    with pytest.raises(InputError, match=r"too (small|large|far)"):
        ask(build_design({"x": X}, "x + I(x**2) + I(x**3)"), text)


@pytest.mark.parametrize(
    ("value", "confound", "words"),
    [(1e20, 1, r"a voxel varies by 1e\+20"), (1, 1e200, "its confound"), (1, 1e-200, "its confound")],
)
def test_values_that_cannot_be_squared_are_refused(small_study, value, confound, words):
    runs = [small_study[1].series(i) for i in range(4)]
    runs[1][3, 3] = value
    with pytest.raises(InputError, match=f"Run 1 of sub-.: {words}"):
        HCICA(2, n_starts=1).fit(runs, confounds=[np.arange(70.0) * confound] * 4)


def test_levels_that_are_text_keep_their_spelling_in_the_names_of_effects():
    series = list(np.random.default_rng(0).standard_normal((8, 20, 60)))
    fitted = HCICA(2, formula="C(site)", n_starts=1).fit(series, {"site": ["01", "02"] * 4})
    assert list(fitted.design_) == ["site[02]"]
    assert fitted.test("site02")["p"].shape == (2, 60)
