"""A fit treats all its runs alike, remembers how, and treats new runs in the same way."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import small_brains as brains
from commands import run
from nilearn.datasets import load_mni152_brain_mask

from hcica_nipype import HCICA, HCICAWarning, InputError, NetworkFeatures

pytestmark = pytest.mark.filterwarnings("ignore::hcica_nipype.HCICAWarning")

N = 12
RUNS = [brains.series(person) for person in range(N)]
MOVING = [brains.series(person, artefact=60) for person in range(N)]
MOTION = [brains.motion(person) for person in range(N)]


def fit(runs, confounds=None, **options):
    return HCICA(3, formula="group", **options).fit(runs, brains.people(), confounds=confounds)


def assert_gives_the_fits_courses(model, runs, **confounds):
    for new, own in zip(model.transform(runs, **confounds).time_courses, model.time_courses_, strict=False):
        np.testing.assert_allclose(new, own, atol=1e-3 * np.abs(own).max())


@pytest.fixture(scope="module")
def denoised(tmp_path_factory):
    """The command's fit of runs with a motion artefact, and the table of their files."""
    folder = tmp_path_factory.mktemp("denoised")
    listed = brains.write_study(folder, brains.people(), artefact=60)
    assert run(folder / "study.tsv", folder / "out", "--denoise", "motion6", formula="group") == 0
    return HCICA.load(folder / "out"), listed


def test_new_runs_are_denoised_by_the_fits_strategy(denoised):
    model, listed = denoised
    images = [brains.image(values) for values in MOVING]
    assert model.denoise == "motion6"
    assert_gives_the_fits_courses(model, list(listed.bold))
    assert_gives_the_fits_courses(model, images, confounds=list(listed.confounds))
    # The strategy chooses from a table, so a further column is not regressed out.
    tables = [
        pd.read_csv(path, sep="\t").assign(other=values[:, 50])
        for path, values in zip(listed.confounds, MOVING, strict=True)
    ]
    assert_gives_the_fits_courses(model, images, confounds=tables)
    with pytest.raises(InputError, match=r"no confounds table, which the denoising \(motion6\) needs"):
        model.transform(images)
    with pytest.warns(
        HCICAWarning, match="denoised by motion6, with drift removed. Arrays of confounds are only"
    ):
        model.transform(images[:1], confounds=[MOTION[0].to_numpy()])


def test_a_strategy_without_confounds_still_takes_the_tables_drift(denoised):
    listed = denoised[1]
    model = fit(list(listed.bold), list(listed.confounds), denoise="highpass")
    assert model._analysis.sample.subjects[0].runs[0].regressors == ["cosine00"]
    assert_gives_the_fits_courses(model, list(listed.bold))


def test_runs_that_are_named_for_other_spaces_get_a_notice(denoised, tmp_path):
    model, listed = denoised
    native = brains.write_study(tmp_path, brains.people(), space="T1w")
    with pytest.warns(HCICAWarning, match="in the space MNI152NLin6Asym, but runs are named for T1w"):
        model.transform([listed.bold[0], native.bold[1]])
    said = " ".join(fit([*listed.bold[:6], *native.bold[6:]]).warnings_)
    assert "MNI152NLin6Asym, T1w. Choose one unless" in said
    assert "the runs are in the space T1w" in said


def test_new_runs_are_paired_with_their_confounds_as_in_a_fit():
    ids = brains.people().participant_id
    runs, confounds = pd.Series(MOVING, ids), pd.Series([table.to_numpy() for table in MOTION], ids)
    features = NetworkFeatures(3).fit(runs, confounds=confounds)
    with pytest.raises(InputError, match="names disagree"):
        features.transform(runs, confounds=confounds[::-1])
    with pytest.warns(HCICAWarning, match="confounds for 12 subjects, of which the first 4 are used"):
        features.transform(MOVING[8:], confounds=MOTION)


def test_the_users_own_confounds_are_needed_again(tmp_path):
    fit(MOVING, MOTION).save(tmp_path / "new" / "fit.npz")
    model = HCICA.load(tmp_path / "new" / "fit.npz")
    assert_gives_the_fits_courses(model, MOVING, confounds=MOTION)
    with pytest.raises(InputError, match=r"no confounds, but the fit's runs were denoised"):
        model.transform(MOVING)
    with pytest.raises(InputError, match="the confounds are regressors themselves"):
        fit(MOVING, [table.to_numpy() for table in MOTION], denoise="motion6")


