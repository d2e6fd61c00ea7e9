"""Tests that rest on few people, on very variable ones, or on sites of unequal variance."""

import numpy as np
import pytest
import statsmodels.api as sm

from hcica_nipype.design.coding import build_design
from hcica_nipype.model.hypotheses import list_hypotheses
from hcica_nipype.model.outcomes import Outcome, OutcomeModel
from hcica_nipype.stats import hollow
from hcica_nipype.stats.hollow import Hollowing
from hcica_nipype.stats.leverage import bearing_count, block_shares
from hcica_nipype.stats.prediction import Predictor
from hcica_nipype.stats.regression import Regression
from hcica_nipype.stats.site_variances import site_variances
from hcica_nipype.stats.sum_test import SumTest, WeightedValues
from hcica_nipype.stats.unequal_variances import allowing_for_noisy_units
from hcica_nipype.stats.working import capped_covariance

LEVELS = np.repeat([0, 1, 2], [2, 6, 22])
SITES = np.repeat([0, 1, 2], [30, 20, 10])


def test_eight_people_allow_no_p_below_their_128_flips():
    columns = np.eye(3)[LEVELS][:, 1:]
    test = SumTest(Regression(columns - columns.mean(axis=0)), np.eye(2)[:1], np.arange(30))
    values = np.random.default_rng(0).standard_normal((30, 200)) + 3 * (LEVELS == 1)[:, None]
    flipped = test.flipped(test.products(WeightedValues(values, np.ones(200))))
    assert test.least_p == 1 / 128
    assert test.p_value(flipped) == test.adjusted_p_values(flipped[None])[0] == 1 / 128


def test_an_even_covariate_counts_everyone_and_an_outlier_hardly_anyone():
    def count(covariate):
        return bearing_count(
            block_shares(Regression(covariate[:, None]).tested_basis(np.eye(1)), np.arange(50))
        )

    assert count(np.arange(50.0) % 2) == 50
    assert count(np.r_[np.arange(49.0), 5000]) == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize("most_steps", [1000, 1])
def test_a_large_study_is_solved_exactly_even_if_the_iteration_fails(monkeypatch, most_steps):
    monkeypatch.setattr(hollow, "_MOST_STEPS", most_steps)
    rng = np.random.default_rng(0)
    nuisance = np.linalg.qr(np.column_stack([np.ones(250), np.exp(3 * rng.standard_normal((250, 8)))]))[0]
    hollowing = Hollowing(nuisance, np.arange(250))
    residuals = hollowing.residuals(rng.standard_normal((250, 5)))
    (entries,) = hollowing.diagonal(hollowing.within_blocks(residuals)[None])
    m = np.eye(250) - nuisance @ nuisance.T
    np.testing.assert_allclose(np.diag(m * entries @ m), np.square(residuals).sum(axis=1), atol=1e-6)
    assert ("_inverse" in vars(hollowing)) == (most_steps == 1)


def test_a_small_very_variable_group_keeps_the_error_rate():
    rng = np.random.default_rng(0)
    design = build_design({"group": ["b"] * 4 + ["a"] * 36}, "group")
    (hypothesis,) = list_hypotheses(design, {})
    rates = np.zeros(2)
    for _ in range(400):
        values = rng.standard_normal((40, 50)) * np.r_[[5] * 4, [1] * 36][:, None]
        for index, covariance in enumerate([None, capped_covariance(values, design)]):
            model = OutcomeModel(Outcome(values, covariance), design)
            p = allowing_for_noisy_units(model.p_values(hypothesis), values, model.regression, np.eye(1))
            rates[index] += (50 * p.min() < 0.01) / 400
    assert rates[0] > 0.03
    assert rates[1] < 0.02


def test_sites_get_their_own_variances_and_a_tiny_site_nearly_the_common_one():
    rng = np.random.default_rng(0)
    covariates = rng.standard_normal((60, 2))
    values = (
        rng.standard_normal((60, 300)) * np.array([1, 2, 3])[SITES, None]
        + 9 * (SITES + covariates[:, 0])[:, None]
    )
    variances = site_variances(values, covariates, SITES)[[0, 30, 50]]
    np.testing.assert_allclose(variances / variances[0], [1, 4, 9], rtol=0.2)
    one_value = np.r_[rng.standard_normal(58), 0, 1e-6][:, None]
    assert site_variances(one_value, covariates[:, :0], np.arange(60) // 58)[-1] > 0.85


def test_a_test_with_sites_is_weighted_least_squares_and_keeps_its_rate():
    rng = np.random.default_rng(0)
    score = rng.standard_normal(60) * np.where(SITES == 2, 3, 1)
    values = rng.standard_normal((60, 2000)) * np.where(SITES == 2, 2, 1)[:, None]
    p = {}
    for option in ("adjust_for", "site"):
        design = build_design(
            {"score": score, "site": np.array(list("abc"))[SITES]}, "score", **{option: "site"}
        )
        p[option] = OutcomeModel(Outcome(values), design).test(list_hypotheses(design, {})[0]).p
    assert np.mean(p["adjust_for"] < 0.05) > 0.1
    assert np.mean(p["site"] < 0.05) == pytest.approx(0.05, abs=0.015)
    weights = 1 / site_variances(values, design.centred, SITES)
    oracle = sm.WLS(values[:, 0], sm.add_constant(design.matrix), weights).fit()
    assert p["site"][0] == pytest.approx(oracle.pvalues[1 + design.columns.index("score")])


def test_a_pattern_that_differs_between_sites_predicts_nothing_at_a_new_site():
    rng = np.random.default_rng(0)
    sites = np.arange(120) % 3
    score = rng.standard_normal(120) + 5 * sites
    columns = np.column_stack([score, np.eye(3)[sites][:, 1:]])
    regression = Regression(columns - columns.mean(axis=0))

    def r(patterns, given):
        values = (
            rng.standard_normal((120, 300)) + (score - 5 * sites)[:, None] * patterns[sites] + sites[:, None]
        )
        predictor = Predictor(np.arange(120), given)
        predictor.add(WeightedValues(values, np.ones(300)))
        return predictor.predict(regression, np.eye(3)[:1]).r

    own = 0.5 * np.kron(np.eye(3), np.resize([1, -1], 100))
    assert r(own, None) > 0.8
    assert abs(r(own, sites)) < 0.3
    assert r(own[[0, 0, 0]], sites) > 0.8


def test_a_contrast_that_needs_one_site_is_predicted_with_subjects_held_out():
    rng = np.random.default_rng(0)
    is_patient = (SITES == 0) & (np.arange(60) % 2 == 0)
    columns = np.column_stack([is_patient, np.eye(3)[SITES][:, 1:]])
    predictor = Predictor(np.arange(60), SITES)
    predictor.add(WeightedValues(rng.standard_normal((60, 100)) + is_patient[:, None], np.ones(100)))
    assert predictor.predict(Regression(columns - columns.mean(axis=0)), np.eye(3)[:1]).r > 0.8
