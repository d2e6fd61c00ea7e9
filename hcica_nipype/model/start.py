"""Find the initial maps of a fit, by a group PCA followed by ICA from several seeds. No covariates are used."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.kernels.parallel import one_blas_thread, parallel_map
from hcica_nipype.model.ica import (
    ContrastFunction,
    independent_rotation,
    log_cosh_contrast,
    polished,
    skew_contrast,
)
from hcica_nipype.model.layout.chunks import to_chunks
from hcica_nipype.model.layout.passes import covariance_with
from hcica_nipype.model.mixture import skew_signs, skewness
from hcica_nipype.model.order.sharing import inverse_root, shared_components
from hcica_nipype.model.separation import separate, separated_likelihood, voxel_sample
from hcica_nipype.model.stack import Stack
from hcica_nipype.settings import StartSettings

# The number of copies of the sampled maps that one run of ICA and its likelihood hold in memory.
_COPIES_OF_THE_SAMPLE = 8
_SAME_NETWORK = 0.9  # the correlation at which two runs have found the same map
MOST_ROUNDS = 10
# A round of runs costs about networks² × sampled voxels, and all rounds together may cost this much.
_MOST_WORK = 10**8
_ROUNDING = 1e-3
_HEAD_START = 0.01  # in log-likelihood per voxel and map


class _Maximum(NamedTuple):
    """One run of ICA ends at a rotation, where its contrast function has a maximum of this height."""

    rotation: NDArray
    contrast: ContrastFunction
    height: float


def _are_alike(first: NDArray, second: NDArray) -> bool:
    """Return whether two rotations of the same white maps give the same networks, in any order and with any signs."""
    return bool(np.abs(first @ second.T).max(axis=1).min() > _SAME_NETWORK)


def _most_plausible(maxima: list[_Maximum], white: NDArray) -> _Maximum:
    """Choose among the maxima that ICA found in the `white` maps, by the model's likelihood.

    The likelihoods of real data's maxima differ by little more than chance, and a rare maximum is found with one seed
    and not with the next. So the highest maximum of each contrast has a head start.
    """
    candidates: list[_Maximum] = []
    scores = []
    for contrast in (skew_contrast, log_cosh_contrast):
        height = np.inf
        of_contrast = [one for one in maxima if one.contrast is contrast]
        for maximum in sorted(of_contrast, key=lambda one: -one.height):
            if maximum.height > height - _ROUNDING:  # the same maximum again
                continue
            maps = maximum.rotation.astype(white.dtype) @ white
            head_start = _HEAD_START * len(maps) if height == np.inf else 0
            scores.append(separated_likelihood(maps) + head_start)
            candidates.append(maximum)
            height = maximum.height
    # Rounding must not decide between two contrasts that found the same networks.
    return candidates[int(np.argmax(scores > np.max(scores) - _ROUNDING))]


def _best_rotation(components: NDArray, n_starts: int, rng: np.random.Generator) -> NDArray:
    """Run ICA from several random rotations, and return the best unmixing matrix.

    Every third run uses the log-cosh contrast and the others use skewness, as each finds networks that the other
    misses.

    Real data have several maxima of nearly the same height, and the seed would decide which of them a few runs find. So
    unless the first `n_starts` runs all find the same networks, up to ten times as many are made.
    """
    sample = voxel_sample(components)
    whitener = inverse_root(np.cov(sample, bias=True).reshape(len(sample), -1)).T
    white = whitener.astype(sample.dtype) @ sample
    n_rounds = int(np.clip(_MOST_WORK // (len(white) * white.size), 1, MOST_ROUNDS))
    guesses = rng.standard_normal((n_rounds * n_starts, len(white), len(white)))

    def run_ica(run: int) -> _Maximum:
        contrast = log_cosh_contrast if run % 3 == 1 else skew_contrast
        rotation = independent_rotation(white, guesses[run], contrast)
        distances = contrast(rotation.astype(white.dtype) @ white)[0]
        return _Maximum(rotation, contrast, float(np.abs(distances).sum()))

    memory = _COPIES_OF_THE_SAMPLE * white.nbytes
    maxima = parallel_map(run_ica, range(n_starts), memory)
    if not all(_are_alike(maxima[0].rotation, maximum.rotation) for maximum in maxima):
        maxima += parallel_map(run_ica, range(n_starts, len(guesses)), memory)
    best = _most_plausible(maxima, white)
    rotation = polished(white, best.rotation, best.contrast)
    # The steps that follow round differently in another order or sign, so the seed must not leave its mark there.
    skews = skewness(rotation @ white)
    return (rotation * np.where(skews < 0, -1, 1)[:, None])[np.argsort(-np.abs(skews))] @ whitener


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
    dtype = stack.data.dtype
    # The principal components are unique, and their iteration needs only some start, so the seed has no part in it.
    components = shared_components(stack, np.random.default_rng(0), among)
    components = components * skew_signs(components)
    maps = _best_rotation(components, n_starts, np.random.default_rng(seed)).astype(dtype) @ components
    maps = separate(maps).astype(dtype) @ maps
    maps *= skew_signs(maps)
    return maps[np.argsort(-variance_explained(stack, maps), kind="stable")]
