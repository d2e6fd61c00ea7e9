"""The rotation that makes white maps independent, against the truth and against SciPy's optimiser."""

import numpy as np
import pytest
from scipy import linalg, optimize, stats

from hcica_nipype.model.ica import independent_rotation, log_cosh_contrast, skew_contrast

GAUSSIAN_LOG_COSH = stats.norm.expect(lambda y: np.logaddexp(y, -y) - np.log(2))
OBJECTIVES = {
    skew_contrast: lambda maps: np.abs(np.mean(maps**3, axis=1)).sum() / 3,
    log_cosh_contrast: lambda maps: np.abs(np.log(np.cosh(maps)).mean(axis=1) - GAUSSIAN_LOG_COSH).sum(),
}
contrasts = pytest.mark.parametrize("contrast", OBJECTIVES)


def whitened(maps):
    maps = maps - maps.mean(axis=1, keepdims=True)
    return np.linalg.inv(linalg.sqrtm(np.cov(maps, bias=True))) @ maps


@contrasts
def test_mixed_sources_are_separated(contrast):
    rng = np.random.default_rng(0)
    sources = rng.exponential(size=(5, 20_000))
    white = whitened(rng.standard_normal((5, 5)) @ sources).astype(np.float32)
    rotation = independent_rotation(white, rng.standard_normal((5, 5)), contrast)
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(5), atol=1e-10)
    assert (np.abs(np.corrcoef(sources, rotation @ white)[:5, 5:]).max(axis=1) > 0.995).all()


@contrasts
@pytest.mark.parametrize("seed", range(4))
def test_among_maps_of_noise_it_reaches_a_maximum_that_rounding_does_not_move(contrast, seed):
    """FastICA alone wanders for ever in most such data."""
    rng = np.random.default_rng(seed)
    white = whitened(rng.standard_normal((6, 300)))
    guess = rng.standard_normal((6, 6))
    rotation = independent_rotation(white, guess, contrast)
    rounded = independent_rotation(white.astype(np.float32), guess, contrast)
    assert (np.abs(np.diag(rotation @ rounded.T)) > 0.999).all()

    def loss(angles):
        turn = np.zeros((6, 6))
        turn[np.triu_indices(6, 1)] = angles
        return -OBJECTIVES[contrast](linalg.expm(turn - turn.T) @ rotation @ white)

    nearby = optimize.minimize(loss, np.zeros(15), bounds=[(-0.05, 0.05)] * 15)
    assert nearby.fun > loss(np.zeros(15)) * 1.001
