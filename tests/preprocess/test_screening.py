"""Bad volumes and repeated scans, found in the data; and the user's own confounds."""

import numpy as np
import pytest
from folders import NUMBERS, confounds, people, scan, write_folder, write_run, write_table
from scipy import signal
from small_studies import load_study, problems

from hcica_nipype import HCICA
from hcica_nipype.preprocess.confounds import Denoising, load_confounds
from hcica_nipype.preprocess.screening import blank_volumes, same_scans, sketch, unsteady_volumes
from hcica_nipype.runs import Run


def flat(data):
    return data.reshape(-1, data.shape[3]).T.copy()


def fit(runs, **options):
    return HCICA(3, formula="group", n_starts=1, **options).fit(runs, people())


def dropped(model, subject):
    return np.flatnonzero(np.isnan(model.time_courses_[subject][:, 0])).tolist()


def unsteady(series):
    series[:3] *= np.array([[1.15], [1.05], [1.015]], np.float32)
    return series


@pytest.mark.slow
@pytest.mark.parametrize("value", [0, np.nan])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_blank_volumes_give_the_fit_of_the_others(tmp_path, value, dtype):
    gaps = [0, 20, 21]
    whole = scan(4).astype(dtype)
    whole[..., gaps] = value
    write_table(tmp_path, lambda number: whole if number == 4 else scan(number))
    model = fit(sorted(tmp_path.glob("*.nii")))
    (tmp_path / "cut").mkdir()
    write_table(
        tmp_path / "cut", lambda number: np.delete(whole, gaps, axis=3) if number == 4 else scan(number)
    )
    np.testing.assert_allclose(
        model.components_, fit(sorted(tmp_path.glob("cut/*.nii"))).components_, atol=2e-3
    )
    assert dropped(model, 3) == gaps
    assert any("volumes 1, 21-22 of s04.nii" in notice for notice in model.warnings_)


def test_one_value_beyond_the_sample_keeps_a_volume():
    series = np.zeros((3, 10_000), np.float32)
    series[1, 1] = series[2, 0] = 1
    assert blank_volumes(series, 0.0).tolist() == [True, False, False]


@pytest.mark.slow
def test_an_unsteady_start_is_dropped_unless_a_number_is_given():
    runs = [unsteady(flat(scan(number))) if number % 2 == 0 else flat(scan(number)) for number in NUMBERS]
    model = fit(runs)
    assert [dropped(model, subject) for subject in (0, 1)] == [[], [0, 1, 2]]
    assert any("in 4 runs: volumes 1-3" in notice and "dummy_scans=N" in notice for notice in model.warnings_)
    for count in (0, 5):
        model = fit(runs, dummy_scans=count)
        assert [dropped(model, subject) for subject in (0, 1)] == [list(range(count))] * 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["white", "slow", "drift", "settling drift"])
def test_steady_runs_lose_nothing(kind):
    rng = np.random.default_rng(1)
    times = np.arange(120)
    for _ in range(150):
        common = {
            "white": rng.standard_normal(120),
            "slow": 4 * signal.filtfilt(*signal.butter(2, 0.1), rng.standard_normal(200))[40:160],
            "drift": times / 4,
            "settling drift": 20 * np.exp(-times / 30),
        }[kind]
        assert not len(unsteady_volumes(1000 + common[:, None] + rng.standard_normal((120, 100)), times))


def test_a_number_of_dummy_scans_overrules_the_confounds(tmp_path):
    table = confounds(1).assign(
        non_steady_state_outlier00=np.arange(50) == 0, non_steady_state_outlier01=np.arange(50) == 1
    )
    bold = write_run(tmp_path, 1, table=table.astype(float))
    one = Run(bold, next(tmp_path.rglob("*.tsv")), repetition_time=2)
    kept = [
        load_confounds(one, Denoising.parse("motion6"), 50, count).keep.sum() for count in (None, 0, 1, 4)
    ]
    assert kept == [48, 50, 49, 46]


@pytest.mark.slow
def test_repeated_scans_are_named():
    rng = np.random.default_rng(0)
    runs = [[flat(scan(number))] for number in NUMBERS]
    assert not [notice for notice in fit(runs).warnings_ if "twice" in notice]
    runs[6] = [runs[4][0][4:] + 2 * rng.standard_normal(runs[4][0][4:].shape)]
    runs[0].append(runs[0][0] - runs[0][0].mean(axis=1, keepdims=True) + 1000)
    runs[1].append(np.vstack([flat(scan(2, 1)), runs[1][0], flat(scan(2, 2))]))
    notices = [notice for notice in fit(runs).warnings_ if "twice" in notice]
    for notice, words in zip(
        notices, ("two versions", "and may be a concatenation", "sub-05, sub-07 have"), strict=True
    ):
        assert words in notice


def test_own_columns_by_name_and_by_pattern(tmp_path):
    own = {
        name: np.random.default_rng(0).permutation(50)
        for name in ("rejected_01", "rejected_02", "accepted_01")
    }
    write_folder(tmp_path)
    bold = write_run(tmp_path, 1, table=confounds(1).assign(**own))
    one = Run(bold, next(tmp_path.glob("sub-01/func/*.tsv")), repetition_time=2)
    for text, names in (
        ("csf+Rejected_01", ["csf", "rejected_01"]),
        ("rejected_*", ["rejected_01", "rejected_02"]),
    ):
        strategy = Denoising.parse(text)
        nuisance = load_confounds(one, strategy, 50)
        assert Denoising.parse(str(strategy)) == strategy
        assert nuisance.names == [*names, "cosine00"]
        np.testing.assert_array_equal(nuisance.regressors[:, 1], own["rejected_01"])
    assert "Did you mean motion?" in problems(tmp_path, "group", denoise="moton")[0]
    assert "matches no column" in problems(tmp_path, "group", denoise="noise_*")[0]


def test_highpass_needs_no_table(tmp_path):
    (one,) = (
        load_study(write_table(tmp_path, lambda number: scan(number, 0, 100)), "group", denoise="highpass")
        .subjects[0]
        .runs
    )
    regressors = load_confounds(one, Denoising.parse("highpass"), 100).regressors
    ramp = np.linspace(-1, 1, 100)
    assert regressors.shape == (100, 3)
    assert np.std(ramp - regressors @ np.linalg.lstsq(regressors, ramp)[0]) < 0.06 * ramp.std()


def test_people_who_watch_one_film_are_not_one_scan(shared_data):
    runs = [np.load(path).astype(np.float32) for path in sorted((shared_data / "twins").glob("*.npy"))]
    runs.append(runs[7] + 0.02 * np.random.default_rng(0).standard_normal(runs[7].shape, np.float32))
    sketches = [sketch(one, np.ones(len(one), bool)) for one in runs]
    assert same_scans(sketches, list(map(str, range(len(runs))))) == [(7, 83)]


def test_filtered_runs_with_few_parcels_are_not_alike_by_chance():
    rng = np.random.default_rng(0)
    runs = signal.filtfilt(*signal.butter(4, 0.08), rng.standard_normal((150, 200, 10)), axis=1)[:, 50:150]
    sketches = [sketch(one, np.ones(100, bool)) for one in [*runs, runs[3]]]
    assert same_scans(sketches, list(map(str, range(151)))) == [(3, 150)]
