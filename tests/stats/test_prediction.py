"""Held-out predictions, against scikit-learn's ridge regression."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, Ridge

from hcica_nipype.stats import prediction
from hcica_nipype.stats.prediction import N_FOLDS, Predictor
from hcica_nipype.stats.regression import Regression
from hcica_nipype.stats.sum_test import WeightedValues


def held_out(values, covariates, blocks):
    predictor = Predictor(blocks)
    predictor.add(WeightedValues(values, np.ones(values.shape[1])))
    return predictor.predict(
        Regression(covariates - covariates.mean(axis=0)), np.eye(covariates.shape[1])[:1]
    )


def test_predictions_are_those_of_a_ridge_regression_adjusted_in_each_fold():
    rng = np.random.default_rng(0)
    blocks = np.arange(60) // 2
    covariates = rng.normal(40, 10, (60, 2))
    values = rng.standard_normal((60, 30)) + 0.03 * covariates @ rng.standard_normal((2, 30))
    scaled = values / np.linalg.norm(values - values.mean(axis=0), axis=0)
    predicted, actual = np.empty((2, 60))
    for fold in range(N_FOLDS):
        test = blocks % N_FOLDS == fold
        both = np.column_stack([covariates[:, 0], scaled])
        both -= LinearRegression().fit(covariates[~test, 1:], both[~test]).predict(covariates[:, 1:])
        ridge = Ridge(np.square(both[~test, 1:]).sum(axis=1).mean(), fit_intercept=False)
        predicted[test] = ridge.fit(both[~test, 1:], both[~test, 0]).predict(both[test, 1:])
        actual[test] = both[test, 0]
    result = held_out(values, covariates, blocks)
    np.testing.assert_allclose(result.predictions, predicted - predicted.mean(), atol=1e-8)
    assert result.r == pytest.approx(np.corrcoef(predicted, actual)[0, 1])
    assert result.r > 0.6


def test_neither_a_confound_nor_a_person_s_other_visits_predict_anything():
    rng = np.random.default_rng(1)
    blocks = np.arange(60) // 3
    r = []
    for _ in range(60):
        confound = rng.standard_normal(20)
        covariates = np.column_stack([confound + rng.standard_normal(20), confound])[blocks]
        people = rng.standard_normal((20, 80)) + confound[:, None]
        r.append(held_out(people[blocks] + 0.3 * rng.standard_normal((60, 80)), covariates, blocks).r)
    assert abs(np.mean(r)) < 0.1


def test_a_large_study_learns_from_some_and_predicts_all(monkeypatch):
    monkeypatch.setattr(prediction, "MOST_TRAINING_UNITS", 50)
    rng = np.random.default_rng(2)
    x = rng.standard_normal((200, 1))
    result = held_out(rng.standard_normal((200, 40)) + 0.5 * x, x, np.arange(200))
    assert np.corrcoef(result.predictions, x[:, 0])[0, 1] > 0.85


def test_a_measure_with_many_values_is_not_drowned_by_one_with_few():
    rng = np.random.default_rng(0)
    score = rng.standard_normal((24, 1))
    pooled = Predictor(np.arange(24))
    for values in (rng.standard_normal((24, 20_000)) + 0.08 * score, rng.standard_normal((24, 15))):
        predictor = Predictor(np.arange(24))
        predictor.add(WeightedValues(values, np.ones(values.shape[1])))
        pooled.pool(predictor)
    assert pooled.predict(Regression(score - score.mean()), np.eye(1)).r > 0.5
