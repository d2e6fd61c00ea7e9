import numpy as np
import pytest
from statsmodels.stats.multitest import multipletests

from hcica_nipype.stats.fdr import holm
from hcica_nipype.stats.moderation import moderate
from hcica_nipype.stats.noise import Noise


def test_holm_matches_statsmodels():
    p = (np.random.default_rng(0).random(40) ** 4).round(3)
    np.testing.assert_allclose(holm(p), multipletests(p, method="holm")[1])


def test_a_prior_with_a_trend_is_recovered():
    rng = np.random.default_rng(0)
    height = rng.random(100_000)
    prior = np.exp(2 * height)
    true = prior * 8 / rng.chisquare(8, len(height))
    observed = true * rng.chisquare(10, len(height)) / 10
    noise = moderate(Noise(observed, 10), height)
    posterior, dof = noise.variance, noise.dof
    assert dof == pytest.approx(18, abs=0.3)
    np.testing.assert_allclose(posterior, (8 * prior + 10 * observed) / 18, rtol=0.03)


def test_a_few_voxels_are_left_as_they_are():
    variance = np.arange(1.0, 21)
    noise = moderate(Noise(variance, 10), variance)
    posterior, dof = noise.variance, noise.dof
    assert dof == 10
    np.testing.assert_array_equal(posterior, variance)
