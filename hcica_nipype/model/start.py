"""Starting values: a group PCA of the stacked subjects, then ICA from several seeds. No covariates enter."""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.layout.blocks import from_blocks, to_blocks
from hcica_nipype.model.layout.passes import covariance_with, pool
from hcica_nipype.model.layout.threads import one_blas_thread
from hcica_nipype.model.mixture import skewness
from hcica_nipype.model.separation import mixture_likelihood, separate, voxel_sample
from hcica_nipype.model.stack import Stack
from hcica_nipype.settings import StartSettings

_POWER_STEPS = 6


def _inverse_root(gram: NDArray) -> NDArray:
    """Whitens maps with this covariance, less any empty directions. Symmetric, so ties leave nothing to chance."""
    values, vectors = np.linalg.eigh(gram)
    return (
        vectors * np.where(values > 1e-9 * values[-1], 1 / np.sqrt(np.maximum(values, 1e-300)), 0) @ vectors.T
    )


def group_components(stack: Stack, rng: np.random.Generator, among: NDArray | None) -> NDArray:
    """The leading principal components (networks, voxels) of the stacked subjects, by subspace iteration.

    A dimension counts by its eigenvalue, up to the subject's q-th: weak dimensions are mostly noise, and
    without the cap one subject's strong artefact would outweigh a network that all subjects share.
    """
    q = stack.n_components
    dimensions = stack.n_dimensions
    dtype = stack.data.dtype
    weights = np.minimum(stack.eigenvalues[:, :dimensions] / stack.eigenvalues[:, q - 1 : q], 1)[..., None]
    if among is not None:
        weights = weights * among[:, None, None]
    maps = to_blocks(rng.standard_normal((2 * q + 4, stack.n_voxels), dtype=np.float32), dtype)
    cross, gram = covariance_with(stack, maps, dimensions)
    for _ in range(_POWER_STEPS):
        cross = cross @ _inverse_root(gram)
        loadings = weights * (
            cross @ _inverse_root(np.einsum("ikl,ikm->lm", weights * cross, cross, optimize=True))
        )
        maps[:] = 0
        cross, gram = pool(stack, loadings.mT, maps)
    whitener = _inverse_root(gram)
    cross = cross @ whitener
    leading = np.linalg.eigh(np.einsum("ikl,ikm->lm", weights * cross, cross, optimize=True))[1][
        :, : -q - 1 : -1
    ]
    components = (whitener @ leading).T.astype(dtype) @ from_blocks(maps, stack.n_voxels)
    return components * np.where(skewness(components) < 0, -1, 1).astype(dtype)[:, None]


def nearest_orthogonal(matrices: NDArray) -> NDArray:
    """M (M' M)^-1/2, by the SVD, which also copes with a singular M."""
    left, _, right = np.linalg.svd(matrices)
    return left @ right


def fast_ica(white: NDArray, rotation: NDArray, *, skew: bool) -> NDArray:
    """Symmetric FastICA (Hyvärinen 1999) of `white` (networks, voxels), by skewness or by log-cosh."""
    rotation = nearest_orthogonal(rotation)
    for _ in range(100):  # components of mere noise never settle
        sources = rotation.astype(white.dtype) @ white
        response = sources * sources if skew else np.tanh(sources)
        update = (response @ white.T).astype(np.float64) / white.shape[1]
        if not skew:  # the skewness contrast's mean derivative is zero
            update -= (1 - np.mean(response * response, axis=1))[:, None] * rotation
        before = rotation
        rotation = nearest_orthogonal(update)
        if np.abs((before * rotation).sum(axis=1)).min() > 1 - 1e-5:
            break
    return rotation


def _best_rotation(components: NDArray, n_starts: int, rng: np.random.Generator) -> NDArray:
    """FastICA from several seeds and two contrasts; the model's own likelihood picks among them.

    Skewness finds networks that cover 10-20% of the voxels, which look Gaussian to log-cosh. Log-cosh finds
    those with two equal lobes of opposite sign, which have no skew.
    """
    sample = voxel_sample(components)
    whitener = _inverse_root(np.cov(sample, bias=True).reshape(len(sample), -1)).T
    white = whitener.astype(sample.dtype) @ sample
    candidates = []
    for attempt in range(n_starts):
        rotation = fast_ica(white, rng.standard_normal((len(white), len(white))), skew=attempt % 3 != 1)
        candidates.append((mixture_likelihood(rotation.astype(white.dtype) @ white), rotation))
    # Seeds that reach one optimum differ only by rounding, which must not decide among them.
    best = max(likelihood for likelihood, _ in candidates)
    return next(rotation for likelihood, rotation in candidates if likelihood > best - 1e-3) @ whitener


def variance_explained(stack: Stack, maps: NDArray) -> NDArray:
    """(networks,) mean share of a subject's cleaned variance, for centred `maps` of variance 1."""
    cross, gram = covariance_with(stack, to_blocks(maps), stack.n_dimensions)
    variance = np.einsum(
        "ikl,ik->il", (cross @ np.linalg.inv(gram)) ** 2, stack.eigenvalues[:, : stack.n_dimensions]
    )
    return (variance / stack.total_variance[:, None]).mean(axis=0)


@one_blas_thread
def find_start(
    stack: Stack, *, n_starts: int = StartSettings.n_starts, seed: int = 0, among: NDArray | None = None
) -> NDArray:
    """Maps (networks, voxels): centred, of variance 1 and positive skew, by falling share of variance.

    `among` (subjects,) marks the subjects to use; by default all.
    """
    rng = np.random.default_rng(seed)
    dtype = stack.data.dtype
    components = group_components(stack, rng, among)
    maps = _best_rotation(components, n_starts, rng).astype(dtype) @ components
    maps = separate(maps).astype(dtype) @ maps
    maps *= np.where(skewness(maps) < 0, -1, 1).astype(dtype)[:, None]
    return maps[np.argsort(-variance_explained(stack, maps), kind="stable")]
