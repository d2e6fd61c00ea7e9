"""Compute time courses that neither the design nor a subject's noise has biased, for the overall tests.

A model's time courses depend on the design in the published model, and in any network that the sparse model refits. The
time courses here come from regressing each subject's data on the initial maps, which do not depend on it.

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


def unbiased_courses(stack: Stack, start: NDArray) -> list[NDArray]:
    """Regress each subject's data on the initial maps, and return the noise-corrected time courses (volumes, q).

    For initial maps S (q, voxels), white noise of variance σ² adds σ² (S S')⁻¹ to the covariance of the time courses,
    and this is removed. σ² is estimated as the variance that the maps leave unexplained, per degree of freedom.
    """
    k = stack.n_dimensions
    centred = start - start.mean(axis=1, keepdims=True)
    cross, gram = covariance_with(stack, to_chunks(centred, stack.data.dtype), k)
    inverse = np.linalg.pinv(gram, hermitian=True)
    courses = []
    for index, mixing in enumerate(cross @ inverse):
        covariance = mixing.T * stack.eigenvalues[index, :k] @ mixing
        unexplained = max(stack.total_variance[index] - np.vdot(covariance, gram), 0)
        noise = unexplained / (stack.n_voxels - len(start)) * inverse
        courses.append(stack.bases[index][:, :k] @ _without_noise(mixing, covariance, noise))
    return courses
