import numpy as np
import pytest
from scipy import ndimage

from hcica_nipype.model.whitening import reduce_subject
from hcica_nipype.preprocess.cleaning import clean_run
from hcica_nipype.spaces.volumes.smoothing import GridSmoother


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def proportional(ours, theirs, tolerance=1e-8):
    np.testing.assert_allclose(ours / ours.std(), theirs / theirs.std(), atol=tolerance)


def test_censoring_comes_before_the_regression(rng):
    series = rng.standard_normal((60, 40)) + 500
    regressors = rng.standard_normal((60, 3))
    keep = rng.random(60) > 0.2
    series[~keep] = 1e9
    design = np.column_stack([np.ones(60), regressors])[keep]
    want = series[keep] - design @ np.linalg.lstsq(design, series[keep])[0]
    # Units and repeats of a regressor, and a constant one, change nothing.
    given = np.column_stack([regressors * [1e-9, 1, 1e9], regressors[:, 0], np.full(60, 0.1)])
    clean = clean_run(series, regressors=given, keep=keep)
    proportional(clean.series, want)
    assert clean.rank == keep.sum() - 4


def test_dead_voxels_are_flagged_and_gain_no_signal(rng):
    series = rng.standard_normal((50, 30)).astype(np.float32)
    regressors = rng.standard_normal((50, 2))
    series[:, 3] = 1234.567
    series[:, 4] = 0
    series[7, 5] = np.nan
    series[9, 6] = np.inf
    series[:, 7] = regressors[:, 0]
    smoother = GridSmoother(np.argwhere(np.ones((30, 1, 1))), 2)
    clean = clean_run(series, regressors=regressors, smoothing=smoother.in_place)
    np.testing.assert_array_equal(np.flatnonzero(~clean.usable), [3, 4, 5, 6, 7])
    assert not clean.series[:, 3:8].any()
    assert np.isfinite(clean.series).all()


@pytest.mark.parametrize("shape", [(9, 8, 7), (45, 40, 6), (2, 30, 12), (1, 1, 25), (20, 20, 1)])
@pytest.mark.parametrize("fwhm", [(2, 3, 1.5), (7, 0.1, 5)])
def test_smoothing_is_scipys_within_the_mask(rng, shape, fwhm):
    mask = rng.random(shape) < 0.7
    mask[:, :, 3:5] = False  # slices without any voxel
    volumes = rng.standard_normal((3, *shape))
    fwhm = np.array(fwhm)

    def blur(volume):
        return ndimage.gaussian_filter(volume * 1.0, fwhm / np.sqrt(8 * np.log(2)), mode="constant")

    series = volumes[:, mask]
    GridSmoother(np.argwhere(mask), fwhm).in_place(series, np.ones(mask.sum(), bool))
    np.testing.assert_allclose(series, [(blur(one * mask) / blur(mask))[mask] for one in volumes], atol=1e-10)


def test_a_run_is_smoothed_when_asked(rng):
    series = rng.standard_normal((40, 60))
    smoother = GridSmoother(np.argwhere(np.ones((60, 1, 1))), 3)
    sigma = 3 / np.sqrt(8 * np.log(2))
    blurred = ndimage.gaussian_filter1d(series - series.mean(axis=0), sigma, axis=1, mode="constant")
    want = blurred / ndimage.gaussian_filter1d(np.ones(60), sigma, mode="constant")
    proportional(clean_run(series, smoothing=smoother.in_place).series, want)


def test_null_eigenvalues_of_data_that_came_denoised_are_left_out(rng):
    series = rng.standard_normal((40, 500))
    removed = np.linalg.qr(np.c_[np.ones(40), rng.standard_normal((40, 12))])[0]
    clean = clean_run((series - removed @ (removed.T @ series)).astype(np.float32))
    assert len(reduce_subject([clean.series], clean.usable, clean.rank, None).eigenvalues) == 27


def test_pooled_runs_are_reduced_as_one(rng):
    runs = [clean_run(rng.standard_normal((length, 200))) for length in (20, 31)]
    reduced = reduce_subject([run.series for run in runs], runs[0].usable, 49, None)
    np.testing.assert_allclose(
        reduced.basis @ reduced.scores, np.vstack([run.series for run in runs]), atol=1e-9
    )
    np.testing.assert_allclose(np.cov(reduced.scores, bias=True), np.eye(49), atol=1e-9)
