"""`NetworkFeatures`, used as scikit-learn's users would."""

import pickle
import subprocess
import sys

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import surfaces
from nilearn import masking
from scipy import linalg
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

from hcica_nipype import HCICA, HCICAWarning, InputError, NetworkFeatures

ALL = ("shape", "strength", "connectivity")
MAPS = surfaces.parcel_networks()[0]
GROUP = np.arange(12) % 2


def run_of(subject):
    """In odd subjects, the first two networks' time courses are correlated."""
    rng = np.random.default_rng(subject)
    courses = rng.standard_normal((40, 3))
    courses[:, 1] += 1.5 * (subject % 2) * courses[:, 0]
    return courses @ MAPS + 0.25 * rng.standard_normal((40, MAPS.shape[1]))


RUNS = [run_of(subject) for subject in range(12)]
TRAINING = RUNS[:6]
NEW = RUNS[6:9]


@pytest.fixture(scope="module")
def fitted():
    return NetworkFeatures(3, measures=ALL).fit(TRAINING)


@pytest.mark.slow
def test_the_tangent_space_lies_at_the_training_subjects_geometric_mean(fitted):
    def correlation(courses):
        return 0.9 * np.corrcoef(courses.T) + 0.1 * np.eye(3)

    def tangent(matrix, reference):
        whitener = np.linalg.inv(linalg.sqrtm(reference))
        return linalg.logm(whitener @ matrix @ whitener)

    training = list(map(correlation, fitted.hcica_.time_courses_))
    mean = np.eye(3)
    for _ in range(15):
        step = np.mean([tangent(matrix, mean) for matrix in training], axis=0)
        mean = linalg.sqrtm(mean) @ linalg.expm(step) @ linalg.sqrtm(mean)
    new = map(correlation, fitted.hcica_.transform(NEW).time_courses)
    want = [tangent(matrix, mean)[np.triu_indices(3, 1)] for matrix in new]
    np.testing.assert_allclose(fitted.transform(NEW)[:, -3:], want, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("connectivity", ["full", "partial", "tangent"])
def test_the_named_columns_hold_the_measures_of_the_findings(connectivity):
    features = NetworkFeatures(3, measures=ALL[::-1], connectivity=connectivity, model="dual-regression")
    table = features.set_output(transform="pandas").fit_transform(pd.Series(TRAINING, list("fedcba")))
    assert table.index.tolist() == list("fedcba")
    found = features.hcica_.findings(connectivity=connectivity, findings_test="peak")
    for measure in ("strength", "connectivity"):
        want = found[measure].add_prefix(f"{measure}_")
        np.testing.assert_allclose(table[want.columns], want, atol=1e-4)
    want = [features.hcica_.subject_maps(subject)[1, 17] for subject in range(6)]
    np.testing.assert_allclose(table["shape_network_02_17"], want, atol=1e-4)
    assert table.shape == (6, MAPS.size + 3 + 3)


def test_neither_labels_nor_other_test_subjects_change_the_features(fitted):
    class Untouchable:
        def __getattribute__(self, name):
            raise AssertionError("y was looked at")

    before = pickle.dumps(fitted)
    together = fitted.transform([*TRAINING, *NEW, 1000 * RUNS[-1]])
    training = NetworkFeatures(3, measures=ALL).fit_transform(iter(TRAINING), Untouchable())
    np.testing.assert_array_equal(training, together[:6])
    np.testing.assert_array_equal(pickle.loads(before).transform(NEW[:1]), together[6:7])


@pytest.mark.slow
def test_a_pipeline_is_cross_validated_and_searched():
    pipeline = make_pipeline(NetworkFeatures(3), RidgeClassifier())
    assert cross_val_score(pipeline, RUNS, GROUP, cv=2, error_score="raise").tolist() == [1, 1]
    grid = {"networkfeatures__connectivity": ["full"], "networkfeatures__n_components": np.array([3, 4])}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(np.array(RUNS), GROUP)
    assert search.predict([run_of(20), run_of(21)]).tolist() == [0, 1]


@pytest.mark.slow
def test_paths_may_come_in_any_container_and_a_subject_may_have_several(tmp_path):
    paths = [str(tmp_path / f"{number}.npy") for number in range(7)]
    for path, run in zip(paths, RUNS, strict=False):
        np.save(path, run)
    features = NetworkFeatures(3).fit(np.array(paths))
    want = NetworkFeatures(3).fit(RUNS[:7]).transform([RUNS[:2], RUNS[2], RUNS[3]])
    table = pd.DataFrame({"first": [paths[0], *paths[2:4]], "second": [paths[1], None, np.nan]}, [5, 1, 3])
    for subjects in (table, table.to_numpy(), (paths[:2], *paths[2:4]), pd.Series([paths[:2], *paths[2:4]])):
        np.testing.assert_allclose(features.transform(subjects), want, atol=1e-3)

    columns = make_column_transformer((NetworkFeatures(3), ["bold"]), ("passthrough", ["age"]))
    joined = columns.set_output(transform="pandas").fit_transform(pd.DataFrame({"bold": paths, "age": 30}))
    assert joined.columns[-2:].tolist() == ["networkfeatures__connectivity_network_02_03", "passthrough__age"]
    np.testing.assert_array_equal(joined.iloc[:, :3], features.transform(paths))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["volume", "surface", "parcels"])
