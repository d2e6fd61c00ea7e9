"""The test of a whole outcome, against dense matrices, and on the trap of unequal variances."""

from itertools import product

import numpy as np
import pytest
from scipy import linalg

from hcica_nipype.stats.hollow import Hollowing
from hcica_nipype.stats.regression import Regression
from hcica_nipype.stats.sum_test import N_FLIPS, SumTest, WeightedValues, flip_p_value

FIRST = np.array([[1.0, 0.0]])


def dense_hollow(matrix, nuisance, blocks):
    """The projection on the matrices that are orthogonal to the nuisance and zero within blocks."""
    n = len(blocks)
    within = np.eye(n * n)[(blocks[:, None] == blocks).ravel()]
    constraints = np.vstack([np.kron(nuisance.T, np.eye(n)), np.kron(np.eye(n), nuisance.T), within])
    basis = linalg.null_space(constraints)
    return (basis @ (basis.T @ matrix.ravel())).reshape(n, n)


def centred(*columns):
    matrix = np.column_stack(columns).astype(float)
    return matrix - matrix.mean(axis=0)


def p_value(test, values):
    return test.p_value(test.flipped(test.products(WeightedValues(values, np.ones(values.shape[1])))))


@pytest.mark.slow
@pytest.mark.parametrize(
    "blocks", [np.arange(14), np.array([0, 1, 1, 2, 3, 3, 3, 4, 0, 5, 6, 6, 7, 8])], ids=len
)
@pytest.mark.parametrize("has_lone_site", [False, True])
@pytest.mark.parametrize("n_tested", [1, 2])
def test_the_statistic_is_that_of_dense_hollow_matrices(blocks, has_lone_site, n_tested):
    rng = np.random.default_rng(0)
    other = np.arange(14) == 4 if has_lone_site else rng.standard_normal(14)
    regression = Regression(centred(*rng.standard_normal((2, 14)), other))
    contrasts = np.eye(3)[:n_tested]
    values = rng.standard_normal((14, 9))
    weights = rng.uniform(0.1, 2, 9)

    nuisance = np.column_stack([np.ones(14), regression._centred[:, n_tested:]])
    residuals = values - nuisance @ np.linalg.lstsq(nuisance, values)[0]
    residuals /= np.linalg.norm(residuals, axis=0)
    kernel = dense_hollow(residuals * weights @ residuals.T, nuisance, blocks)
    x = regression._centred[:, :n_tested]
    x = linalg.orth(x - nuisance @ np.linalg.lstsq(nuisance, x)[0])
    members = blocks[:, None] == np.unique(blocks)
    products = SumTest(regression, contrasts, blocks).products(WeightedValues(values, weights))
    np.testing.assert_allclose(products, members.T @ (x @ x.T * kernel) @ members, atol=1e-8)
    size = Hollowing(linalg.orth(nuisance), blocks).sizes(x[None])[0]
    assert size == pytest.approx(np.linalg.norm(dense_hollow(x @ x.T, nuisance, blocks)))


@pytest.mark.slow
@pytest.mark.parametrize("n_units", [16, 120])
def test_a_noisier_small_group_is_no_effect(n_units):
    """The plain sum of squares with permuted labels rejects nearly always here. 120 units are flipped in groups."""
    rng = np.random.default_rng(1)
    group = np.arange(n_units) < n_units // 4
    test = SumTest(Regression(centred(group, rng.standard_normal(n_units))), FIRST, np.arange(n_units))
    p = [p_value(test, (1 + 0.5 * group[:, None]) * rng.standard_normal((n_units, 100))) for _ in range(300)]
    assert 0.02 < np.mean(np.array(p) <= 0.05) < 0.08
    assert 0.4 < np.mean(p) < 0.6


@pytest.mark.slow
def test_many_nuisance_columns_in_a_small_study_keep_the_error_rate():
    rng = np.random.default_rng(2)
    p = []
    for _ in range(60):
        test = SumTest(Regression(centred(*rng.standard_normal((6, 14)))), np.eye(6)[:1], np.arange(14))
        p += [p_value(test, rng.standard_normal((14, 60))) for _ in range(30)]
    assert 0.025 < np.mean(np.array(p) <= 0.05) < 0.07


def test_a_wide_weak_effect_is_found_beyond_the_number_of_flips():
    rng = np.random.default_rng(3)
    x = np.arange(60) % 2
    values = rng.standard_normal((60, 2000)) + 0.2 * x[:, None]
    test = SumTest(Regression(centred(x, rng.standard_normal(60))), FIRST, np.arange(60))
    assert p_value(test, values) < 0.1 / N_FLIPS


def test_few_blocks_take_every_flip():
    rng = np.random.default_rng(4)
    x = np.arange(8) % 2
    test = SumTest(Regression(centred(x)), np.ones((1, 1)), np.arange(8))
    assert test.least_p == 1 / len(list(product([1, -1], repeat=7)))
    assert p_value(test, rng.standard_normal((8, 500)) + x[:, None]) == test.least_p


def test_a_group_of_one_cannot_be_told_from_its_noise():
    x = np.arange(20) == 0
    test = SumTest(Regression(centred(x)), np.ones((1, 1)), np.arange(20))
    assert test.least_p == 1
    assert p_value(test, np.random.default_rng(5).standard_normal((20, 50)) + 9 * x[:, None]) == 1


@pytest.mark.parametrize("true_p", [3e-4, 1e-4, 1e-5])
def test_the_fitted_tail_follows_a_chi_squared_one(true_p):
    from scipy.stats import chi2

    rng = np.random.default_rng(6)
    p = [flip_p_value(np.r_[chi2.isf(true_p, 3), rng.chisquare(3, N_FLIPS - 1)]) for _ in range(40)]
    assert 0.7 < np.median(p) / true_p < 1.6


def test_sets_are_adjusted_for_as_many_as_are_independent():
    rng = np.random.default_rng(7)
    x = np.arange(40) % 2
    test = SumTest(Regression(centred(x)), np.ones((1, 1)), np.arange(40))
    sets = rng.standard_normal((5, 40, 50))
    sets[0] += 0.25 * x[:, None]
    flipped = np.array([test.flipped(test.products(WeightedValues(one, np.ones(50)))) for one in sets])
    alone = test.p_value(flipped[0])
    assert 0.001 < alone < 0.03
    assert test.adjusted_p_values(flipped[[0] * 5]) == pytest.approx(alone)
    assert test.adjusted_p_values(flipped)[0] == pytest.approx(5 * alone, rel=0.45)
