"""Compute time courses by regressing each subject's data on maps, and correct them for the subject's noise.

Noise lowers correlations, and adds relatively more variance to a weak network than to a strong one. With few parcels, a
noisier group would therefore seem to differ in connectivity and in strength. So the noise's part is subtracted from the
covariance of the time courses. With many voxels the noise averages out, and this changes almost nothing.
"""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.layout.chunks import to_chunks
from hcica_nipype.model.layout.passes import covariance_with
from hcica_nipype.model.stack import Stack

# At most this fraction of the variance of any combination of the time courses is removed as noise.
_MOST_NOISE = 0.75
# Eigenvalues are raised to at least this fraction of the largest, to avoid dividing by zero.
_NULL = 1e-12


def _without_noise(mixing: NDArray, covariance: NDArray, noise: NDArray) -> NDArray:
    """Adjust a subject's mixing matrix so that its time courses have the covariance ``covariance - noise``.

    `mixing` is (dimensions, q), and both covariances are (q, q). The smallest such adjustment is made.
    """
    values, vectors = np.linalg.eigh(covariance)
    roots = np.sqrt(np.maximum(values, _NULL * values[-1]))
    whitener = vectors / roots
    # After the time courses are whitened, the noise's eigenvalues are the fractions of variance that it explains
    # along its eigenvectors. Scaling each of these axes by sqrt(1 - fraction) removes that variance.
    fractions, axes = np.linalg.eigh(whitener.T @ noise @ whitener)
    shrinker = axes * np.sqrt(1 - np.clip(fractions, 0, _MOST_NOISE)) @ axes.T
    return mixing @ whitener @ shrinker @ (vectors * roots).T


def _regressed(stack: Stack, cross: NDArray, grams: NDArray) -> list[NDArray]:
    """Regress each subject's data on that subject's maps, and return the noise-corrected time courses (volumes, q).

    `cross` (subjects, dimensions, q) is the covariance of the data with the maps, and `grams` (subjects, q, q) that of
    the maps with each other. For maps S, white noise of variance σ² adds σ² (S S')⁻¹ to the covariance of the time
    courses, and this is removed. σ² is estimated as the variance that the maps leave unexplained per degree of freedom.
    """
    _, k, q = cross.shape
    courses = []
    for index, (gram, inverse) in enumerate(zip(grams, np.linalg.pinv(grams, hermitian=True), strict=True)):
        mixing = cross[index] @ inverse
        covariance = mixing.T * stack.eigenvalues[index, :k] @ mixing
        unexplained = max(stack.total_variance[index] - np.vdot(covariance, gram), 0)
        noise = unexplained / (stack.n_voxels - q) * inverse
        courses.append(stack.bases[index][:, :k] @ _without_noise(mixing, covariance, noise))
    return courses


def _moments(stack: Stack, maps: NDArray) -> tuple[NDArray, NDArray]:
    """Return the covariance over voxels of each subject's data with `maps` (n, voxels), and that among the maps."""
    centred = maps - maps.mean(axis=1, keepdims=True)
    return covariance_with(stack, to_chunks(centred, stack.data.dtype), stack.n_dimensions)


def courses_of(stack: Stack, maps: NDArray) -> list[NDArray]:
    """Return each subject's time courses (volumes, q) of the same `maps` (q, voxels). No covariate plays a part."""
    cross, gram = _moments(stack, maps)
    return _regressed(stack, cross, np.broadcast_to(gram, (len(cross), *gram.shape)))


def courses_of_expected_maps(
    stack: Stack, population: NDArray, effects: NDArray, covariates: NDArray
) -> list[NDArray]:
    """Return each subject's time courses (volumes, q) of the maps that are expected for that subject's covariates.

    A change in a network's shape leaks into time courses that were regressed on the population maps, and there looks
    like a change of strength or connectivity (Bijsterbosch et al. 2018). It does not leak into these. The expected maps
    are `population` (q, voxels) plus the centred `covariates` (subjects, p) times the `effects` (p, q, voxels).
    """
    q = len(population)
    # Most effect maps are zero. Each expected map is a weighted sum of the population maps and of the others.
    columns, networks = np.nonzero(effects.any(axis=2))
    maps = np.vstack([population, effects[columns, networks]])
    maps -= maps.mean(axis=1, keepdims=True)
    weights = np.hstack([np.ones((len(covariates), q)), covariates[:, columns]])
    adds_to = np.eye(q)[np.concatenate([np.arange(q), networks])]
    cross = np.zeros((stack.n_subjects, stack.n_dimensions, q))
    for first in range(0, len(maps), q):  # q maps at a time, so that a large design needs no more memory
        some = slice(first, first + q)
        cross += (_moments(stack, maps[some])[0] * weights[:, None, some]) @ adds_to[some]
    gram = (maps @ maps.T).astype(np.float64) / stack.n_voxels
    grams = np.array([(adds_to.T * row) @ gram @ (adds_to.T * row).T for row in weights])
    return _regressed(stack, cross, grams)
