"""Starting values: a group PCA of the stacked subjects, then ICA from several seeds. No covariates enter."""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.layout.blocks import to_blocks
from hcica_nipype.model.layout.passes import covariance_with
from hcica_nipype.model.layout.threads import one_blas_thread
from hcica_nipype.model.mixture import skewness
from hcica_nipype.model.order.sharing import inverse_root, shared_components
from hcica_nipype.model.separation import mixture_likelihood, separate, voxel_sample
from hcica_nipype.model.stack import Stack
from hcica_nipype.settings import StartSettings


def group_components(stack: Stack, rng: np.random.Generator, among: NDArray | None) -> NDArray:
    """The components (networks, voxels) that the subjects share most, with positive skew."""
    components = shared_components(stack, rng, among)
    return components * np.where(skewness(components) < 0, -1, 1).astype(components.dtype)[:, None]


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
    whitener = inverse_root(np.cov(sample, bias=True).reshape(len(sample), -1)).T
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
