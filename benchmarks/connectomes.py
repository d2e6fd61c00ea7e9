"""Two peers that test the connectome of all parcels, with no networks. Both correct for all tested columns."""

import numpy as np
import pandas as pd
from harness import sized

from hcica_nipype.design.design import Design
from hcica_nipype.model.hypotheses import list_hypotheses
from hcica_nipype.results.family import sum_tests
from hcica_nipype.stats.regression import Regression
from hcica_nipype.stats.sum_test import WeightedValues

ALPHA = 0.05
PERMUTATIONS = sized(1000, 19)


def pair_has_finding(series: pd.Series, design: Design, rng: np.random.Generator) -> list[bool]:
    """Test each pair's Fisher's z by permutation, with the maximum statistic over all pairs."""
    pairs = np.triu_indices(series[0].shape[1], 1)
    values = np.array([np.arctanh(np.corrcoef(one.T)[pairs]) for one in series])
    regression = Regression(design.centred)
    orders = np.array([np.arange(len(values)), *(rng.permutation(len(values)) for _ in range(PERMUTATIONS))])
    maxima = []
    for column in design.tested_columns:
        nuisance = regression.nuisance_basis(regression.rows([column]))
        residuals = values - nuisance @ (nuisance.T @ values)
        permuted = regression.tested_basis(regression.rows([column]))[orders, 0]
        permuted -= permuted @ nuisance @ nuisance.T
        permuted /= np.linalg.norm(permuted, axis=1, keepdims=True)
        residuals /= np.linalg.norm(residuals, axis=0)
        maxima.append(np.abs(permuted.astype(np.float32) @ residuals.astype(np.float32)).max(axis=1))
    return [bool(np.mean(np.max(maxima, axis=0) >= own[0]) <= ALPHA) for own in maxima]


def tangent_has_finding(series: pd.Series, design: Design) -> list[bool]:
    """Test the tangent connectome of z-scored parcels by our sum test, which finds far more in it than permutations do.

    The covariances are Ledoit and Wolf's, as in nilearn. The reference is their log-Euclidean mean, which is close to
    nilearn's iterated geometric mean and takes a tenth of the time.
    """
    from sklearn.covariance import ledoit_wolf

    def applied(function, matrices: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrices)
        return vectors * function(values)[..., None, :] @ vectors.mT

    covariances = np.array(
        [ledoit_wolf((one - one.mean(axis=0)) / one.std(axis=0))[0] for one in series], float
    )
    whitener = applied(lambda logs: np.exp(-logs / 2), applied(np.log, covariances).mean(axis=0))
    values = applied(np.log, whitener @ covariances @ whitener)[:, *np.triu_indices(len(whitener), 1)]
    sample = WeightedValues(values, np.ones(values.shape[1]))
    tests = sum_tests(lambda: [sample], 1, [design], list_hypotheses(design, {}), design.blocks)
    return [test.p_value(flipped[0]) * len(tests) < ALPHA for test, flipped in tests]
