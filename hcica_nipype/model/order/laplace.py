"""Estimate the number of components in one subject's data from its eigenvalues, by Minka's Laplace approximation."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

MAX_AUTO = 60
"""The largest number of networks that ``--n-components auto`` can choose."""


@cache
def _quartile_ratios() -> tuple[NDArray, NDArray]:
    """Tabulate how widely the eigenvalues of white noise spread, according to the Marchenko-Pastur law.

    Return the ratios of their upper to their lower quartile, and the ratio of volumes to voxels that gives each.
    """
    shapes = np.geomspace(1e-5, 0.99, 200)[:, None]
    angle = (np.arange(400) + 0.5) * np.pi / 400
    values = 1 + shapes - 2 * np.sqrt(shapes) * np.cos(angle)
    density = np.sin(angle) ** 2 / values
    mass = (density.cumsum(axis=1) - density / 2) / density.sum(axis=1, keepdims=True)
    quartiles = np.array([np.interp([0.25, 0.75], m, v) for m, v in zip(mass, values, strict=True)])
    return quartiles[:, 1] / quartiles[:, 0], shapes[:, 0]


def effective_voxels(eigenvalues: NDArray, n_voxels: int) -> float:
    """Estimate the effective number of independent voxels from the spread of a subject's eigenvalues.

    It is the number for which white noise would have the same ratio of upper to lower quartile. Smoothness in space and
    in time both widen the spread, and without this correction Minka's criterion would find too many components.
    """
    lower, upper = np.quantile(eigenvalues, [0.25, 0.75])
    return min(n_voxels, len(eigenvalues) / float(np.interp(upper / lower, *_quartile_ratios())))


def laplace_evidence(eigenvalues: NDArray, n_voxels: int, *, corrected: bool = True) -> NDArray:
    """Return the log evidence for 1, 2, ... principal components (Minka 2000), up to 60.

    `eigenvalues` are the non-zero ones, in falling order. With `corrected`, the effective number of independent voxels
    is used in place of `n_voxels`.
    """
    values = eigenvalues / eigenvalues.mean()
    size = len(eigenvalues)
    n = effective_voxels(values, n_voxels) if corrected else n_voxels
    if size < 2:
        return np.zeros(1)
    q = np.arange(1, min(MAX_AUTO, size - 1) + 1)
    leading = values[: len(q)]
    # With q components, the noise variance is the mean of the remaining eigenvalues.
    noise = np.cumsum(values[::-1])[::-1][q] / (size - q)

    def log_sums(gaps: NDArray, is_included: NDArray) -> NDArray:
        return np.log(np.where(is_included, np.maximum(gaps, np.finfo(float).tiny), 1)).sum(axis=1)

    half = (size - q + 1) / 2
    prior = np.cumsum(gammaln(half) - half * np.log(np.pi) - np.log(2))
    # log |Hessian| sums log[(1/fitted_j - 1/fitted_i)(value_i - value_j) n] over i <= q and j > i.
    pairs = log_sums(leading[:, None] - values, np.arange(size) >= q[:, None])
    pairs += log_sums(1 / leading[:, None] - 1 / leading, q < q[:, None])
    hessian = np.cumsum(pairs) + (size - q) * log_sums(1 / noise[:, None] - 1 / leading, q <= q[:, None])
    likelihood = -n / 2 * (np.cumsum(np.log(leading)) + (size - q) * np.log(noise))
    free = size * q - q * (q + 1) / 2
    return prior + likelihood + (free + q) / 2 * np.log(2 * np.pi / n) - hessian / 2


def typical_order(evidences: Sequence[NDArray]) -> int:
    """Return the median over subjects of the number of components with the highest evidence, but at least 2."""
    return max(2, int(np.ceil(np.median([np.argmax(evidence) + 1 for evidence in evidences]))))
