"""Give time courses that neither the design nor a subject's noise has biased, for the tests of whole measures.

A model's own time courses depend on the design wherever the sparse model refits a network, and in all of the
published model. These are the regression of each subject's data on the starting maps, which never saw it.

Noise lowers correlations, and adds relatively more to a weak network than to a strong one. With few parcels, a
noisier group would therefore differ in connectivity and in strength, so the noise's part of their covariance is
taken off. Among many voxels the noise averages out, and that changes almost nothing.
"""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.layout.blocks import to_blocks
from hcica_nipype.model.layout.passes import covariance_with
from hcica_nipype.model.stack import Stack

_MOST_NOISE = 0.75  # the largest share of any mix of the time courses that is taken for noise
_NULL = 1e-12  # of the largest eigenvalue


def _without_noise(mixing: NDArray, covariance: NDArray, noise: NDArray) -> NDArray:
    """Change a `mixing` (dimensions, q) as little as will take `noise` (q, q) off its time courses' `covariance`."""
    values, vectors = np.linalg.eigh(covariance)
    roots = np.sqrt(np.maximum(values, _NULL * values[-1]))
    whitener = vectors / roots
    # Where the time courses are white, the noise is a share of each of some axes, and that share is taken off.
    shares, axes = np.linalg.eigh(whitener.T @ noise @ whitener)
    shrinker = axes * np.sqrt(1 - np.clip(shares, 0, _MOST_NOISE)) @ axes.T
    return mixing @ whitener @ shrinker @ (vectors * roots).T


def unbiased_courses(stack: Stack, start: NDArray) -> list[NDArray]:
    """Give each subject's time courses (volumes, q) of the `start` maps S (q, voxels).

    White noise of variance σ² adds σ² (S S')⁻¹ to their covariance. σ² is what the maps leave unexplained, per
    degree of freedom.
    """
    k = stack.n_dimensions
    centred = start - start.mean(axis=1, keepdims=True)
    cross, gram = covariance_with(stack, to_blocks(centred, stack.data.dtype), k)
    inverse = np.linalg.pinv(gram, hermitian=True)
    courses = []
    for index, mixing in enumerate(cross @ inverse):
        covariance = mixing.T * stack.eigenvalues[index, :k] @ mixing
        unexplained = max(stack.total_variance[index] - np.vdot(covariance, gram), 0)
        noise = unexplained / (stack.n_voxels - len(start)) * inverse
        courses.append(stack.bases[index][:, :k] @ _without_noise(mixing, covariance, noise))
    return courses
