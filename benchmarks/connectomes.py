"""Two peers that test the connectome of all parcels, with no networks. Both correct for all tested columns."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hcica_nipype.design.design import Design
from hcica_nipype.stats.regression import Regression

ALPHA = 0.05
PERMUTATIONS = 1000


def _permuted_correlations(
    values: np.ndarray, design: Design, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """For each tested column, its partial correlations (1 + permutations, n) with `values` (subjects, n)."""
    regression = Regression(design.centred)
    orders = np.array([np.arange(len(values)), *(rng.permutation(len(values)) for _ in range(PERMUTATIONS))])
    for column in design.tested_columns:
        nuisance = regression.nuisance_basis(regression.rows([column]))
        residuals = values - nuisance @ (nuisance.T @ values)
        permuted = regression.tested_basis(regression.rows([column]))[orders, 0]
        permuted -= permuted @ nuisance @ nuisance.T
        permuted /= np.linalg.norm(permuted, axis=1, keepdims=True)
        residuals /= np.linalg.norm(residuals, axis=0)
        yield permuted.astype(np.float32) @ residuals.astype(np.float32)


def _by_the_maximum(statistics: list[np.ndarray]) -> list[bool]:
    return [bool(np.mean(np.max(statistics, axis=0) >= own[0]) <= ALPHA) for own in statistics]


def pair_has_finding(series: pd.Series, design: Design, rng: np.random.Generator) -> list[bool]:
    """Test each pair's Fisher's z by permutation, with the maximum statistic over all pairs."""
    pairs = np.triu_indices(series[0].shape[1], 1)
    values = np.array([np.arctanh(np.corrcoef(one.T)[pairs]) for one in series])
    return _by_the_maximum([np.abs(r).max(axis=1) for r in _permuted_correlations(values, design, rng)])


def tangent_has_finding(series: pd.Series, design: Design, rng: np.random.Generator) -> list[bool]:
    """Test the sum of squared effects on the tangent connectome of z-scored parcels, by permutation.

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
    return _by_the_maximum([np.square(r).sum(axis=1) for r in _permuted_correlations(values, design, rng)])