def test_runs_with_other_confounds_than_the_rest_are_named():
    def said(confounds):
        return [text for text in fit(MOVING, confounds).warnings_ if "other confounds" in text]

    assert said([*MOTION[:-1], MOTION[-1].rename(columns={"rot_z": "csf"})])[0].startswith("run 1 of sub-12:")
    assert said([*MOTION[:-1], np.empty((brains.N_VOLUMES, 0))])
    assert said([*MOTION[:-1], None])
    numbered = [table.set_axis(range(6), axis=1).add_prefix("R") for table in MOTION]
    assert said([*numbered[:-1], numbered[-1].iloc[:, :3]])
    assert not said([*MOTION[:-1], MOTION[-1].assign(motion_outlier00=np.eye(brains.N_VOLUMES)[7])])
    with pytest.warns(HCICAWarning, match=r"\(6\) than of the fit's runs \(0\)"):
        fit(RUNS).transform(RUNS[:1], confounds=MOTION[:1])


def test_only_a_first_confound_may_be_missing_as_in_a_file(tmp_path):
    tables = [table.assign(change=table.trans_x.diff()) for table in MOTION]
    paths = [tmp_path / f"table{number}.tsv" for number in range(N)]
    for table, path in zip(tables, paths, strict=True):
        table.to_csv(path, sep="\t", index=False, na_rep="n/a")
    filled = fit(MOVING, [table.bfill() for table in tables]).components_
    np.testing.assert_array_equal(fit(MOVING, tables).components_, filled)
    np.testing.assert_allclose(fit(MOVING, paths).components_, filled, atol=1e-4)
    assert tables[0].change.isna().any()
    tables[4].loc[9, "rot_x"] = np.nan
    with pytest.raises(InputError, match="sub-05 need finite numbers, but rot_x has none for volume 10"):
        fit(MOVING, tables)


@pytest.mark.parametrize("mask", [None, brains.mask()])
def test_the_columns_of_new_dataframes_are_matched_with_the_fits(mask, tmp_path):
    frames = [pd.DataFrame(values).add_prefix("area") for values in RUNS]
    fit(frames, mask=mask).save(tmp_path / "fit.npz")
    model = HCICA.load(tmp_path / "fit.npz")
    assert_gives_the_fits_courses(model, [frame.iloc[:, ::-1] for frame in frames[:3]])
    with pytest.raises(InputError, match="run 1 of sub-1"):
        model.transform([frames[0].add_prefix("other")])


@pytest.mark.parametrize("columns", [range(300), pd.MultiIndex.from_product(map(range, brains.SHAPE))])
def test_numbered_columns_are_matched_too(columns):
    frames = [pd.DataFrame(values, columns=columns) for values in RUNS]
    model = fit(frames, mask=brains.mask())
    assert_gives_the_fits_courses(
        model, [frames[0].iloc[:, ::-1], pd.DataFrame(RUNS[1]), RUNS[2].astype(object)]
    )


def test_a_new_subject_may_lack_a_few_parcels():
    model = fit(RUNS)
    lacking = [RUNS[0], RUNS[1].copy()]
    lacking[1][:, [3, 200]] = 0
    with pytest.warns(HCICAWarning, match="sub-2 has no signal in 0.67% of the fit's voxels"):
        unmixed = model.transform(lacking)
    np.testing.assert_allclose(unmixed.strength, model.transform(RUNS[:2]).strength, atol=0.01)
    lacking[1][:, :150] = 0
    with pytest.raises(InputError, match="sub-2 has no signal in 151"):
        model.transform(lacking)


def test_arrays_may_keep_the_voxels_that_the_fit_left_out():
    runs = [values.copy() for values in RUNS]
    runs[3][:, [0, 1, 7, 130, 299]] = 0
    with_mask = NetworkFeatures(3, mask=brains.mask()).fit(runs)
    kept = [np.delete(values, [0, 1, 7, 130, 299], axis=1) for values in runs]
    np.testing.assert_array_equal(with_mask.transform(runs), with_mask.transform(kept))
    new, own = with_mask.hcica_.transform(runs).time_courses, with_mask.hcica_.time_courses_
    assert np.corrcoef(np.ravel(new), np.ravel(own))[0, 1] > 0.999


def test_arrays_with_time_last_are_noticed():
    assert not fit(RUNS).warnings_
    assert any("give their transposes" in text for text in fit([values.T for values in RUNS]).warnings_)


@pytest.mark.parametrize(("space", "is_adult"), [("MNI152NLin2009cAsym", True), ("MNIPediatricAsym", False)])
def test_the_name_of_the_space_is_kept(tmp_path, space, is_adult):
    mask = load_mni152_brain_mask(12)
    rng = np.random.default_rng(0)
    paths = [tmp_path / f"sub-{number}_task-rest_space-{space}_bold.nii" for number in range(4)]
    for path in paths:
        nib.Nifti1Image(rng.laplace(100, 1, (*mask.shape, 20)).astype("f4"), mask.affine).to_filename(path)
    HCICA(2, mask=mask, n_starts=1, model="dual-regression").fit(paths).save(tmp_path / "fit.npz")
    # Only an adult's brain is compared with the template's grey matter.
    assert HCICA.load(tmp_path / "fit.npz").findings().networks.outside_grey_matter.notna().all() == is_adult
