"""Noise that differs between groups is no effect, and dual regression is FSL's."""

import nibabel as nib
import numpy as np
import pytest
from scipy import signal, stats

from hcica_nipype import HCICA
from hcica_nipype import analysis as steps
from hcica_nipype.preprocess.cleaning import clean_run
from hcica_nipype.preprocess.pass_band import pass_band_dimensions
from hcica_nipype.preprocess.scaling import RunScale, study_scale, weigh_runs
from hcica_nipype.simulate import Scenario, SimulatedStudy

N = 24


@pytest.fixture(scope="module")
def null_study():
    scenario = Scenario(n_subjects=N, shape=(30, 30, 3), n_volumes=50, effect_values=(), uneven_variance=0.5)
    study = SimulatedStudy(scenario)
    return study, [study.series(i) for i in range(N)], (study.covariates.group == "patient").to_numpy()


def rate_in_networks(study, series, **options):
    fitted = HCICA(3, formula="group", n_starts=2, **options).fit(series, study.covariates)
    order = np.corrcoef(study.population, fitted.components_)[:3, 3:].argmax(axis=1)
    return np.mean(fitted.test("group")["p"][order][study.networks] < 0.05), fitted.warnings_


def noisier(series, patients):
    rng = np.random.default_rng(0)
    return [
        one + ill * rng.standard_normal(one.shape, np.float32)
        for one, ill in zip(series, patients, strict=True)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("scaling", ["noise", "none"])
@pytest.mark.parametrize("model", ["sparse", "dual-regression"])
def test_a_noisier_group_has_no_effect(null_study, model, scaling):
    study, series, patients = null_study
    rate, warnings = rate_in_networks(study, noisier(series, patients), model=model, voxel_scaling=scaling)
    assert rate < 0.07
    assert not any("divided by" in warning for warning in warnings)


def test_voxels_that_leave_the_mask_do_not_set_a_runs_scale(null_study):
    study, series, patients = null_study
    baseline = np.where(np.arange(2700) < 2400, 1000.0, 300.0)
    whole = [one + baseline for one in series]
    cut = [
        one * (np.arange(2700) < (2500 if ill else 2700)) for one, ill in zip(whole, patients, strict=True)
    ]
    fitted = HCICA(3, formula="group", model="dual-regression", n_starts=1).fit(cut, study.covariates)
    assert fitted._analysis.recipe.run_scaling == "none"


def test_a_subject_given_twice_gets_a_notice(null_study):
    series = null_study[1]
    fitted = HCICA(3, n_starts=1).fit([*series[:4], series[1]])
    assert any(text.startswith("sub-2, sub-5 have the same data") for text in fitted.warnings_)


def test_a_group_with_few_volumes_is_scaled_as_the_other_is(null_study):
    study, series, patients = null_study
    scrubbed = [one[:18] if ill else one for one, ill in zip(series, patients, strict=True)]
    assert rate_in_networks(study, scrubbed)[0] < 0.07


@pytest.mark.slow
def test_runs_that_came_standardised_are_warned_of(null_study):
    study, series, _ = null_study
    _, warnings = rate_in_networks(study, [stats.zscore(one) for one in series])
    assert any("divided by its own standard deviation" in warning for warning in warnings)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["sparse", "dual-regression"])
def test_runs_in_different_units_are_warned_of_in_dual_regression_alone(null_study, model):
    study, series, _ = null_study
    rate, warnings = rate_in_networks(
        study, [one * 1000 ** (i % 3 == 0) for i, one in enumerate(series)], model=model
    )
    assert rate < 0.07
    assert any("different units" in warning for warning in warnings) == (model == "dual-regression")


@pytest.mark.slow
@pytest.mark.parametrize("scaling", ["noise", "none"])
def test_dual_regression_is_fsls_two_regressions_on_the_files(null_study, tmp_path, monkeypatch, scaling):
    study, series, patients = null_study
    paths = [tmp_path / f"{i}.nii" for i in range(N)]
    for path, one in zip(paths, noisier(series, patients), strict=True):
        nib.save(nib.Nifti1Image((1000.0 + one.T).reshape(30, 30, 3, -1), np.eye(4)), path)
    mask = nib.Nifti1Image(np.ones((30, 30, 3), np.uint8), np.eye(4))
    group_maps = stats.zscore(study.population, axis=1)
    in_fortran_order = group_maps.reshape(3, 30, 30, 3).transpose(0, 3, 2, 1).reshape(3, -1)
    monkeypatch.setattr(steps, "start", lambda *_: in_fortran_order)
    fitted = HCICA(
        3, formula="group", mask=mask, model="dual-regression", voxel_scaling=scaling, dtype="float64"
    )
    fitted.fit(paths, {"group": patients.astype(int)})

    maps = []
    for subject, path in enumerate(paths):
        data = nib.load(path).get_fdata().reshape(-1, 50)
        courses = np.linalg.lstsq(group_maps.T, data - data.mean(axis=0))[0].T  # fsl_glm --demean
        courses = stats.zscore(courses, ddof=1)  # --des_norm
        maps.append(np.linalg.lstsq(courses, data.T - data.mean(axis=1))[0])
        np.testing.assert_allclose(fitted.time_courses_[subject], courses, atol=1e-4)
    maps = np.array(maps)
    ours = fitted.subject_maps(1)
    np.testing.assert_allclose(ours / ours.std(), maps[1] / maps[1].std(), atol=1e-4)
    np.testing.assert_allclose(
        fitted.test("group")["t"], stats.ttest_ind(maps[patients], maps[~patients])[0], atol=1e-3
    )


