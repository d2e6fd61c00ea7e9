"""Refine ICA maps by maximum likelihood under Gaussian mixtures, without forcing them to be uncorrelated."""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.mixture import NoisyMaps
from hcica_nipype.stats.regression import evenly_spaced

# More voxels than this barely change the result.
_SAMPLED_VOXELS = 20_000
# The noise variance that is assumed for maps of variance 1. It stops a state from collapsing onto a single value.
_LEAST_NOISE = 0.01
# While maps of few voxels are turned it is larger, or a narrow state would settle on a handful that chance has chosen.
_NOISE_TIMES_VOXELS = 20
_MOST_NOISE = 0.1
# The prior standard deviation of the amount of one map that is added to another. It holds still those pairs of maps
# that the likelihood can hardly separate.
_PRIOR_SD = 0.1
_MAX_STEPS = 40
_STEPS_TO_COMPARE = 4


def voxel_sample(maps: NDArray) -> NDArray:
    """Return an evenly spaced sample of the voxels of `maps` (networks, voxels), with each map centred."""
    sample = maps.take(evenly_spaced(maps.shape[1], _SAMPLED_VOXELS), axis=1)
    return sample - sample.mean(axis=1, keepdims=True)


def separated_likelihood(maps: NDArray) -> float:
    """Return the log-likelihood per voxel of uncorrelated `maps` (networks, voxels), once they may be correlated.

    A higher value means that they are better separated. Wide networks that do not overlap are clearly correlated, so
    without the first steps of `separate`, a mixture of them could seem more likely than they are themselves.
    """
    matrix = separate(maps, _STEPS_TO_COMPARE)
    observed = NoisyMaps(matrix.astype(maps.dtype) @ maps, np.full(len(maps), _LEAST_NOISE))
    likelihood = observed.e_step(observed.fit(3, max_iterations=20))[:, -1].sum() / maps.shape[1]
    return float(likelihood + np.linalg.slogdet(matrix)[1])


def separate(maps: NDArray, max_steps: int = _MAX_STEPS) -> NDArray:
    """Return the matrix (networks, networks) that makes `maps` most independent and scales them to variance 1.

    `maps` (networks, voxels) must be nearly separated already. Ordinary ICA forces its maps to be uncorrelated, but
    networks that occupy different voxels are negatively correlated. Each ICA map then holds a little of the other
    networks, and of their effects. This function drops that constraint, and maximises log |det| of the matrix plus the
    mixtures' log-likelihood by Fisher scoring, under a weak prior that the maps stay as they are.
    """
    sample = voxel_sample(maps)
    n_networks, n_voxels = sample.shape
    noise = np.full(n_networks, np.clip(_NOISE_TIMES_VOXELS / n_voxels, _LEAST_NOISE, _MOST_NOISE))
    scales = 1 / sample.std(axis=1, dtype=np.float64)
    sample *= scales[:, None].astype(sample.dtype)
    matrix = identity = np.eye(n_networks)
    prior_weight = 1 / (_PRIOR_SD**2 * n_voxels)

    def objective(unmixed: NoisyMaps, unmixing: NDArray) -> float:
        """Return the log-posterior per voxel of the maps that `unmixing` gives, under the current mixture."""
        likelihood = unmixed.e_step(mixture)[:, -1].sum() / n_voxels + np.linalg.slogdet(unmixing)[1]
        return likelihood - prior_weight * np.square(unmixing - identity).sum() / 2

    observed = NoisyMaps(sample, noise)
    mixture = observed.fit(3, max_iterations=20)
    for _ in range(max_steps):
        for _ in range(2):
            mixture = mixture.updated(observed.e_step(mixture), noise)
        before = objective(observed, matrix)
        # Tweedie's formula gives the score, -d log p / d map, from the posterior mean.
        score = (observed.maps - observed.expected()) / maps.dtype.type(noise[0])
        gradient = (score @ observed.maps.T).astype(np.float64) / n_voxels
        gradient += prior_weight * (matrix - identity) @ matrix.T
        # Entries (a, b) and (b, a) share a 2 x 2 Hessian. The floor damps pairs that are nearly Gaussian.
        curvature = np.maximum(np.outer(np.mean(score**2, axis=1), np.mean(observed.maps**2, axis=1)), 1.2)
        curvature += prior_weight
        direction = (curvature.T * gradient - gradient.T) / (curvature * curvature.T - 1) * (1 - identity)
        # Shorten the step until the objective rises, and stop if it never does.
        for length in (1, 0.5, 0.25, 0.1):
            changed = (identity - length * direction) @ matrix
            trial = NoisyMaps(changed.astype(maps.dtype) @ sample, noise)
            if objective(trial, changed) > before:
                matrix = changed
                observed = trial
                break
        else:
            break
        if np.abs(direction).max() < 1e-3:
            break
    matrix = matrix * scales
    return matrix / (matrix.astype(maps.dtype) @ maps).std(axis=1, dtype=np.float64)[:, None]
