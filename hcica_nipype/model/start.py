"""Find the initial maps of a fit, by a group PCA followed by ICA from several seeds. No covariates are used."""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.kernels.parallel import one_blas_thread, parallel_map
from hcica_nipype.model.ica import independent_rotation, log_cosh_contrast, skew_contrast
from hcica_nipype.model.layout.chunks import to_chunks
from hcica_nipype.model.layout.passes import covariance_with
from hcica_nipype.model.mixture import skewness
from hcica_nipype.model.order.sharing import inverse_root, shared_components
from hcica_nipype.model.separation import mixture_likelihood, separate, voxel_sample
from hcica_nipype.model.stack import Stack
from hcica_nipype.settings import StartSettings

# The number of copies of the sampled maps that one run of ICA and its likelihood hold in memory.
_COPIES_OF_THE_SAMPLE = 8


def group_components(stack: Stack, rng: np.random.Generator, among: NDArray | None) -> NDArray:
    """Return the group's principal component maps (networks, voxels), each signed to have positive skew."""
    components = shared_components(stack, rng, among)
    return components * np.where(skewness(components) < 0, -1, 1).astype(components.dtype)[:, None]


def _best_rotation(components: NDArray, n_starts: int, rng: np.random.Generator) -> NDArray:
    """Run ICA from several random rotations, and return the unmixing matrix that the model's likelihood prefers.

    Every third run uses the log-cosh contrast and the others use skewness, as each finds networks that the other
    misses.
    """
    sample = voxel_sample(components)
    whitener = inverse_root(np.cov(sample, bias=True).reshape(len(sample), -1)).T
    white = whitener.astype(sample.dtype) @ sample
    guesses = rng.standard_normal((n_starts, len(white), len(white)))

    def run_ica(attempt: int) -> tuple[float, NDArray]:
        contrast = log_cosh_contrast if attempt % 3 == 1 else skew_contrast
        rotation = independent_rotation(white, guesses[attempt], contrast)
        return mixture_likelihood(rotation.astype(white.dtype) @ white), rotation

    candidates = parallel_map(run_ica, range(n_starts), _COPIES_OF_THE_SAMPLE * white.nbytes)
    # Runs that reach one optimum differ only by rounding, which must not decide among them.
    best = max(likelihood for likelihood, _ in candidates)
    return next(rotation for likelihood, rotation in candidates if likelihood > best - 1e-3) @ whitener


def variance_explained(stack: Stack, maps: NDArray) -> NDArray:
    """Return the fraction (networks,) of a subject's cleaned variance that each map explains, averaged over subjects.

    `maps` (networks, voxels) must be centred and have variance 1.
    """
    cross, gram = covariance_with(stack, to_chunks(maps), stack.n_dimensions)
    variance = np.einsum(
        "ikl,ik->il", (cross @ np.linalg.inv(gram)) ** 2, stack.eigenvalues[:, : stack.n_dimensions]
    )
    return (variance / stack.total_variance[:, None]).mean(axis=0)


@one_blas_thread
def find_start(
    stack: Stack, *, n_starts: int = StartSettings.n_starts, seed: int = 0, among: NDArray | None = None
) -> NDArray:
    """Run a group ICA, and return its maps (networks, voxels) as the initial maps of a fit.

    The maps are centred, have variance 1 and positive skew, and are sorted by falling explained variance. `among`
    (subjects,) marks the subjects to use, by default all.
    """
    rng = np.random.default_rng(seed)
    dtype = stack.data.dtype
    components = group_components(stack, rng, among)
    maps = _best_rotation(components, n_starts, rng).astype(dtype) @ components
    maps = separate(maps).astype(dtype) @ maps
    maps *= np.where(skewness(maps) < 0, -1, 1).astype(dtype)[:, None]
    return maps[np.argsort(-variance_explained(stack, maps), kind="stable")]