def test_each_space_gives_the_features_of_its_arrays_also_after_pickling(kind):
    mask = nib.Nifti1Image(np.ones((6, 5, 4), np.uint8), np.diag([3, 3, 3, 1.0]))
    axes = nib.cifti2.SeriesAxis(0, 2, 40), nib.cifti2.BrainModelAxis.from_mask(np.ones(120), "cortex_left")
    make = {
        "volume": lambda run: masking.unmask(run, mask),
        "surface": lambda run: nib.Cifti2Image(run, axes),
        "parcels": lambda run: pd.DataFrame(run, columns=surfaces.PARCELS),
    }[kind]
    features = NetworkFeatures(3, mask=mask if kind == "volume" else None).fit(list(map(make, TRAINING)))
    found = pickle.loads(pickle.dumps(features)).transform(list(map(make, NEW)))
    np.testing.assert_allclose(found, NetworkFeatures(3).fit(TRAINING).transform(NEW), atol=0.01)


@pytest.mark.parametrize("model", ["sparse", "published", "dual-regression"])
def test_a_test_subject_may_lack_as_many_voxels_as_a_training_subject(model):
    features = NetworkFeatures(3, measures=ALL, model=model).fit(TRAINING)

    def without_every(step):
        return features.transform([np.where(np.arange(120) % step, NEW[0], np.nan)])[0]

    whole = features.transform(NEW[:1])[0]
    nearly = without_every(40)
    np.testing.assert_allclose(nearly[-6:], whole[-6:], atol=0.05)
    assert np.corrcoef(nearly[:-6], whole[:-6])[0, 1] > 0.99
    np.testing.assert_array_equal(nearly[:-6:40], features.hcica_.components_.ravel()[::40])
    with pytest.warns(HCICAWarning, match="sub-1 has no signal in 20% of the fit's voxels"):
        without_every(5)
    with pytest.raises(InputError, match="sub-1 has no signal in 60 of"):
        without_every(2)


def test_confounds_are_removed_from_all_subjects_or_from_none(fitted):
    rng = np.random.default_rng(0)
    confounds = list(rng.standard_normal((9, 40, 1)))
    spoilt = [run + 5 * own * MAPS[:2].sum(axis=0) for run, own in zip(RUNS, confounds, strict=False)]
    clean = NetworkFeatures(3).fit(TRAINING, confounds=confounds[:6])
    with config_context(enable_metadata_routing=True):
        routed = NetworkFeatures(3).set_fit_request(confounds=True).set_transform_request(confounds=True)
        pipeline = make_pipeline(routed, RidgeClassifier()).fit(
            spoilt[:6], GROUP[:6], confounds=confounds[:6]
        )
        found = pipeline[:1].transform(spoilt[6:], confounds=confounds[6:])
    np.testing.assert_allclose(found, clean.transform(NEW, confounds=confounds[6:]), atol=1e-3)
    for features, given in ((clean, None), (fitted, confounds[6:])):
        with pytest.raises(InputError, match="only one of fit and transform"):
            features.transform(NEW, confounds=given)


def test_given_networks_keep_their_order(fitted, tmp_path):
    fitted.hcica_.save(tmp_path / "fit.npz")
    given = NetworkFeatures(networks=tmp_path / "fit.npz", connectivity="full").fit(RUNS[6:])
    want = [np.corrcoef(own.T)[np.triu_indices(3, 1)] for own in fitted.hcica_.time_courses_]
    np.testing.assert_allclose(np.tanh(given.transform(TRAINING)), want, atol=0.05)


@pytest.mark.parametrize(
    ("options", "subjects", "words"),
    [
        ({"measures": "spectrum"}, RUNS, "Choose one or more of shape, strength, connectivity"),
        ({"measures": []}, RUNS, r"measures is \[\]"),
        ({"connectivity": "covariance"}, RUNS, "one of full, partial, tangent"),
        ({"n_components": 1}, TRAINING, "has one network"),
        ({}, RUNS[0], "X is a table with numbers"),
        ({}, pd.DataFrame({"bold": ["a.nii"] * 3, "age": 30}), "X is a table with numbers"),
        ({}, "run.nii.gz", "X is a single str"),
        ({}, dict(enumerate(RUNS)), "X is a dict"),
        ({}, RUNS[:2], "from 2 subjects. Give at least 3"),
        ({}, ["a.nii", "b.nii", "c.nii"], "a.nii: no such file"),
    ],
)
def test_mistakes_are_explained(options, subjects, words):
    with pytest.raises(InputError, match=words):
        NetworkFeatures(**options).fit(subjects)


def test_hcica_in_a_pipeline_points_to_the_transformer():
    with pytest.raises(InputError, match=r"use hcica_nipype\.NetworkFeatures"):
        make_pipeline(HCICA(3), RidgeClassifier()).fit(TRAINING, GROUP[:6])


@pytest.mark.slow
def test_the_command_does_not_import_scikit_learn():
    program = "import sys, hcica_nipype.cli.analyse; print('sklearn' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "False\n"