@pytest.mark.parametrize(
    ("means", "noises", "name", "gains"),
    [
        ([1000, 2000, 1000], [10, 20, 13], "mean", [1, 1, 1.3]),
        ([1000, 1001, 1000], [10, 20, 13], "none", [10 / 13, 20 / 13, 1]),
        ([0.1, -0.1, 0.0], [10, 20, 13], "none", [10 / 13, 20 / 13, 1]),
        ([0.0, 0.0, 0.0], [10, 0.01, 13], "noise", [1, 1, 1]),
    ],
)
def test_one_divisor_is_chosen_for_all_runs(means, noises, name, gains):
    scales = [[RunScale(1, noise, True, False)] for noise in noises]
    rescaling, chosen = study_scale(scales, np.array(means), np.array([9.0, 4.0]))
    assert chosen == name
    np.testing.assert_allclose(np.ravel(rescaling.volume_gains), gains)
    np.testing.assert_allclose(np.exp(rescaling.log_scale), [3, 2], rtol=1e-6)


def test_weighing_evens_the_noise_and_keeps_the_signal():
    rng = np.random.default_rng(0)
    loading = 5.0 * (np.arange(1000) < 100)
    deviation = rng.uniform(1, 10, 1000)
    series = (rng.standard_normal((300, 1)) * loading + rng.standard_normal((300, 1000))) * deviation
    weighed = clean_run(series.copy())
    pattern, (scale,) = weigh_runs([weighed], weighed.usable, "noise")
    sizes = weighed.series.std(axis=0)
    assert sizes[100:].mean() == pytest.approx(1, abs=0.05)
    assert sizes[:100].mean() == pytest.approx(np.sqrt(26), rel=0.1)
    np.testing.assert_allclose(
        weighed.series * scale.noise * np.exp(pattern), series - series.mean(axis=0), 1e-5
    )
    scored = clean_run(series)
    weigh_runs([scored], scored.usable, "zscore")
    np.testing.assert_allclose(scored.series.std(axis=0, ddof=1), 1)


def band_pass(series, repetition_time):
    band = signal.butter(2, [0.01, 0.08], "bandpass", fs=1 / repetition_time, output="sos")
    return signal.sosfiltfilt(band, series, axis=0, padtype="constant", padlen=len(series) - 1)


@pytest.mark.slow
@pytest.mark.parametrize(("repetition_time", "n_volumes"), [(0.8, 375), (2.0, 150), (3.0, 120)])
@pytest.mark.parametrize("afterwards", ["nothing", "censored", "rounded"])
def test_the_noise_of_a_band_passed_run_is_that_of_its_pass_band(repetition_time, n_volumes, afterwards):
    rng = np.random.default_rng(0)
    noise = band_pass(rng.normal(size=(n_volumes, 1000)), repetition_time) * rng.uniform(10, 40, 1000)
    courses = band_pass(rng.normal(size=(n_volumes, 3)), repetition_time)
    series = noise + 30 * courses @ rng.gamma(0.1, 2, (3, 1000))
    keep = np.repeat(rng.random(n_volumes // 5) > 0.4, 5) | (afterwards != "censored")
    run = clean_run((series.round() if afterwards == "rounded" else series).astype(np.float32), keep=keep)
    pattern, (scale,) = weigh_runs([run], run.usable, "noise")
    truth = noise[keep].std(axis=0)
    assert scale.has_noise
    assert scale.noise == pytest.approx(np.median(truth), rel=0.15)
    assert np.corrcoef(pattern, np.log(truth))[0, 1] > 0.9


@pytest.mark.parametrize("kind", ["autocorrelated", "interpolated", "slow networks"])
def test_a_run_that_was_not_filtered_has_no_pass_band(kind):
    rng = np.random.default_rng(0)
    series = rng.normal(size=(150, 1000))
    if kind == "autocorrelated":
        series = signal.lfilter([1], [1, -0.7], series, axis=0)
    elif kind == "interpolated":
        series[10:100:6] = (series[9:99:6] + series[11:101:6]) / 2
    else:
        series += 100 * band_pass(rng.normal(size=(150, 6)), 2.0) @ rng.normal(size=(6, 1000))
    covariance = series @ series.T
    assert pass_band_dimensions(covariance, np.linalg.eigvalsh(covariance)[::-1]) is None
